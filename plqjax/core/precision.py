"""Which dtype a computation runs in, and the thresholds that follow from it.

The figures in the docstrings are for float64 and for float32.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from .tracing import at_top_level

Tree = TypeVar("Tree")
Scalar = Float[Array, ""]
ByRow = Float[Array, " m"]
ByRowOnHost = Float[np.ndarray, " m"]

# Keeps a denominator from 0, and is still a normal number in float32.
TINY = 1e-30


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def is_double(dtype: DTypeLike) -> bool:
    return np.dtype(dtype).itemsize >= 8


def default_tolerance(dtype: DTypeLike) -> float:
    return 1e-9 if is_double(dtype) else 2e-5


def sliver(dtype: DTypeLike) -> float:
    """A share that is negligible, yet whose square is still well above rounding: 1e-4, 2e-2."""
    return epsilon(dtype) ** 0.25


def root_epsilon(dtype: DTypeLike) -> float:
    """Half of the digits: 1e-8, 3e-4."""
    return epsilon(dtype) ** 0.5


def edge(dtype: DTypeLike) -> float:
    """How near an estimate may come to an open end of its domain: 9e-8, 8e-4.

    At τ = δ the objective is about δ per row from its limit, while rounding in the residuals
    costs ε/δ on the steep side, so nothing is gained past about √ε.
    """
    return epsilon(dtype) ** 0.45


def least_scale(dtype: DTypeLike) -> float:
    """The least scale to estimate, beside residuals of order 1: 1e-11, 1e-5."""
    return epsilon(dtype) ** 0.7


def resolution(dtype: DTypeLike) -> float:
    """What a long computation cannot tell from 0, beside numbers of order 1: 3e-13, 3e-6."""
    return epsilon(dtype) ** 0.8


def convert(array: ArrayLike, dtype: DTypeLike) -> Array:
    """`array` in `dtype`. Outside a trace, a NumPy array stays one, so that nothing compiles."""
    if isinstance(array, jax.Array) and array.dtype == dtype and not array.weak_type:
        return array
    if isinstance(array, jax.Array) or not at_top_level():
        return jnp.asarray(array, dtype)
    with np.errstate(over="ignore"):
        return np.asarray(array, dtype)  # type: ignore[return-value]


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """`tree` with its floating-point leaves in `dtype`."""
    floating = lambda x: eqx.is_array(x) and jnp.issubdtype(x.dtype, jnp.floating)
    return jax.tree.map(lambda x: convert(x, dtype) if floating(x) else x, tree)


def working_dtype(*arrays: Array, eager: bool) -> np.dtype:
    """float32 if all floating data are at most that wide, else the widest dtype to be had."""
    floats = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    if floats and not any(map(is_double, floats)):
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
