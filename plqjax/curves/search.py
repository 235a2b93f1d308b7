"""All that is learnt of a curve before its last fit: a start, the spread, and the outliers.

These are `fit_robust`'s steps, taken on the curve's tangent. But the S-estimate comes after the
spread, from a monotone fit: by itself it would give up on a peak that is noisy, or that the
starting values have missed.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.precision import TINY, ByRow, Scalar
from ..core.status import RUNNING, Status
from ..linalg.design import Dense
from ..linalg.least_squares import leverages, whitener
from ..penalties import SkewT, ops
from ..problem.centring import quantiles
from ..problem.problem import Problem
from ..problem.standard_form import prepare
from ..problem.task import Restrictions, Task, Vector
from ..robust.detection import EXACT
from ..robust.outliers import InitialFit, RowMask, TailSample, first_tails, readmitted
from ..robust.searched_rows import as_skew_t, searched_weights
from ..robust.spread_choice import Candidates, FittedSpread, Pilot, chosen_spread, even_spread
from ..robust.ties import Ties
from ..runtime.control import Flag, do_while, select, when
from ..runtime.stages import stage
from ..solvers.s_estimate import SEstimate
from .criteria import LeastScale, Monotone, Student
from .levenberg import CurveDescent, Goal, levenberg_marquardt
from .points import CurvePoints, regression, with_relative_scale, without_points
from .predictor import CurvePredictor, Linearisation, linearised

_ROUGH = 0.1  # standard errors: near enough to their optimum, for fits that only lead to another
_MOST_TURNS = 2
_NOISY_END = 0.9  # a quantile of the residuals' sizes
_OPEN = Restrictions(None, None, None)


class Survey(NamedTuple):
    fit: CurveDescent  # the monotone one
    found: FittedSpread
    relative: ByRow  # each row's scale under that spread
    tied: Flag
    exact: Flag  # whether most rows lie on the curve
    resolution: Scalar  # see `Ties`

    def followed(self) -> dict[str, Any]:
        """The `Findings` of a fit that follows the spread."""
        return {"spread": self.found.spread, "relative": self.relative}


class Judged(NamedTuple):
    """Rows, and a t that has been fitted to the others."""

    outliers: RowMask
    coef: Vector
    student: Student
    number: Array


def monotone_fit(
    predictor: CurvePredictor, points: CurvePoints, start: Linearisation, max_steps: Array
) -> CurveDescent:
    level = _levelled(points, start)
    goal = _rough(points, max_steps)
    return levenberg_marquardt(predictor, level, start.coef, Monotone(points.unit), goal)


@stage
def _levelled(points: CurvePoints, at: Linearisation) -> CurvePoints:
    """With Mallows's weights. An outlier would otherwise win where its leverage is high."""
    columns, rows = at.columns / points.scale[None], jnp.sum(points.weights)
    design = Dense(columns / (jnp.max(abs(columns), axis=1, keepdims=True) + TINY))
    leverage = leverages(design, whitener(design, points.shares))
    weights = points.weights / jnp.fmax(leverage / points.extent[1], 1)
    return points._replace(weights=weights * rows / jnp.sum(weights))


@stage
def _rough(points: CurvePoints, max_steps: Array) -> Goal:
    return Goal(_ROUGH / jnp.sqrt(jnp.sum(points.weights)), max_steps)


def surveyed(
    predictor: CurvePredictor,
    task: Task,
    points: CurvePoints,
    start: Vector,
    auto: bool,
    max_steps: Array,
) -> Survey:
    """The spread follows the fitted value if `auto`, and else any design that the scale has.

    If it is uneven, the fit and the choice are made again, since the quiet rows then count more.
    """
    plain, ties = _plain(task), _ties(points)
    Z = (task.varying or {}).get("scale")

    def turn(last: tuple[Linearisation, ByRow, Array]) -> tuple[tuple, Survey, Flag]:
        fit = monotone_fit(predictor, with_relative_scale(points, last[1]), last[0], max_steps)
        pilot, even, exact, loose = _pilot(plain, points, fit, ties, Z)
        found, guess = even, _from_above(points, fit, pilot, even, last[2])
        if auto or Z is not None:
            candidates = Candidates(pilot.X, np.zeros(1, "int32") if auto else None, False)  # type: ignore[arg-type]
            choose = lambda: chosen_spread(pilot, candidates, guess, even, np.True_)  # type: ignore[arg-type]
            found = when(loose, choose, even)
        return _surveyed(points, fit, pilot, found, ties, exact, last[2])

    first: Any = linearised(predictor, start, points.live), np.ones(len(points.y), start.dtype)
    return do_while(turn, (*first, np.int32(1)))  # type: ignore[arg-type]


def _plain(task: Task) -> Task:
    """The same for every penalty, so that they share these stages."""
    return task.replace(penalty=SkewT(), varying=None, restrictions=_OPEN, robust=True)


@stage
def _ties(points: CurvePoints) -> Ties:
    return Ties.of(points.y, searched_weights(points.weights), points.extent[1], len(points.y))


def _posed(
    task: Task, points: CurvePoints, at: Linearisation, resolution: Scalar
) -> tuple[Problem, Scalar, Scalar, Scalar]:
    """The tangent's problem, its unit, and the least scales that rounding and then ties allow."""
    linear = regression(task, points, at)
    form = prepare(linear, orthonormal=True)
    problem, least = as_skew_t(linear, form)
    least = jnp.maximum(least, problem.mean(points.rounding(at)) / form.unit)
    coarsest = resolution / jnp.max(points.scale, where=points.live, initial=0)
    return problem, form.unit, least, jnp.maximum(least, coarsest / form.unit)


@stage
def _pilot(
    task: Task, points: CurvePoints, fit: CurveDescent, ties: Ties, Z: Array | None
) -> tuple[Pilot, FittedSpread, Flag, Flag]:
    """Also whether the fit is exact, and whether it leaves a spread to find."""
    problem, unit, least, floor = _posed(task, points, fit.at, ties.resolution)
    scale = jnp.maximum(fit.criterion.scale * points.unit / unit, floor)
    X, direction = (fit.at.fitted[:, None], jnp.ones(1, unit.dtype)) if Z is None else (Z, None)
    pilot = Pilot(problem, X, floor, unit, None, _rough(points, fit.steps).tol, direction)
    even = even_spread(pilot, SEstimate(problem.coordinates(fit.at.coef), scale))
    exact = ~ties.many & (scale < EXACT * least)
    return pilot, even._replace(coef=fit.at.coef), exact, ~exact & (problem.status == RUNNING)


@stage
def _from_above(
    points: CurvePoints, fit: CurveDescent, pilot: Pilot, even: FittedSpread, turn: Array
) -> FittedSpread:
    """What a turn after the first starts from: the scale of the noisy end.

    If the spread spans decades, that end would be taken for outliers from a typical scale.
    """
    r = abs(points.residual(fit.at))
    wide = jnp.maximum(quantiles(r, points.weights, _NOISY_END), even.typical)
    squares = (r / pilot.unit) ** 2 + pilot.floor**2
    return select(turn > 1, even._replace(typical=wide, squares=squares, uneven=turn > 1), even)


@stage
def _surveyed(
    points: CurvePoints,
    fit: CurveDescent,
    pilot: Pilot,
    found: FittedSpread,
    ties: Ties,
    exact: Flag,
    number: Array,
) -> tuple[tuple, Survey, Flag]:
    relative = jnp.where(points.live, found.spread.relative_scale(pilot.X), 1)
    survey = Survey(fit, found, relative, ties.many, exact, ties.resolution)
    going = found.uneven & (number < _MOST_TURNS) & (fit.status != Status.MAX_STEPS)
    return (fit.at, relative, number + 1), survey, going


def s_descent(
    predictor: CurvePredictor, points: CurvePoints, survey: Survey, goal: Goal
) -> CurveDescent:
    """From the monotone fit to the nearest S-estimate. `points` are stretched by the spread."""
    criterion = _least_scale(points, survey)
    return levenberg_marquardt(predictor, points, survey.fit.at.coef, criterion, goal)


@stage
def _least_scale(points: CurvePoints, survey: Survey) -> LeastScale:
    coarsest = survey.resolution / jnp.max(points.scale, where=points.live, initial=0)
    return LeastScale(survey.found.typical / points.unit, coarsest / points.unit)


def judged(
    predictor: CurvePredictor, task: Task, points: CurvePoints, survey: Survey, max_steps: Array
) -> Judged:
    """`points` are stretched by the spread."""
    resistant = s_descent(predictor, points, survey, _rough(points, max_steps))
    sample, unit, first, goal = _suspects(_plain(task), points, survey, resistant, max_steps)

    def round_(last: Judged) -> tuple[Judged, Judged, Flag]:
        kept = without_points(points, last.outliers)
        fit = levenberg_marquardt(predictor, kept, last.coef, last.student, goal)
        following, going = _readmitting(sample, unit, points, last, fit)
        return following, following, going

    return do_while(round_, first)


@stage
def _suspects(
    task: Task, points: CurvePoints, survey: Survey, resistant: CurveDescent, max_steps: Array
) -> tuple[TailSample, Scalar, Judged, Goal]:
    at, held = resistant.at, survey.tied | survey.exact
    problem, unit, _, floor = _posed(task, points, at, survey.resolution)
    scale = jnp.maximum(resistant.criterion.scale * points.unit / unit, floor)
    initial = InitialFit.of(problem, SEstimate(problem.coordinates(at.coef), scale))
    sample = TailSample(problem, initial, initial.diagnose(problem), problem.total_weight, held)
    suspects, tails = sample.diagnostics.suspect & points.live, first_tails(sample).penalty
    scales = (x * unit / points.unit for x in (tails.scale, floor))
    student = Student(next(scales), tails.nu, next(scales))
    first = Judged(suspects, at.coef, student, jnp.int32(1))
    return sample, unit, first, _rough(points, jnp.where(held, 0, max_steps))


@stage
def _readmitting(
    sample: TailSample, unit: Scalar, points: CurvePoints, last: Judged, fit: CurveDescent
) -> tuple[Judged, Flag]:
    student, tails, problem = fit.criterion, first_tails(sample), sample.problem
    assert isinstance(student, Student)
    penalty = ops.replaced(tails.penalty, nu=student.nu, scale=student.scale * points.unit / unit)
    about_fit = problem.with_data(problem.design, points.residual(fit.at) / unit, problem.weight)
    tails = tails._replace(beta=jnp.zeros_like(tails.beta), penalty=penalty)
    sample = sample._replace(problem=about_fit)
    _, outliers, going = readmitted(sample, tails, last.outliers, last.number)
    return Judged(outliers, fit.at.coef, student, last.number + 1), going
