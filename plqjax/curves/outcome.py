"""From what the method found to a solution, with its derivatives."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..core.precision import ByRow
from ..core.tracing import at_top_level
from ..inference.report import Summary
from ..penalties import Huber, ops
from ..problem.links import of_scale
from ..problem.record import Record
from ..problem.scaling import undivided
from ..problem.solution import Solution, is_refused
from ..problem.spread import Spread
from ..problem.task import Task, Vector
from ..robust.method import as_counts, robust_solution
from ..runtime.control import select
from ..runtime.stages import stage
from ..solvers.derivatives.attach import with_derivatives
from ..solvers.s_estimate import SEstimate, following_scale
from .gauss_newton import Certified
from .points import CurvePoints, as_points, regression, with_relative_scale, without_points
from .predictor import CurvePredictor, Linearisation


class Findings(NamedTuple):
    first: Certified
    record: Record = Record()
    second: Certified | None = None  # the fall-back
    spread: Spread | None = None
    relative: ByRow | None = None  # each row's scale under it
    outliers: Bool[Array, " m"] | None = None
    resistant: SEstimate | None = None  # that gives an MM-estimate its scale


class CurveFit(NamedTuple):
    solution: Solution
    at: Linearisation  # the last point, even if the solution is NaN
    scale: ByRow  # that each row was divided by
    summary: Summary | None = None


class _Remainder(eqx.Module):
    """The curve less its tangent."""

    predictor: CurvePredictor
    at: Linearisation
    points: CurvePoints

    def __call__(self, coef: Vector) -> ByRow:
        tangent = self.at.fitted + (coef - self.at.coef) @ self.at.columns
        return (self.predictor.padded(coef, self.points.live) - tangent) / self.points.scale


def as_counted(task: Task) -> tuple[Task, Any]:
    """With the weights of `fit_robust` if it is robust, and the factor that those took."""
    weights, factor = as_counts(task.y, task.weights) if task.robust else (task.weights, None)
    return task.replace(weights=weights), factor


def fallen_back(task: Task, record: Record) -> Task:
    huber = ops.replaced(Huber(), kappa=record.kappa.astype(task.y.dtype))
    return task.replace(penalty=huber, varying=of_scale(task.varying), marginal=True)


def outcome(predictor: CurvePredictor, given: Task, found: Findings) -> CurveFit:
    """What was found, as a function of the task and of what the curve closes over."""
    task, factor = as_counted(given)
    points, aside = as_points(task), found.outliers
    points = points if found.relative is None else with_relative_scale(points, found.relative)
    points = points if aside is None else without_points(points, aside)

    def fitted(answer: Certified, falls_back: bool) -> CurveFit:
        solution, linear = answer.solution, regression(task, points, answer.at)
        if not at_top_level():
            curved = linear.replace(remainder=_Remainder(predictor, answer.at, points))
            solution = _differentiable(curved, found, answer, falls_back)
        if task.robust:
            rows: Any = np.zeros(len(task.y), bool) if aside is None else aside
            solution = robust_solution(linear, rows, found.record, solution, factor, falls_back)
        solution = _with_spread(undivided(solution, given.weights, points.scale), found)
        return CurveFit(solution, answer.at, points.scale)

    if found.second is None:
        return fitted(found.first, False)
    if at_top_level():
        return fitted(found.second, True)
    return select(found.record.fell_back, fitted(found.second, True), fitted(found.first, False))


def _differentiable(task: Task, found: Findings, answer: Certified, falls_back: bool) -> Solution:
    if falls_back:
        task = fallen_back(task, found.record)
    elif found.resistant is not None:
        scale = following_scale(task, found.resistant)
        task = task.replace(penalty=ops.replaced(task.penalty, scale=scale))
    # A solution that is NaN is cut off from the derivatives.
    solution = answer.solution
    live = (found.record.fell_back == falls_back) & ~is_refused(solution.status)
    gated = dataclasses.replace(solution, coef=jnp.where(live, solution.coef, np.nan))
    return select(live, with_derivatives(task, gated, answer.slope), solution)


@stage
def _with_spread(solution: Solution, found: Findings) -> Solution:
    solution = solution._noting(auto=found.spread is not None, uneven=found.record.uneven)
    return dataclasses.replace(solution, _spread=found.spread)
