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
from ...penalties.shape import Coordinates
from ...precision import epsilon
from ...problem.design import factor, solve_factored, with_diagonal
from ...problem.standard import Problem
from ...status import RUNNING, Status
from ..base import Outcome
from ..driver import Options, iterate
from ..shape_step import saddle_residual, shape_residual, shape_step, taylor
from ..smooth import capped, score_size
from ..starts import Point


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


def newton(
    problem: Problem,
    start: Point,
    *,
    max_steps: int = 80,
    tol: Any = None,
    give_up: Callable[[Coordinates], Array] | None = None,
    thrifty: bool = False,
) -> Outcome:
    """`give_up(θ)` ends a run early. `thrifty` renews the `Spread` only when progress is slow."""
    shape, (m, n), dtype = problem.shape, problem.design.shape, problem.y.dtype
    design, eps, options = problem.design, epsilon(dtype), Options(max_steps=max_steps)
    centre = design.rmv(problem.weight)

    def step(state: State) -> State:
        point = jax.tree.map(jnp.add, state.point, state.change)
        r = problem.residual(point.beta)
        value, *in_theta = taylor(lambda t: problem.loss(r, t) + problem.shape_cost(t), point.theta)
        noise = (16 + m**0.5 / 8) * eps * (abs(value) + (1 if shape.size else 0))
        fell = value <= state.objective - 1e-4 * state.gain + noise
        onward = lambda: accept(state, point, r, value, *in_theta)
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

    def accept(
        state: State, point: Point, r: Array, value: Array, gradient: Array, hessian: Array
    ) -> State:
        slope_at = lambda theta: derivative(shape.penalty(theta)._value)
        slope, bend = jax.jvp(slope_at(point.theta), (r,), (jnp.ones_like(r),))
        pull = design.rmv(problem.weight * slope)
        # Student's t can collapse onto some rows, and then rounding is all that their slopes are.
        convex = shape.template._is_plq()
        steepness = capped(problem, r, slope, bend) if convex else problem.mean(abs(bend))
        size = score_size(problem, point.beta, slope, steepness, options._tolerance(dtype))
        optimality = jnp.max(abs(pull)) / size
        optimality = jnp.maximum(optimality, shape_residual(shape, point.theta, gradient))

        # Damping moves each row's curvature towards ρ′(r)/r, that of reweighted least squares.
        damping = jnp.minimum(state.damping / 4, optimality)
        bend += damping * jnp.maximum(abs(slope) / (abs(r) + eps) - bend, 0)
        level = abs(problem.mean(bend)) + 1e-30
        turn = lambda axis: jax.jvp(lambda t: slope_at(t)(r), (point.theta,), (axis,))[1]
        turns = jax.vmap(turn)(np.eye(shape.size, dtype=dtype))
        shared = jnp.outer(centre, problem.mean(turns))

        def renewed() -> Spread:
            whole = [design.rmv(problem.weight * row) for row in turns]
            cross = jnp.stack(whole, axis=1) - shared if whole else shared
            return Spread(_gram(problem, bend / level), cross)

        slow = (optimality > 0.25 * state.optimality) & (optimality < 1e-3) | (state.damping > 0.1)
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
    state = State(
        start, np.inf * one, np.inf * one, problem.status, still, 0 * one, 0.1 * one, one,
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
