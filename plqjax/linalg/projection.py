"""Projection on a polyhedron of a few faces, by a primal active-set method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.precision import epsilon
from ..runtime.control import Flag, repeat
from .cholesky import factor, solve_factored, with_diagonal

_ROUNDINGS = 4  # keep active faces that depend on each other from making the system singular
_CHANGES_PER_FACE = 3  # a bound on cycling


class _ActiveFaces(NamedTuple):
    point: Float[Array, " p"]
    active: Bool[Array, " q"]
    changes: Array
    going: Flag


@jax.jit
def project(
    target: Float[Array, " p"], S: Float[Array, "q p"], room: Float[Array, " q"]
) -> tuple[Float[Array, " p"], Flag]:
    """The nearest d to `target` with S d ≤ room, and whether it is on a face. Needs room ≥ 0."""
    faces = len(room)
    if not faces:
        return target, jnp.array(False)
    inverse_length = jax.lax.rsqrt(jnp.sum(S * S, axis=1))
    S, room = S * inverse_length[:, None], room * inverse_length
    along = lambda d: jnp.sum(S * d[None], axis=1)
    excess = along(target) - room

    def improve(last: _ActiveFaces) -> _ActiveFaces:
        d, active = last.point, last.active
        overlap = jnp.where(
            active[:, None] & active[None], jnp.sum(S[:, None] * S[None], axis=2), 0
        )
        diagonal = (~active).astype(d.dtype) + _ROUNDINGS * epsilon(d.dtype)
        lower = factor(with_diagonal(overlap, diagonal))
        multipliers = solve_factored(lower, jnp.where(active, excess, 0))
        move = target - jnp.sum(multipliers[:, None] * S, axis=0) - d
        rate = along(move)
        towards = ~active & (rate > 0)
        reach = jnp.where(
            towards, jnp.maximum(room - along(d), 0) / jnp.where(towards, rate, 1), np.inf
        )
        blocked = reach.min() < 1
        # The face that blocks the move joins. If none does, one with a negative multiplier leaves.
        urge = jnp.where(blocked, reach - 1, multipliers)
        flip = (jnp.arange(faces) == jnp.argmin(urge)) & (urge < 0)
        going = flip.any() & (last.changes < _CHANGES_PER_FACE * faces)
        return _ActiveFaces(
            d + jnp.minimum(reach.min(), 1) * move, active ^ flip, last.changes + 1, going
        )

    crosses = jnp.any(excess > 0)
    start = _ActiveFaces(
        jnp.where(crosses, 0, target), jnp.zeros(faces, bool), jnp.int32(1), crosses
    )
    found = repeat(improve, start)
    return found.point, found.active.any()
