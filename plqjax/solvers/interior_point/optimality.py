"""How far an iterate is from satisfying the optimality conditions, each relative to its terms."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ...penalties.base import Penalty
from ...precision import epsilon
from ...problem.design import Explicit
from .blocks import Block
from .rows import Conditions, Duals, dot


def largest(values: Sequence[Any], dtype: Any) -> Array:
    return jnp.max(reduce(jnp.maximum, values)) if values else jnp.zeros((), dtype)


def duality_gap(blocks: Sequence[Block], duals: Sequence[Duals]) -> Array:
    zero = jnp.zeros((), blocks[0].weight.dtype)
    return sum(b.weight @ dot(x.d, x.q) for b, x in zip(blocks, duals, strict=True) if x.d) + zero


def balance(
    blocks: Sequence[Block], forces: Sequence[Array], pulls: Sequence[Array], slope: Array
) -> Array:
    """The gradient in β. `forces` are the rows' weighted slopes, and `pulls` their sums."""
    size = slope
    for block, force in zip(blocks[1:], forces[1:], strict=True):
        assert isinstance(block.design, Explicit)
        size += block.design.magnitudes().rmv(abs(force))
    return jnp.max(abs(reduce(jnp.add, pulls)) / size)


def row_residual(
    block: Block, form: Any, error: Conditions, duals: Duals, r: Array, slope: Array, reach: Array
) -> Array:
    """The worst row's violation of its own linear conditions."""
    size = 1 + abs(r) + abs(block.offset) + (0 if block.hard else reach)
    ratios = [
        abs(value) / (abs(B) * size + abs(b) + dot([abs(x) for x in C], duals.q) + 1e-30)
        for value, B, b, C in zip(error.stationarity, form.B, form.b, form.C, strict=True)
    ] + [
        abs(value) / (abs(c) + d + slope)
        for value, c, d in zip(error.feasibility, form.c, duals.d, strict=True)
    ]
    return largest([jnp.where(block.weight > 0, x, 0) for x in ratios], r.dtype)


def shortfall(block: Block, penalty: Penalty, form: Any, u: Any, r: Array, reach: Array) -> Array:
    """How far the data's dual variables fall short of the penalty itself, beyond rounding in r.

    Against a wall, as when τ is near 0, a violation too small for `row_residual` is still costly.
    """
    blur = 16 * epsilon(r.dtype) * (1 + abs(block.offset) + reach)
    pull = [B * r - b - dot(M, u) / 2 for B, b, M in zip(form.B, form.b, form.M, strict=True)]
    least = reduce(jnp.minimum, [penalty._value(r + side * blur) for side in (-1, 0, 1)])
    return block.weight @ jnp.maximum(least - dot(u, pull), 0)


def proves_infeasible(
    blocks: Sequence[Block], forces: Sequence[Array], pulls: Sequence[Array]
) -> Array:
    """Farkas: whether the multipliers combine the inequalities into one that nothing near meets."""
    hard = [j for j, block in enumerate(blocks) if block.hard]
    violation = sum(forces[j] @ blocks[j].offset for j in hard)
    far = 1 + reduce(jnp.maximum, [jnp.max(blocks[j].offset, initial=0) for j in hard])
    net = jnp.linalg.norm(sum(pulls[j] for j in hard))
    return violation > epsilon(far.dtype) ** -0.3 * far * net
