"""One curve, from a checked task.

Levenberg–Marquardt descents find a start, and for least squares and the default the answer itself.
Gauss–Newton rounds then finish and certify it. If y is tied, or the scale collapses, the default
falls back as `fit_robust` does.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..core.precision import ByRow
from ..core.status import RUNNING, Limit, Status
from ..core.tracing import at_top_level
from ..inference.report import Summary
from ..likelihood.method import as_solver
from ..penalties import Huber, Penalty, Quadratic, check_loss, ops
from ..problem.links import of_scale
from ..problem.record import Record
from ..problem.scaling import undivided
from ..problem.solution import Solution
from ..problem.spread import Spread
from ..problem.task import Task, Vector
from ..robust.method import concluded, counted
from ..runtime.calls import execute, per_problem
from ..runtime.control import Flag, select, when
from ..runtime.stages import stage
from ..solvers.derivatives.attach import undefined_derivatives, with_derivatives
from ..solvers.driver import Options
from ..solvers.s_estimate import SEstimate, following_scale
from .criteria import Squares
from .errors import summarised_curve
from .gauss_newton import Certified, Rounds, certified
from .levenberg import Descent, Goal, descended
from .points import Points, as_points, regression, with_remainder
from .predictor import Linearisation, Predictor, linearised
from .search import Survey, judged, monotone_fit, s_descent, stretched, surveyed, without

_MAX_STEPS = 500
_POLISHING_STEPS = 5  # of a solver, from the end of a descent that had the same criterion
_FINER = 0.25  # such a descent's tolerance over the solver's, so that the solver takes no step
_CHUNK = 100  # curves that `vmap` takes at once on a CPU
_MOST_CHUNKED = 100_000  # entries of their Jacobians


class CurveMethod(NamedTuple):
    options: Options
    auto: bool  # whether to choose the spread
    first: Rounds
    fallback: Rounds | None

    @classmethod
    def of(cls, task: Task, options: Options, auto: bool) -> "CurveMethod":
        fallback = _rounds(_fallen_back(task, Record()), options) if task.robust else None
        return cls(options, auto, _rounds(task, options), fallback)


def as_options(tol: float | None, max_steps: int | None, progress: bool) -> Options:
    steps = _MAX_STEPS if max_steps is None else max_steps
    return Options(tol=tol, max_steps=steps, progress=bool(progress))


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


def _fallen_back(task: Task, record: Record) -> Task:
    huber = ops.replaced(Huber(), kappa=record.kappa.astype(task.y.dtype))
    return task.replace(penalty=huber, varying=of_scale(task.varying), marginal=True)


class CurveFit(NamedTuple):
    solution: Solution
    at: Linearisation  # the last point, even if the solution is NaN
    scale: ByRow  # that each row was divided by
    summary: Summary | None


class _Found(NamedTuple):
    first: Certified
    second: Certified | None  # the fall-back
    relative: ByRow | None  # scales, from the spread
    spread: Spread | None
    outliers: Bool[Array, " m"] | None
    record: Record
    resistant: SEstimate | None


def solve_curve(
    predictor: Predictor, task: Task, start: Vector, method: CurveMethod, summarises: bool
) -> CurveFit:
    """The fit of a task in one dtype. Its `A` only gives the number of coefficients."""
    bar = ("fit_curve", None) if method.options.progress else None
    return execute(_differentiable, predictor, task, start, method, summarises, bar=bar)


def _differentiable(
    predictor: Predictor, task: Task, start: Vector, method: CurveMethod, summarises: bool
) -> CurveFit:
    def solve(predictor: Predictor, task: Task, start: Vector) -> tuple[_Found, Summary | None]:
        found = _found(predictor, _as_counted(task)[0], start, method)
        fit = _outcome(predictor, task, found) if summarises else None
        return found, fit and summarised_curve(task, fit.solution, fit.at, fit.scale)

    chunk = min(_CHUNK, max(_MOST_CHUNKED // task.A.size, 1))  # type: ignore[union-attr]
    chunk = 1 if method.options.progress else chunk
    found, summary = per_problem(solve, predictor, task, start, chunk=chunk)
    summary = undefined_derivatives(np.True_, (predictor, task), summary)
    return _outcome(predictor, task, found)._replace(summary=summary)


def _as_counted(task: Task) -> tuple[Task, Any]:
    weights, factor = counted(task.y, task.weights) if task.robust else (task.weights, None)
    return task.replace(weights=weights), factor


def _found(predictor: Predictor, task: Task, start: Vector, method: CurveMethod) -> _Found:
    points, most = as_points(task), np.int32(method.options.max_steps)
    tol = _FINER * method.options.attainable_tolerance(start.dtype)
    goal = Goal(np.array(tol, start.dtype), most)  # type: ignore[arg-type]
    survey = relative = spread = outliers = resistant = None
    at = linearised(predictor, start, points.live)
    if task.robust or method.auto:
        survey = surveyed(predictor, task, points, at, method.auto, goal.max_steps)
        alike = stretched(points, survey.relative)
    if survey is not None and method.auto:
        points, relative, spread = alike, survey.relative, survey.found.spread

    own = task
    if survey is not None and task.is_mm:
        fit = s_descent(predictor, points, survey, goal)
        resistant = SEstimate(fit.at.coef, _in_users_units(points, fit).scale)
        own = task.replace(penalty=ops.replaced(task.penalty, scale=resistant.scale))
    elif survey is not None and task.robust:
        outliers, start, student, _ = judged(predictor, task, alike, survey, goal.max_steps)
        points, goal = without(points, outliers), _unless_tied(survey, goal)
        fit = descended(predictor, without(alike, outliers), start, student, goal)
    elif ops.is_quadratic(task.penalty):
        fit = descended(predictor, points, start, Squares(points.unit), goal)
    else:
        fit = survey.fit if survey else monotone_fit(predictor, points, at, goal.max_steps)

    ready, penalty, steps = _handed_over(own, points, fit, survey, most)
    first = certified(predictor, own, ready, fit.at, penalty, method.first, steps)
    found = _Found(first, None, relative, spread, outliers, Record(), resistant)
    if survey is None:
        return found
    record, wanted, huber, guess = _recorded(task, survey, first.solution.limit, method.auto)
    if (rounds := method.fallback) is None or (at_top_level() and not wanted):
        return found._replace(record=record)
    again = np.int32(0), most
    second = lambda: certified(predictor, huber, points, survey.fit.at, guess, rounds, again)
    blank = None if at_top_level() else jax.tree.map(jnp.zeros_like, jax.eval_shape(second))
    return found._replace(second=when(wanted, second, blank), record=record)


@stage
def _unless_tied(survey: Survey, goal: Goal) -> Goal:
    return goal._replace(max_steps=jnp.where(survey.tied, 0, goal.max_steps))


@stage
def _in_users_units(points: Points, fit: Descent) -> Penalty:
    return ops.rescaled(fit.criterion.penalty(fit.criterion.theta), points.unit)


@stage
def _handed_over(
    task: Task, points: Points, fit: Descent, survey: Survey | None, most: Array
) -> tuple[Points, Penalty | None, tuple[Array, Array]]:
    """What the rounds start from: the descent's own penalty, if that is of the task's family."""
    status = jnp.where(fit.status == Status.NONFINITE_INPUT, fit.status, points.status)
    if task.robust and survey is not None:
        status = jnp.where(
            (status == RUNNING) & survey.tied, np.int32(Status.INVALID_INPUT), status
        )
    penalty: Penalty | None = _in_users_units(points, fit)
    if not ops.missing(task.penalty):
        penalty = task.penalty
    elif not _descends(task):
        penalty = None
    steps = jnp.maximum(fit.steps, 0) if _descends(task) else jnp.int32(0)
    return points._replace(status=status), penalty, (steps, most)


@stage
def _recorded(
    task: Task, survey: Survey, limit: Array, auto: bool
) -> tuple[Record, Flag, Task, Penalty | None]:
    """Also whether to fall back, to what, and from which penalty."""
    tied = survey.tied & task.robust
    collapsed = (limit == Limit.EXACT_FIT) & ~survey.exact & task.robust
    record = Record(tied=tied, misfit=collapsed & ~tied, uneven=survey.found.uneven, auto=auto)
    record = jax.tree.map(jnp.asarray, record)
    huber = _fallen_back(task, record)
    guess = None if huber.varying else ops.replaced(huber.penalty, scale=survey.found.typical)
    return record, record.fell_back, huber, guess


def _outcome(predictor: Predictor, given: Task, found: _Found) -> CurveFit:
    """What was found, as a function of the task and of what the curve closes over."""
    task, factor = _as_counted(given)
    points = as_points(task)
    if found.relative is not None:
        points = stretched(points, found.relative)
    if found.outliers is not None:
        points = without(points, found.outliers)

    def fitted(answer: Certified, falls_back: bool) -> CurveFit:
        solution, linear = answer.solution, regression(task, points, answer.at)
        if not at_top_level():
            own = with_remainder(linear, predictor, points, answer.at)
            if falls_back:
                own = _fallen_back(own, found.record)
            elif found.resistant is not None:
                scale = following_scale(own, found.resistant)
                own = own.replace(penalty=ops.replaced(own.penalty, scale=scale))
            # One that is NaN is cut off from the derivatives.
            coef = jnp.where(found.record.fell_back == falls_back, solution.coef, np.nan)
            solution = with_derivatives(own, dataclasses.replace(solution, coef=coef), answer.slope)
        if task.robust:
            aside = np.zeros(len(task.y), bool) if found.outliers is None else found.outliers
            solution = concluded(linear, aside, found.record, solution, factor, falls_back)
        solution = _noted(undivided(solution, given.weights, points.scale), found.record)
        solution = dataclasses.replace(solution, _spread=found.spread)
        return CurveFit(solution, answer.at, points.scale, None)

    if found.second is None:
        return fitted(found.first, False)
    if at_top_level():
        return fitted(found.second, True)
    return select(found.record.fell_back, fitted(found.second, True), fitted(found.first, False))


@stage
def _noted(solution: Solution, record: Record) -> Solution:
    return solution._noting(auto=record.auto, uneven=record.uneven)
