"""Newton steps on a face: the coefficients that are on no bound and no kink.

Restricted columns cannot be whitened, so if they are nearly dependent, gradient steps find which
coefficients are pinned but cannot settle the others. A few of these steps, now and then, do.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...core.precision import Scalar, root_epsilon
from ...linalg.cholesky import factor, with_diagonal
from ...linalg.design import Dense
from ...penalties import Penalty, ops
from ...problem.task import Vector
from ...runtime.control import Flag, select
from ..line_search import backtrack
from ..optimality import Moments
from .preconditioner import Preconditioner
from .proximal_gradient import Position, ProximalGradient

_MOST_FACES = 8
_RETRY, _MOST_TRIALS = 0.25, 12
_DAMPING = 0.01  # times the optimality residual, and at most


def period(n: int) -> int:
    """The number of gradient steps that costs about as much as one call of `settle`."""
    return 40 + n // 2


def settle(method: ProximalGradient, start: Position, penalty: Penalty, wanted: Flag) -> Position:
    """Take Newton steps, if `wanted`, for as long as each ends by pinning one more coefficient."""
    space, limits = method.preconditioner, method.preconditioner.problem.restrictions
    stops = jnp.stack(
        [jnp.full_like(start.x, stop) for stop in [start.x + np.inf, *limits.stops()]]
    )

    def advance(carry: tuple[Position, Flag, Array]) -> tuple[Position, Flag, Array]:
        at, _, count = carry
        change = _direction(space, at, penalty, jnp.any(stops == at.x[None], axis=0))
        reach = (stops - at.x[None]) / change[None]
        reach = jnp.where(reach > 0, reach, np.inf)
        stop = jnp.take_along_axis(stops, jnp.argmin(reach, axis=0)[None], axis=0)[0]
        reach = jnp.min(reach, axis=0)

        def trial(share: Scalar) -> tuple[Position, Scalar, float]:
            length = jnp.minimum(jnp.min(reach), 1) * share
            x = limits.clip(jnp.where(reach <= length, stop, at.x + length * change))
            found = method.measure(x, space.problem.residual(space.beta(x)), penalty)
            # A change within rounding counts as a fall only if the step gains something else.
            gains = (found.optimality < at.optimality) | jnp.any(reach <= length)
            return found, found.value - at.value + jnp.where(gains, -at.rounding, at.rounding), 0.0

        found, share = backtrack(
            trial, at.x.dtype, 0.0, shortest_retry=_RETRY, most_trials=_MOST_TRIALS
        )
        return select(share > 0, found, at), (share == 1) & (jnp.min(reach) < 1), count + 1

    going = lambda carry: carry[1] & (carry[2] < _MOST_FACES)
    return jax.lax.while_loop(going, advance, (start, wanted, jnp.int32(0)))[0]


def _direction(space: Preconditioner, at: Position, penalty: Penalty, pinned: Array) -> Vector:
    """The Hessian in z is factored by QR: forming it would square the columns' condition number."""
    problem, regularizer = space.problem, space.problem.restrictions.regularizer
    assert isinstance(space.mixing, Dense)
    slope, curvature = ops.slope_and_curvature(penalty, at.r)
    curvature = jnp.maximum(curvature, 0)
    moments = Moments(*map(problem.mean, Moments.rows(at.r, slope, curvature)))
    share = jnp.clip(_DAMPING * at.optimality, root_epsilon(slope.dtype), _DAMPING)
    damping = share * (moments.reweighted + moments.steepness)
    lower = factor(with_diagonal(problem.design.gram(problem.weight * curvature), damping))

    own = jnp.zeros_like(at.x)
    if regularizer is not None:
        own = jnp.maximum(ops.slope_and_curvature(regularizer, at.x)[1], 0) / problem.total_weight
    rows = jnp.where(pinned[None], 0, (space.mixing.columns @ lower).T)
    diagonal = jnp.diag(jnp.where(pinned, 1, jnp.sqrt(own) / space.stretch))
    upper = jnp.linalg.qr(jnp.concatenate([rows, diagonal]), mode="r")
    change = jax.scipy.linalg.cho_solve((upper, False), jnp.where(pinned, 0, -at.excess))
    return jnp.where(pinned, 0, change / space.stretch)
