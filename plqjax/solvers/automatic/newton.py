"""A damped Newton method on the primal, for smooth penalties with no restrictions.

Each step evaluates one trial point. If the objective fell, the point is kept and a new direction is
found; if not, the old direction is shortened.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...penalties.prox import derivative
from ...penalties.shape import Coordinates, Shape
from ...precision import epsilon
from ...problem.design import factor, solve_factored, sum_over_rows, with_diagonal
from ...problem.standard import Problem
from ...status import RUNNING, Status
from ..base import Outcome
from ..driver import Stopping, iterate
from ..shape_step import saddle_residual, shape_residual, shape_step, taylor
from ..smooth import Moments
from ..starts import Point

_BLOCK = 50_000  # rows at a time: enough to share among threads, and few enough to stay in cache


class Spread(NamedTuple):
    """How the Hessian departs from what it would be if every row had the mean curvature.

    This is the costly part, and on many rows it is small and changes little.
    """

    gram: Float[Array, "n n"]  # under curvatures of mean 1, so about the identity
    cross: Float[Array, "n p"]  # between β and θ, less the mean's share


class State(NamedTuple):
    point: Point
    objective: Array
    optimality: Array
    status: Array
    change: Point  # to the next trial point
    gain: Array  # the decrease that the gradient predicts for it
    damping: Array
    haste: Array
    spread: Spread


class Means(NamedTuple):
    """All that a step needs of the residuals alone."""

    loss: tuple[Array, Array, Array]  # with its gradient and Hessian in θ
    moments: Moments
    bend: Array
    lift: Array
    turns: Coordinates


def _rows(shape: Shape, theta: Coordinates, r: Array) -> tuple[Array, Array, Array, Array]:
    """For each row: ρ′, ρ″, what lifts that to ρ′/r, and the derivatives of ρ′ in θ."""
    slope_at = lambda theta: derivative(shape.penalty(theta)._value)
    slope, bend = jax.jvp(slope_at(theta), (r,), (jnp.ones_like(r),))
    turn = lambda axis: jax.jvp(lambda t: slope_at(t)(r), (theta,), (axis,))[1]
    lift = jnp.maximum(abs(slope) / (abs(r) + epsilon(r.dtype)) - bend, 0)
    return slope, bend, lift, jax.vmap(turn)(np.eye(shape.size, dtype=r.dtype))


def _means(problem: Problem, theta: Coordinates, r: Array) -> Means:
    def of_block(cut: Any, weight: Array) -> Means:
        slope, bend, lift, turns = _rows(problem.shape, theta, cut(r))
        loss = taylor(lambda t: problem.shape.penalty(t)._value(cut(r)) @ weight, theta)
        moments = Moments.of(weight, cut(r), slope, bend)
        return Means(loss, moments, bend @ weight, lift @ weight, turns @ weight)

    return sum_over_rows(of_block, problem.weight, _BLOCK)


def newton(
    problem: Problem,
    start: Point,
    stop: Stopping,
    usual_steps: int = 80,
    *,
    tol: Any = None,
    give_up: Callable[[Coordinates], Array] | None = None,
    thrifty: bool = False,
) -> Outcome:
    """`give_up(θ)` ends a run early. `thrifty` renews the `Spread` only when progress is slow.

    `tol`, which may be traced, overrides that of `stop`.
    """
    shape, (m, n), dtype = problem.shape, problem.design.shape, problem.y.dtype
    design, eps, options = problem.design, epsilon(dtype), stop.options(usual_steps)
    centre = design.rmv(problem.weight)

    def step(state: State) -> State:
        point = jax.tree.map(jnp.add, state.point, state.change)
        r = problem.residual(point.beta)
        means = _means(problem, point.theta, r)
        value, *in_theta = jax.tree.map(
            jnp.add, means.loss, taylor(problem.shape_cost, point.theta)
        )
        noise = (16 + m**0.5 / 8) * eps * (abs(value) + (1 if shape.size else 0))
        fell = value <= state.objective - 1e-4 * state.gain + noise
        onward = lambda: accept(state, point, r, means, value, *in_theta)
        return jax.lax.cond(fell, onward, lambda: retreat(state, value))

    def retreat(state: State, value: Array) -> State:
        # The minimum of the parabola through the two values and the slope.
        share = state.gain / (2 * (value - state.objective + state.gain))
        share = jnp.where(share > 0.1, jnp.minimum(share, 0.5), 0.1)
        stuck = ~(state.gain > eps**2 * abs(state.objective))
        return state._replace(
            change=jax.tree.map(lambda x: share * x, state.change),
            gain=share * state.gain,
            damping=jnp.minimum(jnp.maximum(state.damping, 1e-4) * 3 / share, 4),
            haste=jnp.where(state.haste > 1, 0.5, state.haste),
            status=jnp.where(stuck, Status.STALLED, RUNNING).astype("int32"),
        )

    def accept(state: State, point: Point, r: Array, means: Means, *terms: Array) -> State:
        value, gradient, hessian = terms
        pull = design.rmv(problem.weight * _rows(shape, point.theta, r)[0])
        # Student's t can collapse onto some rows, and then rounding is all that their slopes are.
        size = means.moments.score_size(
            point.beta, options._tolerance(dtype), shape.template._is_plq()
        )
        optimality = jnp.max(abs(pull)) / size
        optimality = jnp.maximum(optimality, shape_residual(shape, point.theta, gradient))

        # Damping moves each row's curvature towards ρ′(r)/r, that of reweighted least squares.
        # It fades faster for as long as no step fails.
        failed = state.damping > state.optimality
        fading = jnp.where(failed, 1, jnp.minimum(100 * optimality, 1))
        damping = jnp.minimum(state.damping / 4, fading * optimality)
        level = abs(means.bend + damping * means.lift) + 1e-30
        shared = jnp.outer(centre, means.turns)

        def renewed() -> Spread:
            _, bend, lift, turns = _rows(shape, point.theta, r)
            whole = [design.rmv(problem.weight * row) for row in turns]
            cross = jnp.stack(whole, axis=1) - shared if whole else shared
            return Spread(_gram(problem, (bend + damping * lift) / level), cross)

        # Far from the answer, slow progress says nothing about the spread.
        settled = jnp.max(abs(state.change.theta), initial=0) < 0.01
        settled &= optimality < 1e-3
        slow = (optimality > 0.2 * state.optimality) & settled | (
            state.damping > (0.1 if shape.size else 2)
        )
        if shape.size and m < 10_000 * n:
            # On fewer rows the spread outweighs the shape's least curvature, so it is needed once.
            slow |= (optimality < 1e-2) & ~state.spread.cross.any()
        spread = jax.lax.cond(slow, renewed, lambda: state.spread) if thrifty else renewed()
        cross = shared + spread.cross
        follow = solve_factored(_factor(spread.gram), jnp.column_stack([pull, cross])) / level
        dbeta, dtheta, haste = follow[:, 0], state.change.theta, state.haste
        if shape.size:
            # Newton's steps towards a limit shrink the gradient by only e each. A hasty step that
            # fails leaves the haste below 1, for good.
            steady = optimality > 0.5 ** (1 + 2 * haste) * state.optimality
            hastier = jnp.where(steady & (optimality < 1e-3), jnp.minimum(2 * haste, 4), 1)
            haste = jnp.where(haste < 1, haste, hastier)
            reduced = cross.T @ follow
            model = gradient - reduced[:, 0], hessian - reduced[:, 1:]
            dtheta, _, curvature = shape_step(
                shape, point.theta, *model, 1.0, jnp.maximum(haste, 1)
            )
            dbeta += follow[:, 1:] @ dtheta
            optimality = jnp.maximum(optimality, saddle_residual(curvature))
        status = state.status
        if give_up is not None:
            status = jnp.where(give_up(point.theta), Status.STALLED, status).astype("int32")
        change, gain = Point(dbeta, dtheta), jnp.maximum(pull @ dbeta - gradient @ dtheta, 0)
        return State(point, value, optimality, status, change, gain, damping, haste, spread)

    one, still = jnp.ones((), dtype), jax.tree.map(jnp.zeros_like, start)
    # Damping blurs the shape's weak curvature, and a tall problem's shape comes from a sample.
    damping = 0.004 if thrifty and shape.size else 0.1
    state = State(
        start, np.inf * one, np.inf * one, problem.status, still, 0 * one, damping * one, one,
        Spread(jnp.eye(n, dtype=dtype), jnp.zeros((n, shape.size), dtype)),
    )  # fmt: skip
    state, run = iterate(step, state, options, tol=tol, primed=False)
    beta, theta = state.point
    slope = derivative(shape.penalty(theta)._value)(problem.residual(beta))
    return Outcome(beta, theta, slope, state.objective, state.optimality, run)


def _factor(gram: Array) -> Array:
    return factor(with_diagonal(gram, 16 * len(gram) * epsilon(gram.dtype)))


def _gram(problem: Problem, bend: Array) -> Array:
    """The Gram matrix under the curvatures `bend`, or their magnitudes if that is indefinite."""
    gram = problem.design.gram(problem.weight * bend)
    if problem.shape.template._is_plq():
        return gram
    convexified = lambda: problem.design.gram(problem.weight * abs(bend))
    return jax.lax.cond(jnp.isnan(_factor(gram)[-1, -1]), convexified, lambda: gram)
