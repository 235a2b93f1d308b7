"""Fixed Gauss–Legendre panels for ∫exp(−ρ), laid out from the knots of ρ.

The line is cut at the knots and halfway between them, and ends where the density has died out. On
each segment z = knot + width·sinh(s), where `width` is the distance over which ρ changes by 1, so
one rule serves Gaussian, exponential and polynomial decay. A segment is three panels in s.

Only the panel end that sits on a knot moves with the parameters. Autodiff then yields the boundary
terms that differentiating under the integral misses, with errors in proportion to the density at
that knot rather than to the whole mass.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ..core.precision import epsilon, is_double
from ..linalg.rows import fused
from ..runtime.control import Flag, together

NODES = 32
_NEGLIGIBLE = 42.0  # a segment ends once the mass beyond it is below exp(-42)
_INTEGRABLE = 8.0  # a tail that has not fallen this far at the longest reach has no finite mass
# A segment's panels end at s = min(span·share, cap), counted outwards from its knot.
_SHARES, _CAPS = (0, 0.25, 0.5, 1), (0, 2, 10, np.inf)
PANELS = len(_SHARES) - 1  # in a segment
_COINCIDENT = 64  # knots that are within this many roundings of each other
_NO_LENGTH = 1e3  # a panel that is at most this many roundings long
_LARGE = 1e9  # past this, 1 + x² is x² to rounding, and x² may overflow

Rule = tuple[Float[Array, "panels nodes"], Float[Array, "panels nodes"]]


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
    """Panels that do not depend on the parameters. The methods that take `knots` make them."""

    fixed: Panels
    coincident: Bool[Array, " segments"]
    integrable: Flag

    def rule(self) -> Rule:
        """Nodes and weights."""
        panels = Panels(*(a[:, None] for a in self.fixed))
        x, w = (a[None].astype(panels.lower.dtype) for a in unit_rule(NODES))
        length = panels.upper - panels.lower
        s = panels.lower + length * x
        return jax.lax.optimization_barrier((panels.point(s), panels.stretch(s) * length * w))

    def moving_rule(self, knots: Float[Array, " knots"]) -> Rule:
        """The same, stretched in proportion to follow the ends."""
        z, weight = self.rule()
        x, w = (a[None].astype(z.dtype) for a in unit_rule(NODES))
        start = self.fixed.point(self.fixed.lower)[:, None]
        span = jnp.sum(weight, axis=1, keepdims=True)
        some = span > _NO_LENGTH * epsilon(z.dtype) * abs(start)
        inverse = 1 / jnp.where(some, span, 1)
        along = jnp.where(some, (z - start) * inverse, x)
        share = jnp.where(some, weight * inverse, w)
        low, high = (shift[:, None] for shift in self._shifts(knots))
        return z + low + along * (high - low), weight + share * (high - low)

    def moving_panels(self, knots: Float[Array, " knots"]) -> Panels:
        centre, width, *ends = self.fixed

        def shifted(s: Array, shift: Array) -> Array:
            moved = jnp.arcsinh(_sinh_cosh(s)[0] + shift / width)
            return s + (moved - stop_gradient(moved))

        return Panels(centre, width, *map(shifted, ends, self._shifts(knots)))

    def _shifts(self, knots: Array) -> list[Float[Array, " panels"]]:
        """The shifts in z of the panels' two ends. They are 0, but carry the derivatives."""
        moves = knots - stop_gradient(knots)
        own = jnp.repeat(moves, 2)[:, None]
        # Knots that coincide leave no fixed point between them, so there the whole segment moves.
        middle = jnp.pad(jnp.repeat((moves[1:] + moves[:-1]) / 2, 2), 1)
        ends = jnp.where(
            _outward(len(knots)) == 0, own, jnp.where(self.coincident, middle, 0)[:, None]
        )
        return [ends[:, :-1].ravel(), ends[:, 1:].ravel()]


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
    """Where to probe ρ: every power of 2 that matters, and in float64 a few for very slow tails."""
    if not is_double(dtype):
        return (2.0 ** np.arange(-30, 41)).astype(dtype)
    return 2.0 ** np.concatenate([np.arange(-50, 64), np.geomspace(64, 330, 14)])


def _outward(knots: int) -> np.ndarray:
    """The number of each segment's panel ends, from its knot: leftward and rightward in turn."""
    ends = np.arange(len(_SHARES))
    return np.tile([ends[::-1], ends], (knots, 1))


def lay_out(rho: Callable[[Array], Array], knots: Float[Array, " knots"]) -> Layout:
    """Panels for exp(−rho). `knots` is sorted and includes the minimum. Both are held fixed."""
    dtype, knots = knots.dtype, jax.lax.optimization_barrier(knots)
    side, centre = np.tile(np.array([-1, 1], dtype), len(knots)), jnp.repeat(knots, 2)
    room = jnp.pad(jnp.repeat(abs(knots[1:] - knots[:-1]) / 2, 2), 1, constant_values=np.inf)

    distance = _distances(dtype)[:, None]
    log_distance = np.log(distance)
    rise = rho(centre[None] + side[None] * distance) - rho(centre[None])
    first = lambda found, values: -jnp.where(found, values, values[-1:])
    risen = abs(rise) >= 1
    width, log_width = (
        -x for x in fused(maxima=[first(risen, distance), first(risen, log_distance)])
    )
    decay = rise - jnp.maximum(log_distance - log_width[None], 0)
    furthest = jnp.where(distance == distance[-1], decay, -np.inf)
    end, last_decay = fused(maxima=[first(decay >= _NEGLIGIBLE, distance), furthest])
    integrable = (last_decay[0] > _INTEGRABLE) & (last_decay[-1] > _INTEGRABLE)

    coincident = room <= _COINCIDENT * epsilon(dtype) * abs(centre)
    width = jnp.where(coincident, width, jnp.minimum(width, room))
    x = jnp.minimum(-end, room) / width
    span = jnp.log(x + jnp.maximum(jnp.sqrt(jnp.minimum(x, _LARGE) ** 2 + 1), x))
    width, span = together(width, jnp.where(coincident, x, span))
    share, cap = (np.array(table, dtype)[_outward(len(knots))] for table in (_SHARES, _CAPS))
    ends = side[:, None] * jnp.minimum(span[:, None] * share, cap)
    each = lambda x: jnp.repeat(x, PANELS)
    panels = Panels(each(centre), each(width), ends[:, :-1].ravel(), ends[:, 1:].ravel())
    return Layout(panels, coincident, integrable)
