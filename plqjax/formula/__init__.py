"""`regress`, for tables. pandas and formulaic are imported when it is first called."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

from ..penalties import Penalty

if TYPE_CHECKING:
    from .model import Model
    from .quantile_model import QuantileModel


def regress(
    formula: Any,
    data: Any,
    penalty: Penalty | None = None,
    *,
    varying: Mapping[str, str] | None = None,
    quantiles: Any = None,
    crossing: bool = False,
    weights: Any = None,
    weighting: Literal["frequency", "sampling"] = "frequency",
    clusters: Any = None,
    covariance: Literal["sandwich", "model"] | None = None,
    progress: bool = False,
) -> "Model | QuantileModel":
    """Fit a formula to a table, as in `regress("y ~ x + group", data)`, or `regress(X, y)`.

    Args:
        formula: a formulaic formula; or the predictors X, to which an intercept is added.
        data: a pandas, polars or Arrow table, or a dict of columns; or the response y.
        penalty: None for `fit_robust`. One that you name goes to `fit`, except a `Bisquare` with no
            scale, which only `fit_robust` can take.
        varying: a one-sided formula for each parameter that depends on covariates, as in
            `{"scale": "~ x"}`.
        quantiles, crossing: levels to fit together, in place of a penalty, as in `fit_quantiles`.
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
    from .quantile_fitting import fitted_quantiles
    from .reading import from_arrays, from_formula

    if quantiles is not None and (penalty is not None or varying):
        raise ValueError(
            "`quantiles` assumes no distribution, so it takes no `penalty` or `varying`. For the "
            "quantiles of a fitted density, leave it out and call predict(data, q=...)."
        )
    if quantiles is None and crossing:
        raise ValueError("`crossing` applies only to `quantiles`.")
    per_row, frame = {"weights": weights, "clusters": clusters}, sys._getframe(1)
    read = from_formula if isinstance(formula, str) else from_arrays
    table = read(formula, data, per_row, varying, ChainMap(frame.f_locals, frame.f_globals))
    if quantiles is not None:
        return fitted_quantiles(table, quantiles, crossing, weighting, covariance, progress)
    return fitted(table, penalty, weighting, covariance, progress)
