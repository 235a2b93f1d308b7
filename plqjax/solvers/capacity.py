"""What fits in memory, decided from shapes before anything is allocated."""

from ..linalg.design import Design
from ..linalg.normal import Structured
from ..problem.task import Task
from ..runtime.devices import device_bytes

# Live at once: the Gram matrix, its factor, the basis, T₂ and their work space.
_SQUARE_COPIES = 8
# Whitening is cheap beside a first-order solve for so many columns: of a sparse matrix or an
# operator; of any dense matrix; and of one that is not wide.
_SPARSE_COLUMNS, _DENSE_COLUMNS, _TALL_COLUMNS = 256, 1000, 4000


def can_whiten(task: Task) -> bool:
    m, n = task.A.shape
    if isinstance(task.A, Design):
        return n <= _SPARSE_COLUMNS and not isinstance(task.A, Structured)
    return n <= max(min(m, _TALL_COLUMNS), _DENSE_COLUMNS)


def require_room(task: Task, instead: str) -> None:
    n = task.A.shape[1]
    needed = _SQUARE_COPIES * n * n * task.y.dtype.itemsize
    if needed > device_bytes():
        raise ValueError(
            f"With {n} columns, the {n}×{n} matrices of this method need {needed / 2**30:.0f} "
            f"GiB of memory, and there are {device_bytes() / 2**30:.0f}. Use solver={instead}."
        )
