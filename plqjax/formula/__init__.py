"""`regress`, for tables. pandas and formulaic are imported when it is first called."""

import sys
import warnings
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

    Rows with missing values are dropped, and so are columns that earlier ones determine. The
    model's `notes` say so.

    Args:
        formula: a formula in formulaic's syntax, which is close to R's; or the predictors X, to
            which an intercept is added.
        data: a pandas, polars or Arrow table, or a dict of columns; or the response y.
        penalty: None for `fit_robust`. One that you name goes to `fit`, except a `Bisquare` with no
            scale, which only `fit_robust` can take.
        varying: a one-sided formula for each parameter that depends on covariates, as in
            `{"scale": "~ x"}`.
        quantiles: levels in (0, 1) to fit by `fit_quantiles`, in place of a penalty.
        crossing: fit each of `quantiles` by itself, so that they may cross.
        weights: a weight for each row, or the name of a column of them.
        weighting: "frequency" counts a row of weight 2 as two observations, and "sampling" counts
            each row once.
        clusters: a label for each row, or the name of a column of them. The standard errors then
            let rows with one label be dependent.
        covariance: "sandwich" or "model", as in `summary`. None is the sandwich, except that plain
            least squares gets the classical table.
        progress: show a bar while fitting.

    Returns:
        The fitted model, which is a `QuantileModel` if `quantiles` is given.
    """
    try:
        import formulaic  # noqa: F401
    except ImportError as error:
        raise ImportError(
            'regress needs formulaic. In a clone of plqjax, run: pip install ".[all]"'
        ) from error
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
    for warning in table.warnings:
        warnings.warn(warning, stacklevel=2)
    if quantiles is not None:
        return fitted_quantiles(table, quantiles, crossing, weighting, covariance, progress)
    return fitted(table, penalty, weighting, covariance, progress)
