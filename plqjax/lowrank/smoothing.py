"""Two smooth stand-ins for a penalty p.

`rounded` is the one to take Newton steps on, as its curvature tells of a kink from afar.

The Moreau envelope, the least of p(s) + (v − s)²/2γ over s, is the one to test optimality with: its
slope u at v is an exact subgradient of p at s = v − γu. Working with u, rather than with the prox
s, keeps its digits however small γ is.
"""

import itertools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.precision import TINY, Scalar
from ..penalties import Penalty, ops, prox

_BEYOND = 3  # the outer pieces are probed on the way to this many times the knots' reach
_NEAR_KNOTS = (-4, 4, 33)  # the z, from each knot, at which to look for the greatest curvature


def corners(penalty: Penalty) -> Float[Array, " corners"]:
    """The z at which the penalty may be sharp. For a smooth one that is its minimum, in a limit."""
    knots = ops.knots(penalty)
    return knots[jnp.argmin(penalty.rho(knots))][None] if ops.is_smooth(penalty) else knots


@jax.custom_jvp
def hypot(x: Array, width: Scalar) -> Array:
    """√(x² + width²), without overflow. Its derivatives in x all share one square root and one
    division, which autodiff's would not."""
    return jnp.where(x * x < 1 / TINY, jnp.sqrt(x * x + width * width), abs(x))


hypot.defjvps(lambda dx, length, x, _: dx * (x * ops.reciprocal(length)), None)


def _softly_clipped(penalty: Penalty, r: Array, width: Scalar) -> list[Array]:
    """r, clipped softly to each stretch between corners."""
    knots = list(corners(penalty) * penalty.scale)
    apart = [hypot(r - knot, width) for knot in knots]
    parts = [
        knots[0] + (r - knots[0] - apart[0]) / 2,
        knots[-1] + (r - knots[-1] + apart[-1]) / 2,
    ]
    for j, (low, high) in enumerate(itertools.pairwise(knots)):
        place = (2 * r - low - high) / (apart[j] + apart[j + 1])
        parts.append((low + high) / 2 + (high - low) / 2 * place)
    return parts


def rounded(penalty: Penalty, r: Array, width: Scalar) -> Array:
    """The penalty, up to a constant, with its corners rounded off over about `width`.

    p(r) is the sum of p at r clipped to each stretch between corners, and here the clipping is
    soft. That turns |r| into √(r² + width²), and leaves a quadratic as it is. It can put a
    hump in a loss that is not convex, so a smooth penalty that is not PLQ is left alone.
    """
    if ops.is_smooth(penalty) and not ops.is_plq(penalty):
        return ops.value(penalty, r)
    first, *others = (ops.value(penalty, x) for x in _softly_clipped(penalty, r, width))
    return sum(others, first)


def rounded_slope(penalty: Penalty, r: Array, width: Scalar) -> Array:
    """That of `rounded`. Looking up a PLQ penalty's pieces is far cheaper than autodiff."""
    if not ops.is_plq(penalty):
        return ops.derivative(lambda r: rounded(penalty, r, width))(r)
    knots, intercept, curvature = _pieces(penalty)

    def look_up(table: Array, x: Array) -> Array:
        found = table[0]
        for j, knot in enumerate(knots):
            found = jnp.where(x > knot, table[j + 1], found)
        return found

    parts, rates = jax.jvp(lambda r: _softly_clipped(penalty, r, width), (r,), (jnp.ones_like(r),))
    first, *others = (
        (look_up(intercept, x) + look_up(curvature, x) * x) * rate
        for x, rate in zip(parts, rates, strict=True)
    )
    return sum(others, first)


def slope_range(penalty: Penalty) -> tuple[Scalar, Scalar]:
    """Bounds on the penalty's slope, infinite where none is known."""
    endless = jnp.full_like(penalty.scale, jnp.inf)
    if not ops.is_plq(penalty):
        return -endless, endless
    _, intercept, curvature = _pieces(penalty)
    low = jnp.where(curvature[0] > 0, -endless, intercept[0])
    return low, jnp.where(curvature[-1] > 0, endless, intercept[-1])


def _pieces(penalty: Penalty) -> tuple[Float[Array, " knots"], Array, Array]:
    """The knots, and the line intercept + curvature·r that p′ follows between each two."""
    points = [jnp.asarray(point, penalty.scale.dtype) for point in penalty.breakpoints()]
    knots = jnp.sort(jnp.array(points, penalty.scale.dtype)) * penalty.scale
    reach = penalty.scale + jnp.max(abs(knots), initial=0)
    ends = jnp.concatenate([-_BEYOND * reach[None], knots, _BEYOND * reach[None]])
    probes = jax.lax.stop_gradient((ends[:-1] + ends[1:]) / 2)
    slope, curvature = ops.slope_and_curvature(penalty, probes)
    return knots, slope - curvature * probes, curvature


def stiffness(penalty: Penalty) -> Scalar:
    """The greatest curvature of a smooth penalty: the Lipschitz constant of its slope."""
    knots = ops.knots(penalty) * penalty.scale
    offsets = jnp.linspace(*_NEAR_KNOTS, dtype=knots.dtype) * penalty.scale
    probes = jnp.append(knots[:, None] + offsets[None], (knots[:-1] + knots[1:]) / 2)
    return jnp.max(abs(ops.slope_and_curvature(penalty, probes)[1]))


def envelope_slope(penalty: Penalty, v: Array, gamma: Scalar) -> Array:
    """The envelope's slope. A smooth penalty that is not PLQ is left as it is."""
    if not ops.is_plq(penalty):
        if ops.is_smooth(penalty):
            return ops.slope(penalty, v)
        return (v - prox.prox(penalty, v, gamma)) / gamma
    knots, intercept, curvature = _pieces(penalty)
    shrink = 1 / (1 + gamma * curvature)
    on_piece = lambda j: intercept[j] * shrink[j] + (curvature[j] * shrink[j]) * v
    u = on_piece(0)
    for j, knot in enumerate(knots):
        beyond = on_piece(j + 1)
        if not ops.is_smooth(penalty):
            at_kink = (v - knot) * (1 / gamma)
            beyond = jnp.where(at_kink < beyond, at_kink, beyond)
        u = jnp.where(v > knot + gamma * (intercept[j] + curvature[j] * knot), beyond, u)
    return u


def envelope(penalty: Penalty, v: Array, gamma: Scalar) -> Array:
    """The function whose slope is `envelope_slope`."""
    if ops.is_smooth(penalty) and not ops.is_plq(penalty):
        return ops.value(penalty, v)
    u = envelope_slope(penalty, v, gamma)
    return ops.value(penalty, v - gamma * u) + gamma / 2 * u * u


def onto_graph(penalty: Penalty, r: Array, u: Array, gamma: Scalar) -> tuple[Array, Array]:
    """(d, λ) near (0, u) such that λ is exactly a subgradient of the penalty at r + d."""
    if ops.is_smooth(penalty) and not ops.is_plq(penalty):
        # A Newton step towards the prox, whose search would cost hundreds of passes.
        here, curvature = ops.slope_and_curvature(penalty, r)
        move = gamma * (u - here) / (1 + gamma * abs(curvature))
        return move, ops.slope(penalty, r + move)
    dual = envelope_slope(penalty, r + gamma * u, gamma)
    return gamma * (u - dual), dual
