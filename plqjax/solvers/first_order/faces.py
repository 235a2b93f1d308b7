"""Newton steps on a face: the coefficients that are on no bound and no kink.

Restricted columns cannot be whitened, so if they are nearly dependent, gradient steps find which
coefficients are pinned but cannot settle the others. A few of these steps, now and then, do.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...penalties.base import Penalty
from ...penalties.prox import derivative
from ...precision import epsilon
from ...problem.design import Dense, factor, matmul, with_diagonal
from ..driver import select
from ..smooth import Moments
from .coefficients import Coefficients, Position
from .frame import Frame, Vector

_MOST_FACES = 8
_MOST_TRIALS = 12


def period(n: int) -> int:
    """The number of gradient steps that costs about as much as one call of `settle`."""
    return 40 + n // 2


def settle(block: Coefficients, start: Position, penalty: Penalty, wanted: Array) -> Position:
    """Take Newton steps, if `wanted`, for as long as each ends by pinning one more coefficient."""
    frame = block.frame
    corners = _corners(frame)

    def advance(carry: tuple[Position, Array, Array]) -> tuple[Position, Array, Array]:
        at, _, count = carry
        change = _direction(frame, at, penalty, jnp.any(corners == at.x[None], axis=0))
        reach = (corners - at.x[None]) / change[None]
        reach = jnp.where(reach > 0, reach, np.inf)
        corner = jnp.take_along_axis(corners, jnp.argmin(reach, axis=0)[None], axis=0)[0]
        reach = jnp.min(reach, axis=0)

        def attempt(trial: tuple[Position, Array, Array]) -> tuple[Position, Array, Array]:
            length = jnp.minimum(jnp.min(reach), 1) * 0.25 ** trial[2].astype(at.x.dtype)
            x = jnp.where(reach <= length, corner, at.x + length * change)
            x = frame.problem.restrictions.clip(x)
            found = block.measure(x, frame.problem.residual(frame.beta(x)), penalty)
            level = (found.value <= at.value + at.noise) & (
                (found.optimality < at.optimality) | jnp.any(reach <= length)
            )
            return found, level | (found.value < at.value - at.noise), trial[2] + 1

        trying = lambda trial: ~trial[1] & (trial[2] < _MOST_TRIALS)
        found, fine, trials = jax.lax.while_loop(
            trying, attempt, (at, jnp.array(False), jnp.int32(0))
        )
        return select(fine, found, at), fine & (trials == 1) & (jnp.min(reach) < 1), count + 1

    going = lambda carry: carry[1] & (carry[2] < _MOST_FACES)
    return jax.lax.while_loop(going, advance, (start, wanted, jnp.int32(0)))[0]


def _corners(frame: Frame) -> Float[Array, "corners n"]:
    """Each coefficient's bounds and kinks, padded with infinity."""
    limits = frame.problem.restrictions
    points = [np.inf, *(limits.bounds or ())]
    for term in limits.regularizer._terms() if limits.regularizer is not None else ():
        for point in () if term.penalty._is_smooth() else term.penalty.breakpoints():
            kink = (point * term.penalty.scale - term.shift) / term.gain
            points.append(jnp.where(term.strength > 0, kink, np.inf))
    return jnp.stack([jnp.full_like(frame.offset, point) for point in points])


def _direction(frame: Frame, at: Position, penalty: Penalty, pinned: Array) -> Vector:
    """The Hessian in z is factored by QR: forming it would square the columns' condition number."""
    problem, regularizer = frame.problem, frame.problem.restrictions.regularizer
    assert isinstance(frame.mixing, Dense)
    slope = derivative(penalty._value)
    bend = jnp.maximum(derivative(slope)(at.r), 0)
    level = Moments.of(problem.weight, at.r, slope(at.r), bend).reweighted + problem.mean(bend)
    damping = level * jnp.clip(0.01 * at.optimality, epsilon(bend.dtype) ** 0.5, 0.01)
    lower = factor(with_diagonal(problem.design.gram(problem.weight * bend), damping))

    own = jnp.zeros_like(at.x)
    if regularizer is not None:
        own = jnp.maximum(derivative(derivative(regularizer._value))(at.x), 0) / problem.count
    rows = jnp.where(pinned[None], 0, matmul(frame.mixing.columns, lower).T)
    diagonal = jnp.diag(jnp.where(pinned, 1, jnp.sqrt(own) / frame.stretch))
    upper = jnp.linalg.qr(jnp.concatenate([rows, diagonal]), mode="r")
    change = jax.scipy.linalg.cho_solve((upper, False), jnp.where(pinned, 0, -at.excess))
    return jnp.where(pinned, 0, change / frame.stretch)
