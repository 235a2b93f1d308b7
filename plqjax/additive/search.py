"""The search of `fit_robust`, on the residuals of a first fit: for outliers, and for the spread.

Those residuals are regressed on the ordinary columns, since that shows bad leverage points even if
the first fit has followed them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..core.precision import ByRow, ByRowOnHost, root_epsilon, sliver
from ..linalg.aliasing import independent_columns
from ..priors.approximation import Approximation
from ..priors.posterior import Posterior
from ..problem.padding import pad
from ..problem.spread import Spread
from ..problem.standard_form import StandardForm
from ..robust.detection import Detection, detect
from ..robust.outliers import RowMask
from ..robust.spread_choice import Candidates
from ..robust.with_priors import of_residuals, search_task, ties_of
from ..runtime.buckets import COLUMNS, bucket, padded
from ..runtime.calls import execute
from ..runtime.stages import stage
from ..solvers.s_estimate import SEstimate
from .design import AdditiveDesign, DenseColumns


class SpreadVariables(NamedTuple):
    """Those that the noise's scale may follow."""

    columns: Float[np.ndarray, "m k"]
    # To choose among them and the fitted value: see `FactorNumbers`. None takes them all.
    factors: tuple[int, ...] | None

    def at(self, line: ByRowOnHost) -> Float[np.ndarray, "m variables"]:
        return self.columns if self.factors is None else np.column_stack([self.columns, line])


class Searched(NamedTuple):
    outliers: Any  # for each padded row
    spread: Spread | None
    scale: Any  # the S-estimate's


def coded(design: AdditiveDesign, y: ByRow, weights: ByRow) -> Any:
    """The rows whose y is a code for missing data, as the ordinary columns alone show it."""
    ties = _ties(y, weights)
    if not float(ties.share):
        return np.zeros(len(y), bool)
    found = _detected(design._replace(absorbed=[]), y, weights, None)[0]
    return np.asarray(found.record.coded) & (np.asarray(y) == np.asarray(ties.value))


_ties = stage(ties_of)


def searched(
    design: AdditiveDesign,
    variables: SpreadVariables | None,
    posterior: Posterior,
    first: Approximation,
) -> Searched:
    sound, task = of_residuals(posterior, first, np.True_)
    rows, candidates, spread = len(task.y), None, None
    if not sound:
        return Searched(np.zeros(rows, bool), None, first.penalties[0].scale)
    if variables is not None:
        X, factors = variables.at(design.line(first.beta)), variables.factors
        width = bucket(X.shape[1], COLUMNS)
        numbers: Any = None if factors is None else np.int32(padded(np.array(factors), (width,)))
        candidates = Candidates(padded(X, (rows, width)), numbers, followed=True, apart=True)
    weights = np.where(np.asarray(first.leverage) < 1 - sliver(float), task.row_weights(), 0)
    found, form, resistant = _detected(design, task.y, weights, candidates)
    if variables is not None:
        spread = jax.device_get(found.spread).trimmed(X.shape[1])
    return Searched(found.outliers, spread, np.multiply(resistant.scale, float(form.unit)))


def _detected(
    design: AdditiveDesign, y: Any, weights: Any, candidates: Candidates | None
) -> tuple[Detection, StandardForm, SEstimate]:
    rows, (y, weights) = len(y), np.array([y, weights])[:, : len(design.levels)]
    A: Any = _covariates(design, weights > 0)
    return execute(detect, pad(search_task(A, y, weights), None, rows=rows)[0], candidates)


def _covariates(design: AdditiveDesign, live: Bool[np.ndarray, " m"]) -> DenseColumns:
    """The ordinary columns, less their medians within each absorbed factor (Bramati and Croux)."""
    A = design.columns[:, : design.ordinary].copy()
    for codes in design.absorbed:
        sizes = np.bincount(levels := np.where(live, codes + 1, 0))
        middles = np.cumsum(sizes) - np.stack([sizes // 2 + 1, (sizes + 1) // 2])
        for column in A.T:
            column -= column[np.lexsort((column, levels))[middles]].mean(axis=0)[levels]
    A = np.column_stack([np.ones(len(A)), A])
    return A[:, independent_columns(A[live])[0]]


@stage
def dispensable_under_priors(posterior: Posterior, rows: RowMask) -> RowMask:
    """Those of `rows` that the fit can lose, and still determine every coefficient.

    If they are left faint, those that it cannot have a great variance.
    """
    weight, faint = posterior.data.weight, root_epsilon(posterior.padding.dtype)
    priors = [jnp.ones_like(term.weight) for term in posterior.terms[1:]]
    normal = posterior.normal([jnp.where(rows, faint, 1), *priors])
    variance = normal.variances(posterior.designs[:1])[0]
    return rows & (weight * variance < faint**-0.5)
