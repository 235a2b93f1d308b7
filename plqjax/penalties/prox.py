"""Proximal maps, worked out from a penalty's values and breakpoints alone."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from ..core.precision import epsilon
from ..runtime.stages import stage
from . import ops
from .ops import Elementwise, derivative

if TYPE_CHECKING:
    from .base import Penalty

_HALVINGS = 60  # take any bracket down to rounding
_NEAR_ZERO, _MODE_REACH = 1e-15, 70  # a mode is sought at 1e-15·sinh(s) for |s| ≤ 70
_INSET = 1024  # a piece is probed 1 + |end|/1024 inside, which rounding cannot undo
_NO_LENGTH, _ON_KNOT = 64, 16  # roundings: a piece that has no length; a prox that is on a knot
_JUMP = 1e3  # a slope that changes this much faster than a smooth one's has jumped
# The shares of the way from the mode to v at which to look for stationary points.
_GRID = np.concatenate([[0], np.geomspace(1e-6, 1 / 32, 24)[:-1], np.linspace(1 / 32, 1, 32)])


def bisect(rising: Elementwise, low: Array, high: Array, steps: int) -> tuple[Array, Array]:
    """Narrow a bracket around a point where `rising` turns from negative to non-negative."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = rising(middle) < 0
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    return jax.lax.fori_loop(0, steps, halve, (low, high))


def minimiser(rho: Elementwise, like: Array) -> Array:
    """A minimiser of a unimodal `rho`, to relative precision between 1e-15 and 1e15."""
    point = lambda s: _NEAR_ZERO * jnp.sinh(s)
    far = jnp.full_like(like, _MODE_REACH)
    return point(bisect(lambda s: derivative(rho)(point(s)), -far, far, _HALVINGS)[1])


@stage
def prox(penalty: "Penalty", v: Array, step: Array) -> Array:
    shape = jnp.broadcast_shapes(
        jax.eval_shape(lambda r: ops.value(penalty, r), v).shape, step.shape
    )
    z = jnp.broadcast_to(v / penalty.scale, shape)
    step = jnp.broadcast_to(step / penalty.scale**2, shape)
    knots = [jnp.asarray(k, v.dtype) for k in penalty.breakpoints()]
    if ops.is_plq(penalty):
        return _piecewise_quadratic(penalty.rho, knots, z, step) * penalty.scale
    origin = minimiser(stop_gradient(penalty).rho, z)
    return _by_search(penalty.rho, knots, origin, z, step) * penalty.scale


def _piecewise_quadratic(rho: Elementwise, knots: list[Array], v: Array, step: Array) -> Array:
    """Exact: the answer lies on the first piece whose own quadratic has its prox at or before the
    piece's upper end."""
    common = jnp.broadcast_shapes(
        *(k.shape for k in knots), jax.eval_shape(lambda z: rho(z), v.sum()).shape
    )
    padded: list[Array | float] = [-np.inf, *knots, np.inf]
    ends = jnp.sort(jnp.stack([jnp.full(common, k, v.dtype) for k in padded]), axis=0)

    def on_piece(answer: Array, piece: tuple[Array, Array]) -> tuple[Array, None]:
        low, high = piece
        # Read the quadratic near 0, where extrapolating it loses the fewest digits.
        inset = lambda end: jnp.minimum((high - low) / 2, 1 + abs(jnp.nan_to_num(end)) / _INSET)
        probe = stop_gradient(jnp.clip(0, low + inset(low), high - inset(high)))
        slope, curvature = jax.jvp(derivative(rho), (probe,), (jnp.ones_like(probe),))
        intercept, curvature, low, high = (
            jnp.broadcast_to(a, v.shape) for a in (slope - curvature * probe, curvature, low, high)
        )
        root = (v - step * intercept) / (1 + step * curvature)
        sliver = (high == low) | (high - low < _NO_LENGTH * epsilon(v.dtype) * abs(low + high))
        return jnp.where((root > high) | sliver, answer, jnp.where(root < low, low, root)), None

    return jax.lax.scan(on_piece, v, (ends[:-1], ends[1:]), reverse=True)[0]


def _by_search(rho: Elementwise, knots: list[Array], origin: Array, v: Array, step: Array) -> Array:
    """The answer lies between the mode, `origin`, and v. Without convexity there may be several
    stationary points, so the first and the last are both found, and the lower wins."""
    residual = lambda z: z - v + step * derivative(rho)(z)
    objective = lambda z: (z - v) ** 2 / 2 + step * rho(z)
    reach = stop_gradient(v - origin)
    outward = lambda t: stop_gradient(residual(origin + t * reach) * jnp.sign(reach))
    grid = jnp.asarray(_GRID, v.dtype)
    rising = jax.vmap(outward)(grid[1:-1]) >= 0
    last = len(grid) - 2
    first_cell = jnp.where(rising.any(0), jnp.argmax(rising, 0), last)
    last_cell = jnp.where(rising.all(0), 0, last - jnp.argmin(rising[::-1], 0))
    cells = jnp.stack([first_cell, last_cell])
    low, high = jax.vmap(lambda j: bisect(outward, grid[j], grid[j + 1], _HALVINGS))(cells)
    near, far = origin[None] + (low + high) / 2 * reach[None]
    z = stop_gradient(jnp.where(objective(far) < objective(near), far, near))

    # A Newton step of length 0 carries the implicit derivative.
    push = residual(z)
    answer = z - (push - stop_gradient(push)) / stop_gradient(derivative(residual)(z))
    for knot in knots:
        gap = _ON_KNOT * epsilon(v.dtype) * (abs(knot) + abs(reach)) + _NEAR_ZERO
        kink = residual(z + 2 * gap) - residual(z - 2 * gap) > _JUMP * gap * (1 + step)
        answer = jnp.where((abs(z - knot) <= gap) & kink, knot, answer)
    return answer
