"""The active-set step: once signs and tails are known, the optimality conditions are linear."""

import jax
import jax.numpy as jnp

from ...core.precision import TINY, epsilon
from ...linalg.saddle import saddle_solver
from ...model.lasso import Lasso, Rows
from ...model.task import Vector
from .conditions import Candidate

# The system may be singular, so it gets proximal terms, whose product is this power of epsilon.
# Iterative refinement then removes their effect, and picks the solution nearest to the start.
_PROXIMAL_POWER, _REFINEMENTS = 0.65, 5
_ROUNDINGS = 4  # a coefficient that is no larger beside the largest is 0


def face_step(lasso: Lasso, x: Vector, u: Rows) -> Candidate:
    """The stationary point at which x keeps its zeros and signs, and u the ends that it is on."""
    A, eps, sign = lasso.design, epsilon(x.dtype), jnp.sign(x)
    moving, inside = (x != 0) | (lasso.l1 == 0), (lasso.low < u) & (u < lasso.high)
    usual = jnp.linalg.norm(lasso.slope(lasso.root)) + TINY  # at residuals of order 1
    slopes = jnp.where(lasso.M > 0, usual, jnp.linalg.norm(u) + eps * usual)
    proximal = eps**_PROXIMAL_POWER
    compliance = jnp.maximum(lasso.M, proximal**0.5 * (1 + jnp.linalg.norm(x)) / slopes)
    stiffness = jnp.maximum(lasso.l2, proximal / compliance)
    solve = saddle_solver(
        A, jnp.where(moving, 1 / stiffness, 0), jnp.where(inside, 1 / compliance, 0)
    )

    def refine(_: int, point: tuple[Vector, Rows]) -> tuple[Vector, Rows]:
        x, u = point
        dx, du = solve(A.rmv(u) - lasso.l2 * x - lasso.l1 * sign, lasso.y - A.mv(x) - lasso.M * u)
        return x + dx, u + du

    x, u = jax.lax.fori_loop(0, _REFINEMENTS, refine, (x, u))
    crossed = (lasso.l1 > 0) & (x * sign <= _ROUNDINGS * eps * jnp.max(abs(x)))
    return Candidate.of(lasso, jnp.where(crossed, 0, x), jnp.clip(u, lasso.low, lasso.high))
