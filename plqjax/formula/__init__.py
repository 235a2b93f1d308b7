"""`regress` and `compare`, for tables. They import pandas and formulaic when first called."""

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from ..core.tracing import is_traced
from ..inference.summarise import CovarianceKind
from ..penalties import Penalty
from ..problem.spread import is_auto
from ..problem.weighting import Weighting
from ..runtime.calls import warn

if TYPE_CHECKING:
    import pandas as pd

    from .model import Model
    from .quantile_model import QuantileModel


def regress(
    formula: Any,
    data: Any,
    penalty: Penalty | None = None,
    *,
    varying: Mapping[str, str] | Literal["auto"] | None = None,
    quantiles: Any = None,
    crossing: bool = False,
    weights: Any = None,
    weighting: Weighting = "frequency",
    clusters: Any = None,
    lags: int | None = None,
    time: Any = None,
    covariance: CovarianceKind | None = None,
    progress: bool = False,
) -> "Model | QuantileModel":
    """Fit a formula to a table, as in `regress("y ~ x + group", data)`, or `regress(X, y)`.

    Rows with missing values are dropped, and so are columns that earlier ones determine. The
    model's `notes` say so.

    Args:
        formula: a formula in formulaic's syntax, which is close to R's; or the predictors X, to
            which an intercept is added. `s(x)` is a smooth, `re(g)` a random intercept, and in
            `y ~ x | a + b` the effects of the factors after the bar are absorbed.
        data: a pandas, polars or Arrow table, or a dict of columns; or the response y.
        penalty: None for `fit_robust`. One that you name goes to `fit`, except a `Bisquare` with no
            scale, which only `fit_robust` can take.
        varying: a one-sided formula for each parameter that depends on covariates, as in
            `{"scale": "~ x"}`. With no `penalty`, the default is "auto", which finds whether the
            scale follows a column, a factor or the fitted value; and `{}` asks for one scale.
        quantiles: levels in (0, 1) to fit by `fit_quantiles`, in place of a penalty.
        crossing: fit each of `quantiles` by itself, so that they may cross.
        weights: a weight for each row, or the name of a column of them.
        weighting: "frequency" counts a row of weight 2 as two observations, and "sampling" counts
            each row once. "precision" takes the weights for inverse variances, as R's `lm` does.
        clusters: a label for each row, or the name of a column of them. The standard errors then
            let rows with one label be dependent. A list of two clusters them both ways.
        lags: let rows be dependent over so many periods, by Newey and West's standard errors.
        time: for `lags`, each row's period, or the name of a column of them. By default each row
            is a period, in the table's order.
        covariance: as in `summary`. None is the sandwich, except that plain least squares
            gets the classical table.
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
    from .fitting import fitted_model
    from .per_row import PerRow
    from .quantile_fitting import fitted_quantiles
    from .reading import from_arrays, from_formula

    if is_traced((formula, data, weights)):
        raise ValueError("regress cannot be traced. Under jit or vmap, use fit_robust and summary.")
    if quantiles is not None and (penalty is not None or varying):
        raise ValueError(
            "`quantiles` assumes no distribution, so it takes no `penalty` or `varying`. For the "
            "quantiles of a fitted density, leave it out and call predict(data, q=...)."
        )
    if quantiles is None and crossing:
        raise ValueError("`crossing` applies only to `quantiles`.")
    auto = is_auto(varying) or (varying is None and penalty is None and quantiles is None)
    if auto and penalty is not None:
        raise ValueError(
            'varying="auto" is for the default, so it takes no `penalty`. Name what the scale '
            'follows, as in varying={"scale": "~ x"}; or on arrays, use plq.fit_robust.'
        )
    varying = None if auto else varying
    per_row, frame = PerRow(weights, clusters, time, lags), sys._getframe(1)
    read = from_formula if isinstance(formula, str) else from_arrays
    table = read(formula, data, per_row, varying, ChainMap(frame.f_locals, frame.f_globals))
    for warning in table.warnings:
        warn(warning)
    if quantiles is not None:
        return fitted_quantiles(table, quantiles, crossing, weighting, covariance, progress)
    return fitted_model(table, penalty, auto, weighting, covariance, progress)


def compare(models: Sequence[Any] | Mapping[str, Any]) -> "pd.DataFrame":
    """Set the results of `regress` side by side, with each standard error under its estimate.

    Args:
        models: a list of them, or a dict whose keys head the columns. A model of several quantiles
            has a column for each.

    Returns:
        A frame of text, whose `to_latex` and `to_markdown` escape the names of terms.
    """
    from .comparison import compared

    return compared(models)
