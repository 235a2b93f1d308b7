"""One curve, from a checked task.

Levenberg–Marquardt descents find a start, and for least squares and the default the answer itself.
Gauss–Newton rounds then finish and certify it. If y is tied, or the scale collapses, the default
falls back as `fit_robust` does.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.status import RUNNING, Limit, Status
from ..core.tracing import at_top_level
from ..inference.report import Summary
from ..likelihood.method import as_solver
from ..penalties import Penalty, Quadratic, check_loss, ops
from ..problem.record import Record
from ..problem.task import Task, Vector
from ..runtime.calls import execute, per_problem
from ..runtime.control import Flag, when
from ..runtime.stages import stage
from ..solvers.derivatives.attach import undefined_derivatives
from ..solvers.driver import Options, stopped
from ..solvers.s_estimate import SEstimate
from .criteria import Squares
from .errors import summarised_curve
from .gauss_newton import Certified, Rounds, certified
from .levenberg import CurveDescent, Goal, levenberg_marquardt
from .outcome import CurveFit, Findings, as_counted, fallen_back, outcome
from .points import CurvePoints, as_points, with_relative_scale, without_points
from .predictor import CurvePredictor, linearised
from .search import Survey, judged, monotone_fit, s_descent, surveyed

MAX_STEPS = 500
_POLISHING_STEPS = 5  # of a solver, from the end of a descent that had the same criterion
_FINER = 0.25  # such a descent's tolerance over the solver's, so that the solver takes no step
# On one CPU, `vmap` takes so many curves at a time, as far as their Jacobians stay in the cache.
_CHUNK, _CHUNK_ENTRIES = 100, 100_000


class CurveMethod(NamedTuple):
    options: Options
    auto: bool  # whether to choose the spread
    first: Rounds
    fallback: Rounds | None

    @classmethod
    def of(cls, task: Task, options: Options, auto: bool) -> "CurveMethod":
        fallback = _rounds(fallen_back(task, Record()), options) if task.robust else None
        return cls(options, auto, _rounds(task, options), fallback)

    def goal(self, dtype: np.dtype) -> Goal:
        tol = _FINER * self.options.attainable_tolerance(dtype)
        return Goal(np.array(tol, dtype), np.int32(self.options.max_steps))  # type: ignore[arg-type]


def _descends(task: Task) -> bool:
    """Whether a descent can take the task's own criterion."""
    student = task.robust and not (task.is_mm or ops.is_plq(task.penalty))
    return task.varying is None and (student or ops.is_quadratic(task.penalty))


def _rounds(task: Task, options: Options) -> Rounds:
    steps = _POLISHING_STEPS if _descends(task) and not task.restrictions else None
    solver = lambda task: as_solver(None, task, options.tol, steps, False)
    kinked = not ops.is_smooth(task.penalty) or check_loss.has_laplace_limit(task.penalty)
    ridged = dataclasses.replace(task.restrictions, regularizer=Quadratic(scale=1.0))
    with_ridge = solver(task.replace(restrictions=ridged)) if kinked else None
    return Rounds(solver(task), with_ridge, not _descends(task))


def solve_curve(
    predictor: CurvePredictor, task: Task, start: Vector, method: CurveMethod, summarises: bool
) -> CurveFit:
    """The fit of a task in one dtype. Its `A` only gives the number of coefficients."""
    bar = ("fit_curve", None) if method.options.progress else None
    return execute(_differentiable, predictor, task, start, method, summarises, bar=bar)


def _differentiable(
    predictor: CurvePredictor, task: Task, start: Vector, method: CurveMethod, summarises: bool
) -> CurveFit:
    def solve(
        predictor: CurvePredictor, task: Task, start: Vector
    ) -> tuple[Findings, Summary | None]:
        fit = _robustly if task.robust else _by_likelihood
        found = fit(predictor, as_counted(task)[0], start, method)
        if not summarises:
            return found, None
        return found, summarised_curve(task, outcome(predictor, task, found))

    chunk = min(_CHUNK, max(_CHUNK_ENTRIES // math.prod(task.A.shape), 1))
    chunk = 1 if method.options.progress else chunk
    found, summary = per_problem(solve, predictor, task, start, chunk=chunk)
    summary = undefined_derivatives(np.True_, (predictor, task), summary)
    return outcome(predictor, task, found)._replace(summary=summary)


def _by_likelihood(
    predictor: CurvePredictor, task: Task, start: Vector, method: CurveMethod
) -> Findings:
    points, goal, found = as_points(task), method.goal(start.dtype), {}
    if method.auto:
        survey = surveyed(predictor, task, points, start, True, goal.max_steps)
        points, start, found = (
            with_relative_scale(points, survey.relative),
            survey.fit.at.coef,
            survey.followed(),
        )
        found["record"] = Record(uneven=survey.found.uneven)
    if ops.is_quadratic(task.penalty):
        fit = levenberg_marquardt(predictor, points, start, Squares(points.unit), goal)
    else:
        at = linearised(predictor, start, points.live)
        fit = monotone_fit(predictor, points, at, goal.max_steps)
    return Findings(_finished(predictor, task, points, fit, np.False_, method), **found)


def _robustly(
    predictor: CurvePredictor, task: Task, start: Vector, method: CurveMethod
) -> Findings:
    points, goal, own = as_points(task), method.goal(start.dtype), task
    survey = surveyed(predictor, task, points, start, method.auto, goal.max_steps)
    alike = with_relative_scale(points, survey.relative)
    points, found = (alike, survey.followed()) if method.auto else (points, {})
    if task.is_mm:
        fit = s_descent(predictor, points, survey, goal)
        found["resistant"] = SEstimate(fit.at.coef, scale := _in_users_units(points, fit).scale)
        own = task.replace(penalty=ops.replaced(task.penalty, scale=scale))
    else:
        outliers, start, student, _ = judged(predictor, task, alike, survey, goal.max_steps)
        points, alike, found["outliers"] = (
            without_points(points, outliers),
            without_points(alike, outliers),
            outliers,
        )
        fit = levenberg_marquardt(predictor, alike, start, student, _unless_tied(survey, goal))
    first = _finished(predictor, own, points, fit, survey.tied, method)

    record, wanted, huber, guess = _recorded(task, survey, first.solution.limit)
    rounds: Any = method.fallback
    steps: Any = np.int32(0), goal.max_steps
    again = lambda: certified(predictor, huber, points, survey.fit.at, guess, rounds, steps)
    blank = None if at_top_level() else jax.tree.map(jnp.zeros_like, jax.eval_shape(again))
    return Findings(first, record, when(wanted, again, blank), **found)


def _finished(
    predictor: CurvePredictor,
    task: Task,
    points: CurvePoints,
    fit: CurveDescent,
    skip: Any,
    method: CurveMethod,
) -> Certified:
    points, penalty, steps = _handed_over(task, points, fit, skip)
    most = method.goal(points.y.dtype).max_steps
    return certified(predictor, task, points, fit.at, penalty, method.first, (steps, most))


@stage
def _handed_over(
    task: Task, points: CurvePoints, fit: CurveDescent, skip: Flag
) -> tuple[CurvePoints, Penalty | None, Array]:
    """The descent's penalty and steps go on, if it had the task's criterion.

    To `skip` the rounds, their problem is refused.
    """
    status = stopped(skip & (points.status == RUNNING), points.status, Status.INVALID_INPUT)
    status = jnp.where(fit.status == Status.NONFINITE_INPUT, fit.status, status)
    penalty, steps = None, jnp.int32(0)
    if _descends(task):
        penalty, steps = _in_users_units(points, fit), jnp.maximum(fit.steps, 0)
    penalty = penalty if ops.missing(task.penalty) else task.penalty
    return points._replace(status=status), penalty, steps


@stage
def _in_users_units(points: CurvePoints, fit: CurveDescent) -> Penalty:
    return ops.rescaled(fit.criterion.penalty(fit.criterion.theta), points.unit)


@stage
def _unless_tied(survey: Survey, goal: Goal) -> Goal:
    return goal._replace(max_steps=jnp.where(survey.tied, 0, goal.max_steps))


@stage
def _recorded(
    task: Task, survey: Survey, limit: Array
) -> tuple[Record, Flag, Task, Penalty | None]:
    """Also whether to fall back, to what, and from which penalty."""
    collapsed = (limit == Limit.EXACT_FIT) & ~survey.exact & ~survey.tied
    record = Record(tied=survey.tied, misfit=collapsed, uneven=survey.found.uneven)
    huber = fallen_back(task, record)
    guess = None if huber.varying else ops.replaced(huber.penalty, scale=survey.found.typical)
    return record, record.fell_back, huber, guess
