"""`regress`, for tables. pandas and formulaic are imported when it is first called."""

import sys
from collections import ChainMap
from typing import TYPE_CHECKING, Any, Literal

from ..penalties import Penalty

if TYPE_CHECKING:
    from .model import Model


def regress(
    formula: Any,
    data: Any,
    penalty: Penalty | None = None,
    *,
    weights: Any = None,
    weighting: Literal["frequency", "sampling"] = "frequency",
    clusters: Any = None,
    covariance: Literal["sandwich", "model"] | None = None,
    progress: bool = False,
) -> "Model":
    """Fit a formula to a table, as in `regress("y ~ x + group", data)`, or `regress(X, y)`.

    Args:
        formula: a formulaic formula; or the predictors X, to which an intercept is added.
        data: a pandas, polars or Arrow table, or a dict of columns; or the response y.
        penalty: None for `fit_robust`. One that you name goes to `fit`, except a `Bisquare` with no
            scale, which only `fit_robust` can take.
        weights, clusters: arrays, or the names of columns.
        weighting, covariance: as in `summary`. The covariance is the sandwich, except that plain
            least squares gets the classical table.
        progress: show a bar while fitting.

    Rows with missing values and aliased columns are dropped, and the model's `notes` say so.
    """
    try:
        import formulaic  # noqa: F401
    except ImportError as error:
        raise ImportError('regress needs formulaic: pip install "plqjax[formula]"') from error
    from .fitting import fitted
    from .reading import from_arrays, from_formula

    per_row = {"weights": weights, "clusters": clusters}
    if isinstance(formula, str):
        caller = sys._getframe(1)
        table = from_formula(formula, data, per_row, ChainMap(caller.f_locals, caller.f_globals))
    else:
        table = from_arrays(formula, data, per_row)
    return fitted(table, penalty, weighting, covariance, progress)
