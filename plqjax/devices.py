"""How work is laid out on one CPU, on an accelerator, and over a mesh."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.sharding import PartitionSpec

Output = TypeVar("Output")


def on_one_cpu() -> bool:
    """Whether work is best cut into cache-sized pieces and done in turn.

    With several devices an array may be sharded, and slicing along its sharded axis would gather it.
    """
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def with_free_sharding(compute: Callable[..., Output], *args: Any) -> Output:
    """`compute(*args)`, leaving the sharding of everything in between to the compiler.

    On a mesh with explicit axes JAX asks for a sharding at each contraction; this lifts that. The
    outputs are replicated.
    """
    arrays, rest = eqx.partition(args, eqx.is_array)
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays)]
    explicit = [mesh for mesh in meshes if mesh.explicit_axes]
    if not explicit:
        return compute(*args)
    with jax.sharding.use_abstract_mesh(explicit[0]):
        free = jax.sharding.auto_axes(
            lambda arrays: compute(*eqx.combine(arrays, rest)), out_sharding=PartitionSpec()
        )
        return free(arrays)


def mapped_on_cpu(compute: Callable[..., Output], *args: Any) -> Output:
    """`compute(*args)`, which vmap turns into a loop on one CPU. Its outputs must be arrays.

    Batching there gains no parallelism, spills the cache, takes both sides of every branch and
    runs each problem for as long as the slowest.
    """
    if not on_one_cpu():
        return compute(*args)
    arrays, rest = eqx.partition(args, eqx.is_array)
    run = jax.custom_batching.sequential_vmap(lambda arrays: compute(*eqx.combine(arrays, rest)))
    return run(arrays)
