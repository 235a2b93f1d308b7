"""The method of Levenberg and Marquardt, in the coefficients and any shape, within bounds.

The damping is scaled as by Moré, and updated as by Nielsen. A variable that is pushed against its
bound is held, and the step is clipped. The step bends with the curve, by Transtrum and Sethna's
geodesic acceleration. A step to where the curve is not finite fails like any other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.precision import TINY, ByRow, Scalar, epsilon
from ..core.status import RUNNING, Status
from ..linalg.cholesky import Square, factor, solve_factored, with_diagonal
from ..linalg.design import Dense
from ..penalties import ops
from ..penalties.coordinates import Coordinates
from ..penalties.taylor import taylor
from ..problem.task import Vector
from ..runtime import progress
from ..runtime.control import Flag, repeat, select
from ..runtime.stages import stage
from ..solvers.driver import stopped
from ..solvers.line_search import ARMIJO
from ..solvers.primal import row_derivatives
from .criteria import Criterion
from .points import Points
from .predictor import Linearisation, Predictor

_FIRST_DAMPING, _FASTEST_FADE = 1e-3, 0.1
_MOST_BEND = 0.75  # twice the acceleration over the velocity: Transtrum and Sethna's limit
_REWEIGHTING = 10  # times the damping: how far curvatures move to those of reweighted least squares
_ROUNDINGS = 4


class Goal(NamedTuple):
    tol: Scalar  # for the cosine between the slopes and the curve's tangents, and θ's gradient
    max_steps: Array


class _Step(NamedTuple):
    """In the coefficients. It is the same for every criterion."""

    velocity: Vector
    response: Square  # from a gradient to a step
    pull: ByRow  # from a change in each fitted value to one in its slope
    size: Vector  # of each column: the greatest so far


class Descent(NamedTuple):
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


def descended(
    predictor: Predictor, points: Points, coef: Vector, criterion: Criterion, goal: Goal
) -> Descent:
    """It ends CONVERGED at the goal, and STALLED when its steps are lost to rounding."""

    def advance(last: Descent) -> Descent:
        return _judged(points, last, *_tried(predictor, points, last.at, last.step), goal)

    return repeat(advance, _unmeasured(points, coef, criterion))


@stage
def _unmeasured(points: Points, coef: Vector, criterion: Criterion) -> Descent:
    """Its first step goes nowhere, and so measures the start."""
    n, m, dtype = len(coef), len(points.y), coef.dtype
    zeros, number = lambda *shape: jnp.zeros(shape, dtype), lambda x: jnp.array(x, dtype)
    at, step = Linearisation(coef, zeros(m), zeros(n, m)), (zeros(n), zeros(n, n), zeros(m))
    return Descent(
        at, criterion, number(np.inf), zeros(), _Step(*step, zeros(n)), criterion.theta, zeros(),
        number(_FIRST_DAMPING), number(2), number(np.inf), jnp.int32(-1), points.status,
        points.status == RUNNING,
    )  # fmt: skip


@stage
def _tried(
    predictor: Predictor, points: Points, at: Linearisation, step: _Step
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
    points: Points, last: Descent, trial: Linearisation, straight: Flag, goal: Goal
) -> Descent:
    weight, first = points.weights / jnp.sum(points.weights), last.steps < 0
    r = points.residual(trial) / points.unit
    fall = last.objective - _objective(points, last.criterion, last.theta, r)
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
    state, lost = _directed(points, state, weight)
    if progress.is_open():
        progress.update(~first, state.optimality)
    status = stopped(state.steps >= goal.max_steps, state.status, Status.MAX_STEPS)
    status = stopped(lost, status)
    status = stopped(state.optimality <= goal.tol, status, Status.CONVERGED)
    status = stopped(first & ~finite, status, Status.NONFINITE_INPUT)
    return state._replace(status=status, going=status == RUNNING)


def _objective(points: Points, criterion: Criterion, theta: Coordinates, r: ByRow) -> Scalar:
    rows, loss = jnp.sum(points.weights), ops.value(criterion.penalty(theta), r)
    return jnp.sum(points.weights * loss) / rows + criterion.cost(theta, points.extent[1], rows)


def _directed(points: Points, state: Descent, weight: ByRow) -> tuple[Descent, Flag]:
    """With its optimality and its next step; and whether that is lost to rounding."""
    at, damping, eps = state.at, state.damping, epsilon(weight.dtype)
    r, inverse = points.residual(at) / points.unit, 1 / (points.scale * points.unit)
    rounding = _ROUNDINGS * (points.rounding(at) / points.unit + eps**2)
    criterion = state.criterion.retuned(r, points.weights, points.extent, weight @ rounding)
    theta, n = criterion.theta, len(at.coef)
    p = len(theta)

    slope, curvature, reweighting = row_derivatives(criterion.penalty(theta), r)
    blend = jnp.minimum(_REWEIGHTING * damping, 1) if p else 1
    level, curvature = weight @ (curvature + reweighting), curvature + blend * reweighting
    columns = at.columns * inverse[None]
    norms = jnp.sqrt(Dense(columns).gram_diagonal(weight))
    size = jnp.maximum(state.step.size, norms)
    unit = jnp.where(size > 0, 1 / (size * jnp.sqrt(level)), 1)
    design = Dense(columns * unit[:, None])

    gradient, hessian = -design.rmv(weight * slope), design.gram(weight * curvature, signed=True)
    objective = _objective(points, criterion, theta, r)
    if p:
        objective, in_theta, shape = taylor(lambda x: _objective(points, criterion, x, r), theta)
        mixed = jax.jacfwd(lambda x: ops.slope(criterion.penalty(x), r))(theta)
        cross = -design.columns @ (weight[:, None] * mixed) * (1 - blend)
        gradient = jnp.concatenate([gradient, in_theta])
        hessian = jnp.block([[hessian, cross], [cross.T, shape]])

    z, units = jnp.concatenate([at.coef, theta]), jnp.pad(unit, (0, p), constant_values=1)
    lower, upper = map(jnp.concatenate, zip((points.lower, points.upper), criterion.box(), strict=True))
    free = ~(((z <= lower) & (gradient >= 0)) | ((z >= upper) & (gradient <= 0)))
    gradient = jnp.where(free, gradient, 0)
    within = lambda matrix, free: jnp.where(free[:, None] & free[None], matrix, 0)
    damping = jnp.maximum(damping, _ROUNDINGS * eps * jnp.max(abs(jnp.diag(hessian))) + TINY)
    damped = with_diagonal(within(hessian, free), jnp.where(free, damping, 1))
    response = within(solve_factored(factor(damped), jnp.eye(n + p, dtype=z.dtype)), free)
    reach = jnp.pad(jnp.full(n, np.inf, z.dtype), (0, p), constant_values=1)
    move = jnp.clip(-jnp.sum(response * gradient[None], axis=1), -reach, reach)
    move = jnp.nan_to_num(jnp.clip(move, (lower - z) / units, (upper - z) / units))
    gain = -move @ (gradient + jnp.sum(hessian * move[None], axis=1) / 2)

    cosine = _cosine(design.gram(weight, signed=True), gradient[:n], free[:n])
    optimality = cosine / (jnp.sqrt(weight @ slope**2) + TINY)
    optimality = jnp.maximum(optimality, jnp.max(abs(gradient[n:]), initial=0))
    shift = jnp.sqrt(weight @ design.mv(move[:n]) ** 2)
    lost = (shift <= jnp.sqrt(weight @ rounding**2) / _ROUNDINGS) & jnp.all(abs(move[n:]) <= _ROUNDINGS * eps)
    definite = ~jnp.isnan(response[0, 0]) 
    response = jnp.nan_to_num(response[:n, :n]) * unit[:, None] * unit[None]
    return state._replace(
        criterion=criterion,
        objective=objective,
        allowance=weight @ (abs(slope) * rounding) + _ROUNDINGS**2 * eps * (abs(objective) + p),
        step=_Step(move[:n] * unit, response, weight * curvature * inverse**2, size),
        theta=theta + move[n:],
        gain=gain,
        damping=jnp.where(definite, damping, jnp.maximum(damping, _FIRST_DAMPING)),
        optimality=optimality,
    ), (lost & definite) | ~(damping < 1 / eps)


def _cosine(gram: Square, gradient: Vector, free: Array) -> Scalar:
    """The length of the gradient once the free columns are orthonormal."""
    diagonal = jnp.diag(gram)
    gram = jnp.where(free[:, None] & free[None], gram, 0)
    shift = jnp.where(free & (diagonal > 0), _ROUNDINGS * len(gram) * epsilon(gram.dtype) * diagonal, 1)
    return jnp.sqrt(gradient @ solve_factored(factor(with_diagonal(gram, shift)), gradient))
