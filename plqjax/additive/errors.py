"""The standard errors of an additive model, by the one sandwich."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.precision import ByRowOnHost
from ..core.status import Limit
from ..inference import scores
from ..inference.assembly import summarised, written
from ..inference.effects import ByLevel, Codes, Effects
from ..inference.observed import Data, Observed, observed
from ..inference.report import Summary
from ..penalties import Penalty, ops
from ..problem.solution import Solution, as_fitted
from ..storage import stored
from .design import AdditiveDesign, DenseColumns


@stored("EffectErrors")
class EffectErrors(NamedTuple):
    """A row's error is that of its centred columns, and independently that of its level."""

    summary: Summary  # of the dense coefficients
    means: Float[np.ndarray, "levels n"]
    variances: ByLevel
    edf: list[float]  # the effective degrees of freedom under each prior

    def centred(self, columns: DenseColumns, levels: Codes) -> tuple[DenseColumns, ByRowOnHost]:
        """Those rows, and the variances of their levels."""
        seen = levels >= 0
        return columns - self.means[levels] * seen[:, None], self.variances[levels] * seen


class Assessment(NamedTuple):
    errors: EffectErrors
    table: Summary  # of the ordinary coefficients, with no text yet
    given: Observed
    influence: Float[np.ndarray, "ordinary n"]  # see `Covariance`
    sol: Solution  # as the sandwich saw it

    def written(self) -> Summary:
        return written(self.table, self.given, self.sol)


def assessed(
    design: AdditiveDesign, solution: Solution, data: Data, variables: Any, kind: str
) -> Assessment:
    """`data` has the dense columns. This runs while `computing`."""
    scales, strength = scales_and_strength(solution)
    n, precisions = design.columns.shape[1], [strength / scale**2 for scale in scales]
    values, own = np.asarray(solution.coef[n:]), precisions[-1] if design.random else 0.0
    effects = Effects(
        design.ordinary, list(zip(design.blocks, precisions, strict=False)), design.smooths,
        design.levels, values, own, design.absorbed, variables, strength,
    )  # fmt: skip
    # A prior whose scale vanishes leaves a sound fit, with a straight line or no effects.
    limit: Any = np.int32(Limit.NONE) if solution.limit == Limit.BOUNDARY else solution.limit
    sol = dataclasses.replace(solution, coef=solution.coef[:n], limit=limit, priors=None)
    sol, data = as_fitted(sol._noting(regularized=False)), data._replace(effects=effects)
    given = observed(data, sol)._replace(foreign=None)
    terms = scores.objective(given.sample, given.model, given.rounding)[0]
    sol = dataclasses.replace(sol, objective=given.weights @ terms + given.log_scales)
    whole, influence = summarised(data, given, sol, kind)
    k = design.ordinary
    cut = {"names": whole.names[:k], "coef": whole.coef[:k], "cov": whole.cov[:k, :k]}
    table = dataclasses.replace(whole, **cut, _degrees=whole._degrees[:k])
    whole = dataclasses.replace(whole, _text=("", "", ()), _account=None)
    return Assessment(_errors(whole, given), table, given, influence[:k], sol)


def scales_and_strength(solution: Solution) -> tuple[list[float], float]:
    """Those of its priors, which are all the same multiple of a Gaussian's penalty."""
    priors = [ops.summands(prior)[0] for prior in solution.priors or ()]
    return [float(x.penalty.scale) for x in priors], float(priors[0].strength) if priors else 1.0


def _errors(summary: Summary, given: Observed) -> EffectErrors:
    sample, levels = given.sample, given.sample.elimination
    assert levels is not None
    squares = sample.weights @ scores.slopes(given.model, sample.residual) ** 2
    square = squares / max(sample.count - sample.columns, 1)
    of_prior = levels.effects.strength * levels.effects.precision
    variances = (square * levels.sizes + of_prior) * levels.inverse**2
    edf = [x.kept.sum() - np.sum(x.rows**2) / levels.curvature for x in sample.prior_rows()]
    return EffectErrors(summary, levels.means, variances / levels.curvature**2, edf)


def require_covariance(kind: str, design: AdditiveDesign, loss: Penalty | None) -> None:
    squares = loss is not None and ops.is_quadratic(loss)
    if design.priors and not (kind == "sandwich" or (kind == "model" and squares)):
        raise ValueError(
            f'covariance="{kind}" does not allow for the shrinkage of s() and re(). Use '
            '"sandwich", or for Quadratic() "model".'
        )
    if kind == "nid":
        raise ValueError('covariance="nid" is not for absorbed effects. Use "sandwich".')
