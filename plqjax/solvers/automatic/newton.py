"""A damped Newton method on the primal, for smooth penalties with no restrictions.

Each step evaluates one trial point. If the objective fell, the point is kept and a new direction is
found; if not, the old direction is shortened. The objective therefore never rises.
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
from ..smooth import score_size
from ..starts import Point


class State(NamedTuple):
    point: Point
    objective: Array
    optimality: Array
    status: Array
    change: Point  # to the next trial point
    gain: Array  # the decrease that the gradient predicts for it
    damping: Array
    haste: Array
    gram: Float[Array, "n n"]  # the last weighted Gram matrix, over its mean weight


def newton(
    problem: Problem,
    start: Point,
    *,
    max_steps: int = 80,
    tol: Any = None,
    give_up: Callable[[Coordinates], Array] | None = None,
    thrifty: bool = False,
) -> Outcome:
    """`give_up(θ)` ends a run early. `thrifty` keeps a Gram matrix for as long as it serves."""
    shape, design, weight = problem.shape, problem.design, problem.weight
    dtype, n = weight.dtype, design.shape[1]
    eps, options = epsilon(dtype), Options(max_steps=max_steps)

    def step(state: State) -> State:
        point = jax.tree.map(jnp.add, state.point, state.change)
        r = problem.residual(point.beta)
        value, *in_theta = taylor(lambda t: problem.loss(r, t) + problem.shape_cost(t), point.theta)
        noise = 16 * eps * (abs(value) + (shape.size > 0))
        fell = value <= state.objective - 1e-4 * state.gain + noise
        return jax.lax.cond(
            fell, lambda: accept(state, point, r, value, *in_theta), lambda: retreat(state, value)
        )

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
        slope_at = lambda t: derivative(shape.penalty(t)._value)
        slope, bend = jax.jvp(slope_at(point.theta), (r,), (jnp.ones_like(r),))
        rows = [slope] + [
            jax.jvp(lambda t: slope_at(t)(r), (point.theta,), (e,))[1]
            for e in np.eye(shape.size, dtype=dtype)
        ]
        pulls = jnp.stack([design.rmv(weight * row) for row in rows], axis=1)
        size = score_size(problem, point.beta, slope, bend, options._tolerance(dtype))
        optimality = jnp.maximum(
            jnp.max(abs(pulls[:, 0])) / size, shape_residual(shape, point.theta, gradient)
        )

        # Damping moves each row's curvature towards ρ′(r)/r: at 1, this is reweighted least squares.
        damping = jnp.minimum(state.damping / 4, optimality)
        secant = abs(slope) / (abs(r) + eps)
        bend += damping * jnp.maximum(secant - bend, 0)
        level = abs(problem.mean(bend)) + 1e-30
        stale = (optimality > 0.2 * state.optimality) & (optimality < 0.03) if thrifty else True
        gram, lower = _factored(problem, bend / level, state.gram, stale)
        follow = solve_factored(lower, pulls) / level
        dbeta, dtheta, haste = follow[:, 0], state.change.theta, state.haste
        if shape.size:
            reduced = pulls[:, 1:].T @ follow
            # Newton's steps towards a limit shrink the gradient by only e each. A step that failed
            # leaves the haste below 1, for good.
            creeping = (optimality < 1e-3) & (
                optimality > 0.5 ** (1 + 2 * haste) * state.optimality
            )
            haste = jnp.where(haste < 1, haste, jnp.where(creeping, jnp.minimum(2 * haste, 4), 1))
            move = shape_step(
                shape,
                point.theta,
                gradient - reduced[:, 0],
                hessian - reduced[:, 1:],
                1.0,
                jnp.maximum(haste, 1),
            )
            dtheta, dbeta = move.change, dbeta + follow[:, 1:] @ move.change
            optimality = jnp.maximum(optimality, saddle_residual(move.curvature))
        status = state.status
        if give_up is not None:
            status = jnp.where(give_up(point.theta), Status.STALLED, status).astype("int32")
        gain = jnp.maximum(pulls[:, 0] @ dbeta - gradient @ dtheta, 0)
        return State(
            point, value, optimality, status, Point(dbeta, dtheta), gain, damping, haste, gram
        )

    one = jnp.ones((), dtype)
    still = jax.tree.map(jnp.zeros_like, start)
    state = State(
        start, np.inf * one, np.inf * one, problem.status, still, 0 * one, 0.1 * one, one,
        jnp.eye(n, dtype=dtype),
    )  # fmt: skip
    state, run = iterate(step, state, options, tol=tol, primed=False)
    beta, theta = state.point
    slope = derivative(shape.penalty(theta)._value)(problem.residual(beta))
    return Outcome(beta, theta, slope, state.objective, state.optimality, run)


def _factored(problem: Problem, bend: Array, gram: Array, stale: Any) -> tuple[Array, Array]:
    """The Gram matrix under the curvatures `bend`, renewed if `stale`, and its Cholesky factor."""

    def renewed(bend: Array) -> Array:
        return problem.design.gram(problem.weight * bend)

    def factored(gram: Array) -> tuple[Array, Array]:
        return gram, factor(with_diagonal(gram, 16 * len(gram) * epsilon(gram.dtype)))

    gram, lower = factored(
        renewed(bend) if stale is True else jax.lax.cond(stale, renewed, lambda _: gram, bend)
    )
    if problem.shape.template._is_plq():
        return gram, lower
    convexified = lambda: factored(renewed(abs(bend)))
    return jax.lax.cond(jnp.isnan(lower[-1, -1]), convexified, lambda: (gram, lower))
