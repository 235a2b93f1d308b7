"""Stages: the pieces of a computation that are compiled apart, when its data are concrete.

Calls that differ in one piece then share the others, in this process and through the disk. Code
between stages may pass arrays on and test flags (see `control`), but must not compute with them,
since JAX would compile each operation. Under a trace, a stage is part of the caller's program.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import TypeVar, cast

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from ..core import unstable
from ..core.tracing import at_top_level
from . import progress
from .devices import on_one_cpu
from .programs import ArraySpec, Program, Unusable, key_for

Function = TypeVar("Function", bound=Callable[..., PyTree])

# Each program holds some hundreds of memory maps, and Linux allows a process 65 530.
_MOST_PROGRAMS = 128
# Those of JAX's settings that change a program for a CPU. A version of JAX may lack some.
_SETTINGS = (
    # in tracing
    "eager_constant_folding",
    "jax_allow_f16_reductions",
    "jax_custom_vjp3",
    "jax_default_prng_impl",
    "jax_enable_custom_prng",
    "jax_enable_x64",
    "jax_error_checking_behavior_divide",
    "jax_error_checking_behavior_nan",
    "jax_error_checking_behavior_oob",
    "jax_explicit_x64_dtypes",
    "jax_high_dynamic_range_gumbel",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_random_seed_offset",
    "jax_remat3",
    "jax_scan3",
    "jax_softmax_custom_jvp",
    "jax_threefry_partitionable",
    "jax_use_direct_linearize",
    # in lowering
    "jax_embedded_constants_max_bytes",
    "jax_use_shardy_partitioner",
    "jax_use_simplified_jaxpr_constants",
    # in compiling
    "jax_compiler_enable_remat_pass",
    "jax_disable_most_optimizations",
    "jax_enable_pgle",
    "jax_exec_time_optimization_effort",
    "jax_memory_fitting_effort",
    "jax_memory_fitting_level",
    "jax_optimization_level",
    "jax_xla_profile_version",
)

_check: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


def can_stage(tree: PyTree) -> bool:
    """Whether `tree` is concrete, and on a CPU that is the only device."""
    placed = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return (
        at_top_level()
        and on_one_cpu()
        and not any(unstable.settings(("jax_disable_jit", "jax_debug_nans")))
        and not unstable.in_mesh()
        and not any(isinstance(x.sharding, jax.sharding.NamedSharding) for x in placed)
    )


def stage(function: Function) -> Function:
    """Like `eqx.filter_jit`, for positional arguments: arrays are traced, and the rest static."""

    @functools.wraps(function)
    def precise(*args: PyTree) -> PyTree:
        # GPUs would otherwise multiply float32 matrices with 10-bit mantissas.
        with jax.default_matmul_precision("highest"):
            return function(*args)

    jitted = eqx.filter_jit(precise)

    @functools.wraps(function)
    def call(*args: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(args)
        if not can_stage(leaves):
            return precise(*args) if progress.is_open() else jitted(*args)
        outline = (ArraySpec(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        settings = os.environ.get("XLA_FLAGS"), *unstable.settings(_SETTINGS)
        program = _program(precise, structure, settings, *outline)
        try:
            return program([x for x in leaves if eqx.is_array(x)])
        except Unusable:
            return jitted(*args)

    return cast(Function, call)


@functools.lru_cache(_MOST_PROGRAMS, typed=True)
def _program(
    function: Callable[..., PyTree], structure: PyTreeDef, settings: Hashable, *outline: Hashable
) -> Program:
    arguments = structure.unflatten(outline)
    key = key_for(function, arguments, settings)
    if key is not None and (stored := Program.loaded(key)) is not None:
        return stored
    if (check := _check.get()) is not None:
        _check.set(None)
        check()
    program = Program.compiled(function, arguments)
    if key is not None:
        program.save(key)
    return program


@contextlib.contextmanager
def before_compiling(check: Callable[[], None] | None) -> Iterator[None]:
    """Call `check` if a stage has to be compiled: it is worth its time only in place of that."""
    token = _check.set(check if at_top_level() else None)
    try:
        yield
    finally:
        _check.reset(token)


def forget() -> None:
    """Drop the programs that this process holds, as `jax.clear_caches` does JAX's own."""
    _program.cache_clear()
