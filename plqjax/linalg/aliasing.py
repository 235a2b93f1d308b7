"""Columns that earlier ones determine."""

import numpy as np
from jaxtyping import Bool, Float

# A column is aliased if the earlier ones leave this share of its spread, as in R; or only rounding.
_ALIASED, _ROUNDING = 1e-7, 1e-13
_DEPARTS = 1e-4  # from an aliasing relation, relative to its terms


def independent_columns(
    A: Float[np.ndarray, "m n"], before: Float[np.ndarray, "m n"] | None = None
) -> tuple[Bool[np.ndarray, " n"], Float[np.ndarray, "kept aliased"]]:
    """Those that do not depend on the ones before them, and the others in terms of those.

    If other columns have been taken out of `A`, it is judged by its size `before` that.
    """
    before = A if before is None else before
    size = abs(before).max(axis=0)
    size = np.where(size > 0, size, 1)
    R, before = np.asarray(np.linalg.qr(A / size, mode="r")), before / size
    least = _ROUNDING * np.linalg.norm(before, axis=0)
    least += _ALIASED * np.sqrt(len(A)) * before.std(axis=0)
    basis, kept = R[:, :0], np.zeros(A.shape[1], bool)
    for j, column in enumerate(R.T):
        for _ in range(2):  # once more, for what rounding left
            column = column - basis @ (column @ basis)
        kept[j] = np.linalg.norm(column) > least[j]
        if kept[j]:
            basis = np.column_stack([basis, column / np.linalg.norm(column)])
    aliasing = np.linalg.lstsq(R[:, kept], R[:, ~kept])[0] if kept.any() else R[:0, ~kept]
    aliasing = np.where(abs(aliasing) > _ALIASED, aliasing, 0)
    return kept, aliasing * size[~kept] / size[kept, None]


def is_estimable(
    A: Float[np.ndarray, "m n"], kept: Bool[np.ndarray, " n"], aliasing: np.ndarray
) -> Bool[np.ndarray, " m"]:
    """Whether each new row has the relations that the fit's rows had."""
    error = abs(A[:, kept] @ aliasing - A[:, ~kept])
    return ~np.any(error > _DEPARTS * (abs(A[:, kept]) @ abs(aliasing)), axis=1)
