"""The method of Levenberg and Marquardt, in the coefficients and any shape, within bounds.

The damping is scaled as by Moré, and updated as by Nielsen. A variable that is pushed against its
bound is held, and the step is clipped. The step bends with the curve, by Transtrum and Sethna's
geodesic acceleration. A step to where the curve is not finite fails like any other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..core.precision import TINY, ByRow, Scalar, epsilon
from ..core.status import RUNNING, Status
from ..linalg.cholesky import Square, factor, triangular_inverse, with_diagonal, with_relative_shift
from ..penalties.coordinates import Coordinates
from ..problem.task import Vector
from ..runtime import progress
from ..runtime.control import Flag, repeat, select
from ..runtime.stages import stage
from ..solvers.driver import stopped
from ..solvers.line_search import ARMIJO
from .criteria import Criterion
from .points import CurvePoints
from .predictor import CurvePredictor, Linearisation

_FIRST_DAMPING, _FASTEST_FADE = 1e-3, 0.1
_MOST_BEND = 0.75  # twice the acceleration over the velocity: Transtrum and Sethna's limit
_REWEIGHTING = 10  # times the damping: how far curvatures move to those of reweighted least squares
_ROUNDINGS = 4


class Goal(NamedTuple):
    tol: Scalar  # for Newton's decrement, as a cosine between the slopes and the tangents
    max_steps: Array


class _Step(NamedTuple):
    """In the coefficients. It is the same for every criterion."""

    velocity: Vector
    response: Square  # from a gradient to a step
    pull: ByRow  # from a change in each fitted value to one in its slope
    size: Vector  # of each column: the greatest so far


class CurveDescent(NamedTuple):
    at: Linearisation
    criterion: Criterion
    objective: Scalar
    allowance: Scalar  # for its rounding
    step: _Step
    theta: Coordinates  # that the step leads to
    gain: Scalar  # that the step is predicted to make
    damping: Scalar
    growth: Scalar  # of the damping, if the step fails
    optimality: Scalar
    steps: Array
    status: Int[Array, ""]
    going: Flag


def levenberg_marquardt(
    predictor: CurvePredictor, points: CurvePoints, coef: Vector, criterion: Criterion, goal: Goal
) -> CurveDescent:
    """It ends CONVERGED at the goal, and STALLED when its steps are lost to rounding."""

    def advance(last: CurveDescent) -> CurveDescent:
        return _judged(points, last, *_tried(predictor, points, last.at, last.step), goal)

    return repeat(advance, _unmeasured(points, coef, criterion))


@stage
def _unmeasured(points: CurvePoints, coef: Vector, criterion: Criterion) -> CurveDescent:
    """Its first step goes nowhere, and so measures the start."""
    n, m, dtype = len(coef), len(points.y), coef.dtype
    zeros, number = lambda *shape: jnp.zeros(shape, dtype), lambda x: jnp.array(x, dtype)
    at, step = Linearisation(coef, zeros(m), zeros(n, m)), (zeros(n), zeros(n, n), zeros(m))
    return CurveDescent(
        at, criterion, number(np.inf), zeros(), _Step(*step, zeros(n)), criterion.theta, zeros(),
        number(_FIRST_DAMPING), number(2), number(np.inf), jnp.int32(-1), points.status,
        points.status == RUNNING,
    )  # fmt: skip


@stage
def _tried(
    predictor: CurvePredictor, points: CurvePoints, at: Linearisation, step: _Step
) -> tuple[Linearisation, Flag]:
    """The end of the step, and whether the curve is straight enough to trust it."""
    bend = step.pull * predictor.bend(at.coef, step.velocity, points.live)
    acceleration = -jnp.sum(step.response * jnp.sum(at.columns * bend[None], 1)[None], 1)
    length = lambda x: jnp.linalg.norm(x * step.size)
    straight = 2 * length(acceleration) <= _MOST_BEND * length(step.velocity)
    coef = jnp.clip(at.coef + step.velocity + acceleration / 2, points.lower, points.upper)
    return predictor.linearised(coef, points.live), straight


@stage
def _judged(
    points: CurvePoints, last: CurveDescent, trial: Linearisation, straight: Flag, goal: Goal
) -> CurveDescent:
    r, first = points.residual(trial) / points.unit, last.steps < 0
    fall = last.objective - last.criterion.value(points, last.theta, r)
    finite = jnp.isfinite(r).all() & jnp.isfinite(trial.columns).all()
    fell = straight & (last.gain > 0) & (fall > ARMIJO * last.gain - last.allowance)
    accepted = first | (finite & fell)

    ratio = jnp.where(last.gain > last.allowance, fall / last.gain, 1)
    fade = jnp.where(first, 1, jnp.clip(1 - (2 * ratio - 1) ** 3, _FASTEST_FADE, 2))
    moved = last._replace(at=trial, criterion=last.criterion.moved(last.theta))
    state = select(accepted, moved, last)._replace(
        damping=last.damping * jnp.where(accepted, fade, last.growth),
        growth=jnp.where(accepted, 2, 2 * last.growth),
        steps=last.steps + 1,
    )
    state, lost = _directed(points, state)
    if progress.is_open():
        progress.update(~first, state.optimality)
    status = stopped(state.steps >= goal.max_steps, state.status, Status.MAX_STEPS)
    # With large residuals the steps can circle, where the objective is too flat to damp them.
    flat = (last.gain > 0) & (last.gain <= last.allowance) & (state.optimality**2 <= goal.tol)
    status = stopped(lost | (flat & (state.optimality >= last.optimality)), status)
    status = stopped(state.optimality <= goal.tol, status, Status.CONVERGED)
    status = stopped(first & ~finite, status, Status.NONFINITE_INPUT)
    return state._replace(status=status, going=status == RUNNING)


def _directed(points: CurvePoints, state: CurveDescent) -> tuple[CurveDescent, Flag]:
    """With its optimality and its next step; and whether that is lost to rounding."""
    at, n, eps = state.at, len(state.at.coef), epsilon(points.y.dtype)
    rounding = _ROUNDINGS * (points.rounding(at) / points.unit + eps**2)
    floor = jnp.sum(points.shares * rounding)
    criterion = state.criterion.retuned(points, points.residual(at) / points.unit, floor)
    theta = criterion.theta
    blend = jnp.minimum(_REWEIGHTING * state.damping, 1) if len(theta) else 1.0
    model, pull, norms, level, square = criterion.modelled(points, at, blend)

    size = jnp.maximum(state.step.size, norms)
    unit = jnp.where(size > 0, 1 / (size * jnp.sqrt(level)), 1)
    units, z = jnp.concatenate([unit, jnp.ones_like(theta)]), jnp.concatenate([at.coef, theta])
    low, high = criterion.box()
    # A step in θ, which holds logarithms, is at most 1.
    lower = jnp.concatenate([(points.lower - at.coef) / unit, jnp.maximum(low - theta, -1)])
    upper = jnp.concatenate([(points.upper - at.coef) / unit, jnp.minimum(high - theta, 1)])
    gradient, hessian = model.gradient * units, model.hessian * units[:, None] * units[None]
    damping = jnp.maximum(state.damping, _ROUNDINGS * eps * jnp.max(abs(hessian)) + TINY)
    move, response, decrement = _within_box(gradient, hessian, damping, lower, upper)

    definite = ~jnp.isnan(response[0, 0])
    move, response = (jnp.where(definite, x, 0) for x in (move, response[:n, :n]))
    curved = jnp.sum(hessian * move[:, None] * move[None])
    lost = definite & jnp.all(abs(move) <= eps * abs(z) / units + jnp.sqrt(level) * floor)
    return state._replace(
        criterion=criterion,
        objective=model.value,
        allowance=jnp.sqrt(level) * floor + _ROUNDINGS**2 * eps * (abs(model.value) + len(theta)),
        step=_Step(move[:n] * unit, response * unit[:, None] * unit[None], pull, size),
        theta=theta + move[n:],
        gain=-jnp.sum(gradient * move) - curved / 2,
        damping=jnp.where(definite, damping, jnp.maximum(damping, _FIRST_DAMPING)),
        optimality=decrement * jnp.sqrt(level / (square + TINY)),
    ), lost | ~(damping < 1 / eps)


def _within_box(
    gradient: Array, hessian: Square, damping: Scalar, lower: Array, upper: Array
) -> tuple[Array, Square, Scalar]:
    """The damped step, the inverse that gives it, and the undamped Newton decrement."""
    free = ~(((lower >= 0) & (gradient >= 0)) | ((upper <= 0) & (gradient <= 0)))
    both, gradient = free[:, None] & free[None], jnp.where(free, gradient, 0)
    hessian = jnp.where(both, hessian, 0)
    damped = with_diagonal(hessian, jnp.where(free, damping, 1))
    plain = with_relative_shift(hessian, _ROUNDINGS * len(free) * epsilon(hessian.dtype))
    roots = jax.vmap(lambda x: triangular_inverse(factor(x)))(jnp.stack([damped, plain]))
    response = roots[0].T @ roots[0] * both.astype(damping.dtype)
    move = jnp.clip(-jnp.sum(response * gradient[None], axis=1), lower, upper)
    decrement = jnp.linalg.norm(jnp.sum(roots[1] * gradient[None], axis=1))
    return move, response, jnp.where(jnp.isnan(decrement), np.inf, decrement)
