"""Finding the structure that some matrices share, on the host."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..core.tracing import is_traced
from ..runtime.devices import device_bytes
from .banded import Banded
from .blocked import Blocked
from .design import Dense, Design, Explicit, Predictors, Sparse, as_dense

# A row of a band costs the square of its width, in code too. From here LAPACK's blocks are quicker.
_WIDEST_BAND = 16
_LEAST_COLUMNS = 2 * _WIDEST_BAND  # with fewer, a band has nothing to gain on a dense matrix
_COPIES = 6  # of what is factored, live at once


def arranged(matrices: Sequence[Predictors]) -> tuple[list[Explicit], Int[Array, " n"] | None]:
    """Designs of one kind; and the place of each given column in them, if any has moved.

    Zeros can only be seen in concrete matrices. Columns are reordered if that narrows the band.
    """
    n = matrices[0].shape[1]
    if not _are_known(matrices) or n < _LEAST_COLUMNS or any(map(_is_full, matrices)):
        _require_room(n * (n + sum(x.shape[0] for x in matrices)), n)
        return [_dense(x) for x in matrices], None
    rows, place = [_by_rows(x) for x in matrices], None
    if (width := max(map(_width, rows))) > _WIDEST_BAND:
        order = _narrowing_order(rows)
        moved = [x[:, order].sorted_indices() for x in rows]
        if (narrower := max(map(_width, moved))) < width:
            rows, width, place = moved, narrower, np.argsort(order).astype("int32")
    if width <= _WIDEST_BAND:
        return [_banded(x) for x in rows], place  # type: ignore[return-value]
    _require_room(n * min(2 * width, n), n)
    return [_blocked(x, width if 2 * width < n else n) for x in rows], place  # type: ignore[return-value]


def has_independent_rows(matrices: Sequence[Predictors]) -> bool:
    """Whether their pattern proves it: no two rows start in one column, or no two end in one."""
    if not _are_known(matrices):
        return False
    rows = [_by_rows(x) for x in matrices]
    live = [np.diff(x.indptr) > 0 for x in rows]
    starts = [x.indices[x.indptr[:-1][some]] for x, some in zip(rows, live, strict=True)]
    ends = [x.indices[x.indptr[1:][some] - 1] for x, some in zip(rows, live, strict=True)]
    return any(np.bincount(np.concatenate(x)).max(initial=0) <= 1 for x in (starts, ends))


def _are_known(matrices: Sequence[Predictors]) -> bool:
    entries = all(isinstance(x, Sparse) or not isinstance(x, Design) for x in matrices)
    return entries and not is_traced(matrices)


def _require_room(entries: int, n: int) -> None:
    if (needed := _COPIES * 8 * entries) > device_bytes():
        raise ValueError(
            f"These matrices of {n} columns have no narrow band, and factoring them needs "
            f"{needed / 2**30:.0f} GiB of memory. There are {device_bytes() / 2**30:.0f}. A band "
            "can only be seen in concrete matrices, so under jit close over `A` and each D."
        )


def _is_full(matrix: Any) -> bool:
    """Whether the pairs of entries in some row outnumber the columns, and fill any narrow band."""
    if isinstance(matrix, Sparse):
        counts = np.bincount(np.asarray(matrix.rows)[np.asarray(matrix.values) != 0])
    else:
        counts = np.count_nonzero(np.asarray(matrix), axis=1)
    return bool(counts.max(initial=0) > max(matrix.shape[1] ** 0.5, _WIDEST_BAND))


def _dense(matrix: Any) -> Dense:
    if not isinstance(matrix, Design):
        return Dense(matrix.T)
    if isinstance(matrix, Sparse) and not is_traced(matrix):
        return Dense(_by_rows(matrix).toarray().T)
    return as_dense(matrix, jnp.result_type(float, *jax.tree.leaves(matrix)))


def _by_rows(matrix: Any) -> Any:
    """As SciPy's compressed rows, with no stored zeros."""
    from scipy import sparse

    if not isinstance(matrix, Sparse):
        return sparse.csr_array(np.asarray(matrix, float))
    values, rows, columns = map(np.asarray, (matrix.values, matrix.rows, matrix.columns))
    kept = values != 0
    return sparse.csr_array((values[kept].astype(float), (rows[kept], columns[kept])), matrix.shape)


def _entries(rows: Any) -> tuple[np.ndarray, np.ndarray]:
    """The row of each stored entry, and each row's first column."""
    counts = np.diff(rows.indptr)
    first = np.where(counts > 0, np.pad(rows.indices, (0, 1))[rows.indptr[:-1]], 0)
    return np.repeat(np.arange(len(counts)), counts), first.astype("int32")


def _width(rows: Any) -> int:
    row, first = _entries(rows)
    return int(np.max(rows.indices - first[row], initial=0)) + 1


def _narrowing_order(matrices: list[Any]) -> np.ndarray:
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = sparse.vstack(matrices, "csr") != 0
    return reverse_cuthill_mckee((pattern.T @ pattern).tocsr(), symmetric_mode=True)


def _banded(rows: Any) -> Banded:
    (row, first), (m, n) = _entries(rows), rows.shape
    entries = np.zeros((_width(rows), m))
    entries[rows.indices - first[row], row] = rows.data
    order = np.argsort(first, kind="stable")
    rank = np.empty(m, "int32")
    rank[order] = np.arange(m) - np.searchsorted(first[order], first[order])
    return Banded(list(entries), n, first, rank)  # type: ignore[arg-type]


def _blocked(rows: Any, block: int) -> Blocked:
    row, first = _entries(rows)
    slot = np.arange(len(row)) - rows.indptr[row]
    places = np.tile(first, (slot.max(initial=0) + 1, 1))
    values = np.zeros(places.shape)
    values[slot, row], places[slot, row] = rows.data, rows.indices
    return Blocked(values, places, rows.shape[1], block)  # type: ignore[arg-type]
