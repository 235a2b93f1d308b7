"""Fixed Gauss–Legendre panels for ∫exp(−ρ), laid out from the knots of ρ.

Every knot sends a ray each way, which ends halfway to the next knot or where the density has died
out. On a ray z = knot + width·sinh(s), where `width` is the distance over which ρ changes by 1, so
one rule serves Gaussian, exponential and polynomial decay. A ray is three panels in s.

Only the panel end that sits on a knot moves with the parameters. Autodiff then yields the boundary
terms that differentiating under the integral misses, with errors in proportion to the density at
that knot rather than to the whole mass.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ..precision import epsilon

NODES = 32
_NEGLIGIBLE = 42.0  # a ray ends once the mass beyond it is below exp(-42)
_INTEGRABLE = 8.0  # a tail that has not fallen this far at the longest reach has no finite mass


class Panels(NamedTuple):
    """Intervals lower ≤ s ≤ upper of the maps z = centre + width·sinh(s), ordered by z."""

    centre: Float[Array, "*panels"]
    width: Float[Array, "*panels"]
    lower: Float[Array, "*panels"]
    upper: Float[Array, "*panels"]

    def point(self, s: Array) -> Array:
        return self.centre + self.width * _sinh_cosh(s)[0]

    def stretch(self, s: Array) -> Array:
        """dz/ds."""
        return self.width * _sinh_cosh(s)[1]

    def rule(self, count: int = NODES) -> tuple[Float[Array, "count *panels"], Array]:
        """Nodes and weights."""
        shape = (count,) + (1,) * self.lower.ndim
        x, w = (a.reshape(shape).astype(self.lower.dtype) for a in unit_rule(count))
        length = self.upper - self.lower
        s = self.lower[None] + length[None] * x
        return self._lifted().point(s), self._lifted().stretch(s) * length[None] * w

    def _lifted(self) -> "Panels":
        return Panels(*(a[None] for a in self))


def _sinh_cosh(s: Array) -> tuple[Array, Array]:
    sign = jnp.where(s < 0, -1, 1).astype(s.dtype)
    grown = jnp.expm1(sign * s)
    inverse = 1 / (grown + 1)
    return sign * grown * (1 + inverse) / 2, (grown + 1 + inverse) / 2


@cache
def unit_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes and weights on [0, 1]."""
    x, w = np.polynomial.legendre.leggauss(count)
    return (x + 1) / 2, w / 2


def _distances(dtype: DTypeLike) -> np.ndarray:
    if epsilon(dtype) > 1e-10:
        return (2.0 ** np.arange(-30, 41)).astype(dtype)
    return 2.0 ** np.concatenate([np.arange(-50, 64), np.geomspace(64, 330, 14)])


def lay_out(
    rho: Callable[[Array], Array], knots: Float[Array, "knots"]
) -> tuple[Panels, Bool[Array, ""]]:
    """Panels for exp(−rho), and whether it is integrable.

    `knots` is sorted and includes the minimum. `rho` must carry no derivatives.
    """
    dtype = knots.dtype
    fixed = stop_gradient(knots)
    side = np.tile(np.array([-1, 1], dtype), (len(knots), 1))
    centre = jnp.broadcast_to(fixed[:, None], side.shape)
    half = jnp.pad(jnp.diff(knots) / 2, 1, constant_values=np.inf)
    half = jnp.stack([half[:-1], half[1:]], axis=1)
    room = stop_gradient(half)

    distance = _distances(dtype)[:, None, None]
    rise = rho(centre[None] + side[None] * distance) - rho(centre)[None]
    first = lambda found: jnp.min(jnp.where(found, distance, distance[-1]), axis=0)
    width = first(abs(rise) >= 1)
    decay = rise - jnp.maximum(np.log(distance) - jnp.log(width)[None], 0)
    integrable = jnp.all((decay[-1] > _INTEGRABLE) | (room < np.inf))
    # Knots that coincide leave no fixed point between them, so there the whole ray moves.
    crowded = room <= 64 * epsilon(dtype) * abs(centre)
    width = jnp.where(crowded, width, jnp.minimum(width, room))
    span = jnp.arcsinh(jnp.minimum(first(decay >= _NEGLIGIBLE), room) / width)

    motion = side * (knots - fixed)[:, None] / width
    cuts = jnp.stack([jnp.minimum(span / 4, 2), jnp.minimum(span / 2, 10), span], axis=-1)
    midpoint = motion + jnp.where(crowded, half, 0) / width
    cuts = jnp.where(crowded[..., None], midpoint[..., None], cuts)
    # `motion` is 0 in value; the cubic term makes it asinh(motion) to fourth order.
    ends = jnp.concatenate([(motion - motion**3 / 6)[..., None], cuts], axis=-1)
    ends = jnp.stack([-ends[:, 0, ::-1], ends[:, 1]], axis=1)
    spread = lambda a: jnp.repeat(a.ravel(), 3)
    panels = Panels(spread(centre), spread(width), ends[..., :-1].ravel(), ends[..., 1:].ravel())
    return panels, integrable
