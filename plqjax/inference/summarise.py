"""`summary`, the way in to standard errors."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

import jax
import numpy as np

from ..core.arrays import require_one_of
from ..core.labels import require_same_rows
from ..core.tracing import is_eager, is_traced
from ..problem.solution import Solution, as_fitted
from ..problem.spread import is_auto
from ..problem.weighting import Weighting
from .assembly import summarised, written
from .dependence import Dependence
from .joint_levels import summarise_levels
from .observed import Data, observed
from .report import Summary, computing

CovarianceKind = Literal["sandwich", "model", "HC1", "CR1", "nid"]


def summary(
    A: Any,
    y: Any,
    sol: Solution,
    *,
    weights: Any = None,
    varying: Mapping[str, Any] | Literal["auto"] | None = None,
    covariance: CovarianceKind = "sandwich",
    clusters: Any = None,
    weighting: Weighting = "frequency",
) -> Summary:
    """Standard errors, intervals, AIC and BIC for a fit, allowing for its estimated shape.

    It computes in float64 on concrete arrays, and also runs under `jit` and `vmap`. A figure that
    would not be valid is NaN, and the result's `notes` say why.

    Args:
        A: the design that `sol` was fitted to, with any rows that it set aside.
        y: the responses, likewise.
        sol: the result of `fit`, `fit_robust` or `fit_quantiles`.
        weights: the weights of that fit.
        varying: the `varying` of that fit. `sol` keeps the numbers, so this only names the columns.
        covariance: "sandwich" holds for any independent noise. "model" takes the fitted density to
            be the noise's, in every row. "HC1", "CR1" and "nid" are those textbook formulas.
        clusters: a label for each row. The sandwich then lets rows with one label be dependent.
            Under a trace, close over it.
        weighting: "frequency" counts a row of weight 2 as two observations. "sampling" counts each
            row once, as a survey does, and then the weights' units do not matter. "precision" is
            for a fit that took them as inverse variances.

    Returns:
        The table. For `fit_quantiles` its coefficients come level after level, and `cov` is their
            joint covariance.
    """
    check_options(covariance, weighting, clusters)
    if not isinstance(sol, Solution):
        raise ValueError(f"`sol` must be the Solution of a fit, not {type(sol).__name__}.")
    if np.ndim(sol.status):
        raise ValueError("`sol` is a batch. Pick one fit with sol[i], or use jax.vmap.")
    if not (is_traced(sol.coef) or np.isfinite(np.asarray(sol.coef)).all()):
        raise ValueError(f"`sol` holds no fit. {sol.message}")
    require_same_rows(A=A, y=y, weights=weights, clusters=clusters)
    varying = None if is_auto(varying) else varying
    if isinstance(varying, str):
        raise ValueError(f'`varying` must be "auto" or a mapping, not {varying!r}.')
    if varying is not None and len(varying) and sol.varying is None:
        raise ValueError("`varying` is given, but no parameter of this fit varies.")
    sol = sol._with_spread()
    data = Data(A, y, weights, clusters, weighting, varying)
    with computing(eager := is_eager((A, y, sol, weights, varying))):
        sol = jax.device_get(sol) if eager else sol
        sol = sol if is_traced(sol._posed) else as_fitted(sol)
        if sol.taus is not None:
            return summarise_levels(data, sol, covariance).joint
        given = observed(data, sol)
        return written(summarised(data, given, sol, covariance)[0], given, sol)


def check_options(covariance: Any, weighting: Any, clusters: Any) -> None:
    require_one_of(covariance, get_args(CovarianceKind), "`covariance`")
    require_one_of(weighting, get_args(Weighting), "`weighting`")
    if isinstance(clusters, Dependence) and clusters.lags is not None:
        if covariance not in ("sandwich", "HC1", "CR1"):
            raise ValueError(
                f'`lags` needs covariance="sandwich" or "HC1": "{covariance}" has independent rows.'
            )
    elif clusters is not None and covariance not in ("sandwich", "CR1"):
        raise ValueError(
            f'`clusters` needs covariance="sandwich" or "CR1": "{covariance}" has independent rows.'
        )
    if clusters is None and covariance == "CR1":
        raise ValueError('covariance="CR1" needs `clusters`. For independent rows, use "HC1".')
