"""Functions of a density, for parameters that are arrays."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from . import ops

if TYPE_CHECKING:
    from .base import Penalty

_RULES_AT_ONCE = 128  # their nodes then stay in cache


def batch_shape(penalty: Penalty) -> tuple[int, ...]:
    return np.broadcast_shapes(*(p.shape for p in ops.array_parameters(penalty)))


def without_scale(penalty: Penalty) -> tuple[Penalty, Array] | None:
    """The penalty at scale 1, and its scale, if that is an array. One rule then serves them all."""
    if not np.ndim(penalty.scale):
        return None
    return ops.replaced(penalty, scale=jnp.ones((), penalty.scale.dtype)), penalty.scale


def for_each_shape(
    function: Callable[[Penalty, Array], Array], penalty: Penalty, values: Array
) -> Array:
    """`function` broadcast, and called once for each member of the batch with all of its values."""
    arrays, own = ops.array_parameters(penalty), batch_shape(penalty)
    shape = np.broadcast_shapes(own, values.shape)
    axes = [axis for axis in range(-len(own), 0) if own[axis] != 1]
    front = list(range(len(axes)))
    values = jnp.moveaxis(jnp.broadcast_to(values, shape), axes, front)
    members = [jnp.broadcast_to(p.value, own).ravel() for p in arrays]  # type: ignore[arg-type]
    rows = values.reshape(math.prod(own), math.prod(values.shape[len(axes) :]))
    one = lambda x: function(ops.with_parameters(penalty, arrays, x[0]), x[1])
    found = in_batches(one, (members, rows))
    return jnp.moveaxis(found.reshape(values.shape), front, axes)


def in_batches(function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
    """`jax.vmap`, for a few rules at a time. The last batch is padded, to be compiled only once."""
    count = len(jax.tree.leaves(items)[0])
    if count <= _RULES_AT_ONCE:
        return jax.vmap(function)(items)
    index = np.minimum(np.arange(count + -count % _RULES_AT_ONCE), count - 1)
    batches = jax.tree.map(lambda x: x[index.reshape(-1, _RULES_AT_ONCE)], items)
    found = jax.lax.map(jax.checkpoint(jax.vmap(function)), batches)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)
