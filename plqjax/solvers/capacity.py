"""What fits in memory, decided from shapes before anything is allocated."""

import os

import jax

from ..problem.design import Design
from ..problem.task import Task

# Live at once: the Gram matrix, its factor, the basis, T₂ and their work space.
_SQUARE_COPIES = 8


def device_bytes() -> float:
    """The memory of the default device, or infinity if it cannot be told."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit:
        return limit
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return float("inf")


def can_whiten(task: Task) -> bool:
    """Whether n×n matrices are cheap next to the work of a first-order solver."""
    m, n = task.A.shape
    return n <= 256 if isinstance(task.A, Design) else n <= max(min(m, 4000), 1000)


def require_room(task: Task, instead: str) -> None:
    n = task.A.shape[1]
    needed = _SQUARE_COPIES * n * n * task.y.dtype.itemsize
    if needed > device_bytes():
        raise ValueError(
            f"With {n} columns, the {n}×{n} matrices of this method need {needed / 2**30:.0f} "
            f"GiB of memory, and there are {device_bytes() / 2**30:.0f}. Use solver={instead}."
        )
