"""Which dtype a computation runs in, and the tolerances that suit it."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

Tree = TypeVar("Tree")


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def default_tolerance(dtype: DTypeLike) -> float:
    return 1e-9 if epsilon(dtype) < 1e-10 else 2e-5


def edge(dtype: DTypeLike) -> float:
    """How near an estimate may come to an open end of its domain: 9e-8, or 8e-4 in float32.

    At τ = δ the objective is about δ per row from its limit, while rounding in the residuals
    costs ε/δ on the steep side, so nothing is gained past about √ε.
    """
    return epsilon(dtype) ** 0.45


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_eager(tree: Any) -> bool:
    """Whether computing on `tree` gives concrete values; under jit even constants do not."""
    return not is_traced((tree, jax.lax.full((), 0, "int32") + 0))


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """`tree` with its floating-point leaves as JAX arrays of `dtype`."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if eqx.is_inexact_array(x) else x, tree)


def working_dtype(*arrays: Any, eager: bool) -> np.dtype:
    """float32 if all floating data are at most that wide, else the widest dtype to be had."""
    floats = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    if floats and all(dtype.itemsize <= 4 for dtype in floats):
        return np.dtype("float32")
    return np.dtype("float64") if eager else np.dtype(jax.dtypes.canonicalize_dtype("float64"))


def run_in(dtype: DTypeLike, compute: Callable[[], Tree]) -> Tree:
    """Call `compute` with `dtype` available, whatever JAX's x64 flag says.

    With the flag off, float64 results come back as NumPy arrays: the caller's next JAX operation
    would round a float64 JAX array, even inside `A @ coef` with a NumPy `A`.
    """
    if jax.dtypes.canonicalize_dtype(dtype) == dtype:
        return compute()
    with jax.enable_x64(True):
        return jax.tree.map(lambda x: np.array(x) if isinstance(x, jax.Array) else x, compute())
