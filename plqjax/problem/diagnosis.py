"""Turning the status of a refused problem into an error that names the cause."""

import numpy as np

from ..status import Limit, Status, describe
from .design import Design
from .inputs import check_values
from .task import Task

REFUSED = (Status.NONFINITE_INPUT, Status.INVALID_INPUT, Status.SINGULAR, Status.INFEASIBLE)


def refuse(task: Task, status: Status, names: list[str] | None) -> None:
    """Raise the ValueError for a concrete task that ended with one of the `REFUSED` statuses."""
    check_values(task, names)
    if status == Status.SINGULAR:
        found = [repr(names[j]) if names else str(j) for j in _dependent_columns(task)]
        what = f"Column {found[0]} of `A` is zero" if len(found) == 1 else (
            f"Columns {', '.join(found)} of `A` are linearly dependent"
        )  # fmt: skip
        hint = " If they are not quite, use float64." if task.y.dtype.itemsize < 8 else ""
        raise ValueError(
            f"{what}, so the coefficients are not determined. Drop "
            f"{'it' if len(found) == 1 else 'one of them'}, or give a `regularizer`.{hint}"
        )
    if status == Status.INFEASIBLE:
        raise ValueError(
            "`constraints` are infeasible: no coefficients satisfy them all, and the `bounds`. "
            "Relax or remove one."
        )
    missing = task.penalty._missing()
    if status == Status.INVALID_INPUT and missing and task.penalty._valid():
        raise ValueError(
            f"`penalty` is not coercive, so {task.penalty!r} has no density and its "
            f"{' and '.join(f'`{name}`' for name in missing)} cannot be estimated. Give every "
            "parameter, such as scale=1.0."
        )
    raise ValueError(describe(status, Limit.NONE))


def _dependent_columns(task: Task) -> list[int]:
    """The columns that take part in a dependence among those that are not regularized."""
    n = task.A.shape[1]
    free = np.flatnonzero(~np.asarray(task.restrictions.regularized(n)))
    weights = np.asarray(task.row_weights())
    if isinstance(task.A, Design):
        zero = np.asarray(task.A.gram_diagonal(task.row_weights()))[free] == 0
        if zero.any():
            return list(free[zero])
        A = np.stack([task.A.mv(e) for e in np.eye(n, dtype=weights.dtype)[free]], axis=1)
    else:
        A = np.asarray(task.A)[:, free]
    A = A.astype(np.float64) * np.sqrt(weights)[:, None]
    A /= np.maximum(abs(A).max(axis=0), 1e-300)
    A /= np.maximum(np.linalg.norm(A, axis=0), 1e-300)
    _, values, vectors = np.linalg.svd(np.linalg.qr(A, mode="r"))
    values = np.pad(values, (0, len(free) - len(values)))
    null = vectors[values <= max(10 * values[-1], np.finfo(task.y.dtype).eps ** 0.8)]
    part = np.linalg.norm(null, axis=0)
    return list(free[part > max(1e-9, 1e3 * np.finfo(task.y.dtype).eps) * part.max()])
