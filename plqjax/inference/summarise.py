"""`summary`, the way in to standard errors."""

from collections.abc import Mapping
from typing import Any, Literal

import jax
import numpy as np

from ..core.labels import column_names, require_same_rows
from ..core.tracing import is_eager
from ..model.solution import Solution, as_fitted
from .assembly import summarised
from .joint_levels import summarise_levels
from .observed import Data, observed
from .report import Summary


def summary(
    A: Any,
    y: Any,
    sol: Solution,
    *,
    weights: Any = None,
    varying: Mapping[str, Any] | None = None,
    covariance: Literal["sandwich", "model"] = "sandwich",
    clusters: Any = None,
    weighting: Literal["frequency", "sampling"] = "frequency",
) -> Summary:
    """Standard errors, intervals, AIC and BIC for a fit, allowing for its estimated shape.

    This runs on concrete arrays, in float64. A figure that would not be valid is NaN, and the
    result's `notes` say why.

    Args:
        A: the design that `sol` was fitted to, with any rows that it set aside.
        y: the responses, likewise.
        sol: the result of `fit`, `fit_robust` or `fit_quantiles`.
        weights: the weights of that fit.
        varying: the `varying` of that fit. `sol` keeps the numbers, so this only names the columns.
        covariance: "sandwich" holds for any independent noise. "model" takes the fitted density to
            be the noise's, in every row.
        clusters: a label for each row. The sandwich then lets rows with one label be dependent.
        weighting: "frequency" counts a row of weight 2 as two observations. "sampling" counts each
            row once, as a survey does, and then the weights' units do not matter.

    Returns:
        The table. For `fit_quantiles` its coefficients come level after level, and `cov` is their
            joint covariance.
    """
    check_options(covariance, weighting, clusters)
    if not isinstance(sol, Solution):
        raise ValueError(f"`sol` must be the Solution of a fit, not {type(sol).__name__}.")
    if not is_eager((A, y, sol, weights, clusters)):
        raise ValueError("`summary` needs concrete arrays. Call it outside jit, vmap and grad.")
    if np.ndim(sol.status):
        raise ValueError("`sol` is a batch. Pick one fit with jax.tree.map(lambda x: x[i], sol).")
    if not np.isfinite(np.asarray(sol.coef)).all():
        raise ValueError(f"`sol` holds no fit. {sol.message}")
    require_same_rows(A=A, y=y, weights=weights, clusters=clusters)
    if varying is not None and len(varying) and sol.varying is None:
        raise ValueError("`varying` is given, but no parameter of this fit varies.")
    data = Data(A, y, weights, clusters, weighting == "sampling", varying)
    with jax.enable_x64(True):
        if sol.taus is not None:
            return summarise_levels(data, sol, covariance == "sandwich").joint
        sol = as_fitted(sol)
        rows, labels = observed(data, sol), {k: column_names(Z) for k, Z in (varying or {}).items()}
        return summarised(rows, sol, covariance == "sandwich", column_names(A), labels)[0]


def check_options(covariance: Any, weighting: Any, clusters: Any) -> None:
    if covariance not in ("sandwich", "model"):
        raise ValueError(f'`covariance` must be "sandwich" or "model", not {covariance!r}.')
    if weighting not in ("frequency", "sampling"):
        raise ValueError(f'`weighting` must be "frequency" or "sampling", not {weighting!r}.')
    if clusters is not None and covariance == "model":
        raise ValueError('`clusters` needs covariance="sandwich": the model has independent rows.')
