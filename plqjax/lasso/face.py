"""The active-set step: once signs and tails are known, the optimality conditions are linear."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.precision import TINY, ByRow, Scalar, epsilon
from ..linalg.saddle import saddle_solver
from ..problem.task import Vector
from ..runtime.control import Flag, repeat
from .conditions import Candidate
from .objective import Lasso

# The system may be singular, so it gets proximal terms, whose product is this power of epsilon.
# Iterative refinement then removes their effect, and picks the solution nearest to the start.
_PROXIMAL_POWER = 0.65
# It goes on while each move is less than this share of the one before.
_GAIN, _LEAST_REFINEMENTS, _MOST_REFINEMENTS = 0.8, 3, 40
_ROUNDINGS = 4  # a coefficient that is no larger beside the largest is 0


class _Refinement(NamedTuple):
    x: Vector
    u: ByRow
    move: Scalar  # the last, relatively
    number: Array
    going: Flag


def face_step(lasso: Lasso, x: Vector, u: ByRow) -> Candidate:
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

    def refine(last: _Refinement) -> _Refinement:
        x, u = last.x, last.u
        dx, du = solve(A.rmv(u) - lasso.l2 * x - lasso.l1 * sign, lasso.y - A.mv(x) - lasso.M * u)
        x, u = x + dx, u + du
        move = jnp.sqrt((dx @ dx) / (x @ x + TINY) + (du @ du) / (u @ u + TINY))
        gaining = (move < _GAIN * last.move) | (last.number < _LEAST_REFINEMENTS)
        going = gaining & (move > _ROUNDINGS * eps) & (last.number < _MOST_REFINEMENTS)
        return _Refinement(x, u, move, last.number + 1, going)

    x, u, *_ = repeat(refine, _Refinement(x, u, np.inf * usual, jnp.int32(1), jnp.array(True)))
    crossed = (lasso.l1 > 0) & (x * sign <= _ROUNDINGS * eps * jnp.max(abs(x)))
    return Candidate.of(lasso, jnp.where(crossed, 0, x), jnp.clip(u, lasso.low, lasso.high))
