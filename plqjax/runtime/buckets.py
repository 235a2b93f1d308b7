"""A few sizes to pad small arrays to, so that arrays of nearly one size share their programs."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PyTree

ROWS, COLUMNS = 256, 8  # the least sizes, and the least steps between sizes
MOST_ROWS = 10_240  # past this, the padding would cost more over a few fits than it saves


def bucket(size: int, least: int) -> int:
    """`size` rounded up to a multiple of `least`, or if that is finer, by at most a quarter."""
    step = max(least, 1 << max((size - 1).bit_length() - 3, 0))
    return -(-size // step) * step


def padded(array: Array | np.ndarray, shape: tuple[int, ...], value: float = 0) -> PyTree:
    """A NumPy array, which stands for an `Array` until a stage takes it."""
    array = np.asarray(array)
    result = np.full(shape, value, array.dtype if array.dtype.kind == "f" else float)
    result[tuple(map(slice, array.shape))] = array
    return result


def padded_length(size: int) -> int:
    return bucket(size, ROWS) if size <= MOST_ROWS else size


def elementwise(
    compute: Callable[..., PyTree], values: Array | np.ndarray, *others: np.ndarray
) -> PyTree:
    """`compute(values, *others)` as NumPy arrays, with the leading axes of the concrete `values`.

    The others have a row for each value.
    """
    size, shape, length = values.size, values.shape, padded_length(values.size)
    rest = (np.resize(x, (length, *x.shape[1:])) for x in others)
    results = compute(np.resize(np.asarray(values), length), *rest)
    return jax.tree.map(lambda x: np.array(x)[:size].reshape(shape + x.shape[1:]), results)
