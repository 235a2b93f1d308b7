"""How work is laid out on one CPU, on an accelerator, and over a mesh."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import PartitionSpec

from .shards import on_each_shard, varying_axes

Output = TypeVar("Output")
_ALIGNMENT = 64


def on_one_cpu() -> bool:
    """Whether work is best cut into cache-sized pieces and done in turn.

    With several devices an array may be sharded, and slicing it would then gather it.
    """
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def quick_compile_options() -> dict[str, Any] | None:
    """XLA's older CPU code generator compiles a solver's many small kernels a third faster.

    An unknown option is an error, so it is only asked for where it is known to exist.
    """
    known = jax.default_backend() == "cpu" and jax.__version_info__[:2] == (0, 10)
    return {"xla_cpu_use_fusion_emitters": False} if known else None


def handed_over(array: Any) -> Any:
    """A large NumPy array as a JAX array, faster than JAX would copy it to a CPU.

    NumPy gets memory in huge pages, which are much quicker to touch, and JAX adopts an array
    without copying if it is aligned.
    """
    if not (isinstance(array, np.ndarray) and array.nbytes > 2**26 and on_one_cpu()):
        return array
    raw = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    copy = raw[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return jax.device_put(copy, may_alias=True)


def on_any_mesh(compute: Callable[..., Output], *args: Any, like: Any = None) -> Output:
    """`compute(*args)`, where `compute` is written with no thought of meshes.

    On explicit axes JAX asks for a sharding at each contraction; this leaves them to the compiler.
    The outputs are replicated, or sharded `like` an array if one is given.
    """
    arrays, rest = eqx.partition(args, eqx.is_array)
    run = lambda arrays: compute(*eqx.combine(arrays, rest))
    placed = [x for x in jax.tree.leaves(arrays) if isinstance(x, jax.Array)]
    if varying := frozenset().union(*map(varying_axes, placed)):
        return on_each_shard(run, arrays, varying)
    types = [jax.typeof(x) for x in placed]
    explicit = [t.sharding.mesh for t in types if t.sharding.mesh.explicit_axes]
    if not explicit:
        return compute(*args)
    with jax.sharding.use_abstract_mesh(explicit[0]):
        same = like is not None and like.ndim == max(t.ndim for t in types)
        spec = jax.typeof(like).sharding.spec if same else PartitionSpec()
        return jax.sharding.auto_axes(run, out_sharding=spec)(arrays)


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
