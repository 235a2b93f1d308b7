"""What the named families are built from."""

from typing import ClassVar

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .base import Penalty
from .domains import Interval

TAU = Interval(0.0, 1.0, guesses=(0.5, 0.3, 0.7, 0.1, 0.9))


def clipped(z: Array, low: ArrayLike, high: ArrayLike) -> Array:
    # Unlike jnp.clip, this has derivative 1, not 1/2, at the ends.
    return jnp.where(z < low, low, jnp.where(z > high, high, z))


def huber_loss(z: Array, low: ArrayLike, high: ArrayLike) -> Array:
    u = clipped(z, low, high)
    return u * (z - u / 2)


class Centred(Penalty):
    """A family whose breakpoints come sorted, and whose minimum is at 0."""

    _coercive: ClassVar[bool | None] = True

    def _knots(self) -> Float[Array, " knots"]:
        points = list(self.breakpoints())
        if len(points) % 2 == 0:
            points.insert(len(points) // 2, 0.0)
        return jnp.array(points, self.scale.dtype)
