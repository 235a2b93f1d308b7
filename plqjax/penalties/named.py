"""What the named families are built from."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..status import Limit
from .base import Evidence, Penalty
from .domains import Interval

TAU = Interval(0.0, 1.0, guesses=(0.5, 0.3, 0.7, 0.1, 0.9))


def clipped(z: Array, low: Any, high: Any) -> Array:
    # Unlike jnp.clip, this has derivative 1, not 1/2, at the ends.
    return jnp.where(z < low, low, jnp.where(z > high, high, z))


def huber_loss(z: Array, low: Any, high: Any) -> Array:
    u = clipped(z, low, high)
    return u * (z - u / 2)


def first_limit(*cases: tuple[Any, Limit]) -> Int[Array, ""]:
    limit = jnp.int32(Limit.NONE)
    for holds, name in reversed(cases):
        limit = jnp.where(holds, jnp.int32(name), limit)
    return limit


def negligible(probability: Array, evidence: Evidence) -> Bool[Array, ""]:
    """Whether a region of the density expects no residual, or is as small as estimates get."""
    return (probability * evidence.rows < 0.05) | (probability < 2.5 * evidence.nearest**0.88)


class Centred(Penalty):
    """A family whose breakpoints come sorted, and whose minimum is at 0."""

    _coercive: ClassVar[bool] = True

    def _knots(self) -> Float[Array, " knots"]:
        points = list(self.breakpoints())
        if len(points) % 2 == 0:
            points.insert(len(points) // 2, 0.0)
        return jnp.array(points, self.scale.dtype)


class CheckLoss(Centred):
    """A family that is a multiple of the check loss, or tends to one as κ and the scale vanish.

    That part of it is a set of linear programs, which the default fit searches globally.
    """

    def _level(self) -> Any:
        """The check loss's τ, or None if it is estimated."""
        return getattr(self, "tau", 0.5)

    def _reaches_check_loss(self) -> bool:
        return True

    def _check_scale(self) -> Any:
        """The σ in check(r)/σ, or None if it is estimated."""
        return self.scale

    def _as_check_loss(self, tau: Array, sigma: Array) -> Penalty:
        """The member that is check(r)/σ at level τ, to within tolerance."""
        return self._replace(tau=tau, scale=sigma)
