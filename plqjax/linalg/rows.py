"""Sums and maxima over the rows."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..runtime.devices import on_one_cpu

Tree = TypeVar("Tree")

# One running sum over more rows than this is slow, and in float32 loses too many digits.
_LONGEST_RUN = 2048
BLOCK = 50_000  # rows at a time: enough to share among threads, and few enough to stay in cache
_FEWEST_BLOCKS = 4  # fewer do not repay a loop


class Cut(Protocol):
    def __call__(self, array: Array, axis: int = 0) -> Array:
        """The part of `array` that belongs to a block of rows."""


def fused(sums: Sequence[Array] = (), maxima: Sequence[Array] = (), axis: int = 0) -> list[Array]:
    """The sums and then the maxima along `axis`, by one kernel that stores none of its operands."""
    starts = [np.zeros((), x.dtype) for x in sums] + [np.array(-np.inf, x.dtype) for x in maxima]
    operations = [jax.lax.add] * len(sums) + [jax.lax.max] * len(maxima)
    combine = lambda a, b: [f(x, y) for f, x, y in zip(operations, a, b, strict=True)]
    return jax.lax.reduce([*sums, *maxima], starts, combine, (axis,))


def over_rows(sums: Sequence[Array] = (), maxima: Sequence[Array] = ()) -> list[Array]:
    """The sums and then the maxima of some vectors. Short ones on a CPU share a kernel."""
    if on_one_cpu() and len([*sums, *maxima][0]) <= _LONGEST_RUN:
        return fused(sums, maxima)
    return [*map(jnp.sum, sums), *map(jnp.max, maxima)]


def in_blocks(m: int, size: int) -> bool:
    return on_one_cpu() and m >= _FEWEST_BLOCKS * size


def sum_in_blocks(
    piece: Callable[[Cut, Array], Tree], weight: Float[Array, " m"], size: int
) -> Tree:
    """The sum of `piece(cut, weight)` over blocks of `size` rows. It must be linear in `weight`."""
    m = len(weight)
    if not in_blocks(m, size):
        return piece(lambda array, axis=0: array, weight)

    @jax.jit
    def block(k: Array) -> Tree:
        # The last block overlaps the one before, with no weight on the rows that they share.
        start = jnp.minimum(k * size, m - size)
        cut = lambda array, axis=0: jax.lax.dynamic_slice_in_dim(array, start, size, axis)
        return piece(cut, jnp.where(start + jnp.arange(size) >= k * size, cut(weight), 0))

    zero = jax.tree.map(jnp.zeros_like, block.eval_shape(jnp.int32(0)))
    add = lambda k, total: jax.tree.map(jnp.add, total, block(k))
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(-(-m // size)), add, zero)
