"""The curve between and beyond its knots.

Under a roughness of order k, it is the polynomial through the k knots on each side. So beyond an
end it goes on with degree k − 1, as a natural spline does.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..core.precision import ByRow
from ..linalg.banded import Banded
from ..penalties import ops
from ..runtime.stages import stage
from .bands import Information, precision
from .knots import ByKnot, Knots

ByPoint = Float[Array, " points"]


class _Window(NamedTuple):
    """The knots round each point, by their distances past the first of them."""

    after: Int[Array, " points"]  # the next knot
    first: Int[Array, " points"]
    nodes: list[ByPoint]
    used: list[Array]
    point: ByPoint


def _window(knots: Knots, order: int, x: ByPoint) -> _Window:
    u, last = x / knots.spacing, knots.distinct - 1
    if knots.positions is None:
        after = jnp.floor(jnp.clip(u + 1, 0, last + 1)).astype("int32")
    else:
        after = jnp.minimum(jnp.searchsorted(knots.positions, u, "right").astype("int32"), last + 1)
    first = jnp.maximum(after - order, 0)
    nodes = [jnp.zeros_like(u)]
    for k in range(2 * order - 1):
        nodes.append(
            nodes[-1] + (1 if knots.gaps is None else knots.gaps.at[first + k].get(mode="clip"))
        )
    used = [first + k <= jnp.minimum(after + order - 1, last) for k in range(2 * order)]
    start = first.astype(u.dtype) if knots.positions is None else knots.positions[first]
    return _Window(after, first, nodes, used, u - start)


def _interpolation(
    knots: Knots, order: int, x: ByPoint, columns: int, derivative: int = 0
) -> Banded:
    """The design that takes the values at the knots to the curve, or a derivative, at x."""
    window = _window(knots, order, x)
    pairs = list(zip(window.nodes, window.used, strict=True))

    def lagrange(point: ByPoint) -> Array:
        basis = []
        for node, used in pairs:
            others = (
                jnp.where(on, (point - at) / (node - at), 1) for at, on in pairs if at is not node
            )
            basis.append(jnp.where(used, math.prod(others), 0))
        return jnp.stack(basis)

    for _ in range(derivative):
        lagrange = ops.derivative(lagrange)  # type: ignore[assignment]
    return Banded(list(lagrange(window.point) / knots.spacing**derivative), columns, window.first)


@stage
def curve(knots: Knots, order: int, x: ByPoint, values: ByKnot, derivative: int) -> ByPoint:
    return _interpolation(knots, order, x, len(values), derivative).mv(values)


@stage
def variances(knots: Knots, order: int, x: ByPoint, weights: ByRow, known: Information) -> ByPoint:
    """Those of the interpolated values, plus the prior's own in straying from them."""
    n, window = knots.length(len(weights)), _window(knots, order, x)
    (of_values,) = precision(knots, order, weights, known).variances(
        [_interpolation(knots, order, x, n)]
    )

    after, last = window.after, knots.distinct - 1
    distance = lambda k: abs(window.point - jnp.choose(k - window.first, window.nodes, mode="clip"))
    left, right = distance(jnp.maximum(after - 1, 0)), distance(jnp.minimum(after, last))
    inside = (after > 0) & (after <= last)
    reach = jnp.where(inside, left * right / (left + right), left)
    rates = jnp.broadcast_to(1 / known.prior, (n,))
    # Past an end, a jump is as likely as it was anywhere.
    usual = jnp.mean(rates, where=jnp.arange(n, dtype="int32") <= last - order)
    rate = jnp.where(inside, rates[jnp.clip(after - (order + 1) // 2, 0, last - order)], usual)
    power = 2 * order - 1
    return of_values + jnp.nan_to_num(rate) * reach**power / (
        power * math.factorial(order - 1) ** 2
    )
