"""Small filters over the last two axes, by shifted slices: SciPy's are several times slower."""

import math
from collections.abc import Callable, Iterator

import numpy as np

Combine = Callable[..., np.ndarray]

_IN_CACHE = 2**16  # pixels


def _shifts(axis: int, distance: int) -> tuple[tuple, tuple]:
    rest = (slice(None),) * (-1 - axis)
    return (..., slice(distance, None), *rest), (..., slice(None, -distance), *rest)


def pixel_pairs(distance: int) -> Iterator[tuple[tuple, tuple]]:
    """Indices of the pixels that are `distance` apart: first down the picture, and then across."""
    return (_shifts(axis, distance) for axis in (-2, -1))


def over_window(combine: Combine, x: np.ndarray, radius: int) -> np.ndarray:
    """A ufunc, such as `np.add`, reduced over the square about each pixel, within the picture."""
    for axis in (-2, -1):
        total = x.copy()
        for distance in range(1, radius + 1):
            ahead, behind = _shifts(axis, distance)
            combine(total[ahead], x[behind], out=total[ahead])
            combine(total[behind], x[ahead], out=total[behind])
        x = total
    return x


def window_sum(x: np.ndarray, radius: int) -> np.ndarray:
    return over_window(np.add, x, radius)


def window_mean(x: np.ndarray, radius: int) -> np.ndarray:
    return window_sum(x, radius) / window_sum(np.ones(x.shape[-2:], x.dtype), radius)


def dilated(x: np.ndarray, radius: int = 1) -> np.ndarray:
    return over_window(np.maximum, x, radius)


def eroded(mask: np.ndarray) -> np.ndarray:
    return over_window(np.minimum, mask, 1)


def batches(shape: tuple[int, ...], size: int = _IN_CACHE) -> Iterator[slice]:
    """Runs of frames with about `size` pixels in each."""
    step = max(size // math.prod(shape[1:]), 1)
    return (slice(start, start + step) for start in range(0, shape[0], step))
