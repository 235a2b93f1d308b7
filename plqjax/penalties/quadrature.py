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


class Layout(NamedTuple):
    """Panels, and the shifts in z of their two ends. Those are 0, but carry all the derivatives."""

    fixed: Panels
    shifts: tuple[Float[Array, " panels"], Float[Array, " panels"]]
    integrable: Bool[Array, ""]

    def rule(self) -> tuple[Float[Array, "panels nodes"], Float[Array, "panels nodes"]]:
        """Nodes and weights, stretched in proportion to follow the ends."""
        panels = Panels(*(a[:, None] for a in self.fixed))
        x, w = (a[None].astype(panels.lower.dtype) for a in unit_rule(NODES))
        length = panels.upper - panels.lower
        s = panels.lower + length * x
        z, weight = panels.point(s), panels.stretch(s) * length * w
        start, span = panels.point(panels.lower), jnp.sum(weight, axis=1, keepdims=True)
        # A panel of no length is given the plain rule.
        some = span > 1e3 * epsilon(z.dtype) * abs(start)
        inverse = 1 / jnp.where(some, span, 1)
        along, share = (
            jnp.where(some, (z - start) * inverse, x),
            jnp.where(some, weight * inverse, w),
        )
        low, high = (shift[:, None] for shift in self.shifts)
        return z + low + along * (high - low), weight + share * (high - low)

    def panels(self) -> Panels:
        """The panels, with ends that move."""
        centre, width, *ends = self.fixed

        def shifted(s: Array, shift: Array) -> Array:
            moved = jnp.arcsinh(_sinh_cosh(s)[0] + shift / width)
            return s + (moved - stop_gradient(moved))

        return Panels(centre, width, *map(shifted, ends, self.shifts))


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


def lay_out(rho: Callable[[Array], Array], knots: Float[Array, " knots"]) -> Layout:
    """Panels for exp(−rho). `knots` is sorted and includes the minimum; `rho` is held fixed."""
    dtype, count = knots.dtype, len(knots)
    fixed = stop_gradient(knots)
    # Rays come in pairs, leftward and rightward. `owner` and `facing` pick each one's two knots.
    side = np.tile(np.array([-1, 1], dtype), count)
    owner = np.repeat(np.arange(count), 2)
    facing = owner + side.astype(int)
    tail = (facing < 0) | (facing == count)
    facing = np.clip(facing, 0, count - 1)
    # Picking by a product keeps XLA from recomputing the knots for every entry picked.
    pick = lambda index, values: jnp.matmul(
        np.eye(count, dtype=dtype)[index], values, precision="highest"
    )
    centre, other = pick(np.stack([owner, facing]), fixed)
    room = jnp.where(tail, np.inf, abs(other - centre) / 2)

    distance = _distances(dtype)[:, None]
    rise = rho(centre[None] + side[None] * distance) - rho(centre)[None]
    first = lambda found: jnp.min(jnp.where(found, distance, distance[-1]), axis=0)
    width = first(abs(rise) >= 1)
    decay = rise - jnp.maximum(np.log(distance) - jnp.log(width)[None], 0)
    integrable = (decay[-1, 0] > _INTEGRABLE) & (decay[-1, -1] > _INTEGRABLE)
    crowded = room <= 64 * epsilon(dtype) * abs(centre)
    width = jnp.where(crowded, width, jnp.minimum(width, room))
    span = jnp.arcsinh(jnp.minimum(first(decay >= _NEGLIGIBLE), room) / width)

    # A ray's ends lie at s = min(span·share, cap), counted outwards: a leftward ray's are reversed.
    outward = np.where(side[:, None] > 0, np.arange(4), np.arange(3, -1, -1))
    share, cap = np.array([0, 0.25, 0.5, 1], dtype), np.array([0, 2, 10, np.inf], dtype)
    ray = np.repeat(np.arange(2 * count), 3)
    own, theirs = pick(np.stack([owner[ray], facing[ray]]), knots - fixed)
    # Knots that coincide leave no fixed point between them, so there the whole ray moves.
    middle = jnp.where(jnp.repeat(crowded, 3), (own + theirs) / 2, 0)

    def end(index: np.ndarray) -> tuple[Array, Array]:
        s = side[ray] * jnp.minimum(jnp.repeat(span, 3) * share[index], cap[index])
        return s, jnp.where(index == 0, own, middle)

    (lower, low), (upper, high) = end(outward[:, :-1].ravel()), end(outward[:, 1:].ravel())
    return Layout(
        Panels(jnp.repeat(centre, 3), jnp.repeat(width, 3), lower, upper), (low, high), integrable
    )
