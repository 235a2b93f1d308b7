"""How work is laid out on one CPU, on an accelerator, and over a mesh."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from ..core import unstable

Output = TypeVar("Output")
_ALIGNMENT = 64  # bytes: JAX adopts a host array that starts at a multiple of this
_WORTH_ALIGNING = 2**20  # bytes


def on_one_cpu() -> bool:
    """Whether work is best cut into cache-sized pieces and done in turn.

    With several devices an array may be sharded, and slicing it would then gather it.
    """
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def device_bytes() -> float:
    """The memory of the default device, or infinity if it cannot be told."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    return host_bytes()


def host_bytes() -> float:
    """The memory that this process may use, or infinity if it cannot be told."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))  # a container's
    return min(limit for limit in limits if limit > 0)


def handed_over(array: PyTree) -> PyTree:
    """A large NumPy array as a JAX array: once for all stages, and faster than JAX would copy it.

    NumPy gets memory in huge pages, which are much quicker to touch.
    """
    if not (isinstance(array, np.ndarray) and array.nbytes > _WORTH_ALIGNING):
        return array
    raw = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    copy = raw[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return jax.device_put(copy, may_alias=True)


def on_any_mesh(compute: Callable[..., Output], *args: PyTree, like: Array | None = None) -> Output:
    """`compute(*args)`, where `compute` is written with no thought of meshes.

    On explicit axes JAX asks for a sharding at each contraction; this leaves them to the compiler.
    The outputs are replicated, or sharded `like` an array if one is given.
    """
    arrays, rest = eqx.partition(args, eqx.is_array)
    run = lambda arrays: compute(*eqx.combine(arrays, rest))
    placed = [x for x in jax.tree.leaves(arrays) if isinstance(x, jax.Array)]
    if varying := frozenset().union(*map(unstable.varying_axes, placed)):
        return unstable.on_each_shard(run, arrays, varying)
    explicit = [found for x in placed if (found := unstable.explicit_sharding(x)) is not None]
    if not explicit:
        return compute(*args)
    same = like is not None and like.ndim == max(x.ndim for x in placed)
    own = unstable.explicit_sharding(like) if like is not None and same else None
    spec = PartitionSpec() if own is None else own.spec
    return unstable.on_automatic_axes(run, arrays, explicit[0].mesh, spec)


def mapped_on_cpu(compute: Callable[..., Output], *args: PyTree, chunk: int = 1) -> Output:
    """`compute(*args)`, which vmap turns into a loop on one CPU. Its outputs must be arrays.

    Batching there spills the cache, and runs each problem for as long as the slowest. So only a
    `chunk` of the problems is batched at a time.
    """
    if not on_one_cpu():
        return compute(*args)
    arrays, rest = eqx.partition(args, eqx.is_array)
    run = lambda arrays: compute(*eqx.combine(arrays, rest))
    if chunk == 1:
        return unstable.sequential_vmap(run)(arrays)
    return unstable.chunked_vmap(run, chunk)(arrays)
