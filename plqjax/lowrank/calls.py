"""What a fit and a projection both do round their solve: check, convert, and raise or warn."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..core.arrays import require
from ..core.precision import cast, convert
from ..core.status import Status
from ..penalties import Penalty
from ..problem.solution import Result
from ..runtime.calls import call
from ..runtime.devices import device_bytes, handed_over
from ..solvers.driver import Options
from .observed import finest_tolerance
from .pipeline import Decomposer, decompose, projected_parts

Kind = TypeVar("Kind", bound=Result)

# Live at once: copies of Y; n×n matrices of the nuclear-norm form; k×k blocks for a row or column.
_COPIES, _SQUARES, _BLOCKS = 10, 8, 6


def decomposed(
    kind: Callable[..., Kind],
    method: Decomposer,
    Y: Array,
    names: list[str] | None,
    penalty: Penalty,
    detail: PyTree,
    options: Options,
) -> Kind:
    """What `decompose` gives, as a result of that `kind`."""

    def compute(dtype: np.dtype) -> Kind:
        tol = finest_tolerance(dtype) if options.tol is None else options.tol
        given = handed_over(convert(Y, dtype)), *cast((penalty, detail), dtype)
        return kind(**decompose(method, *given, dataclasses.replace(options, tol=tol)))

    review = lambda result, _: _review(result, Y, names, penalty)
    data = [Y, detail] if method is projected_parts else [Y]
    return call(compute, (Y, penalty, detail), data, review)


def require_affordable(Y: Any, rank: int | None) -> None:
    """Refuse what cannot fit in memory, before anything is copied."""
    shape: tuple[int, ...] = getattr(Y, "shape", ())
    if len(shape) != 2:
        return
    (m, n), narrow = shape, getattr(Y, "dtype", None) in (np.float16, np.float32)
    blocks = (
        _SQUARES * min(m, n) ** 2 if rank is None else _BLOCKS * (m + n) * min(int(rank), m, n) ** 2
    )
    needed = (_COPIES * math.prod(shape) + blocks) * (4 if narrow else 8)
    memory = device_bytes() * jax.device_count()
    if needed > memory:
        raise ValueError(
            f"Y of shape {shape} at rank {rank} needs about {needed / 1e9:.3g} GB of memory, and "
            f"there is {memory / 1e9:.3g} GB. Use float32 or another rank, or fit some of the "
            "columns and apply the result's `project` to the rest."
        )


def _review(result: Result, Y: Array, names: list[str] | None, penalty: Penalty) -> str | None:
    """Raise for input that was refused, and say if the result has not converged."""
    status = Status(int(result.status))
    if status == Status.NONFINITE_INPUT:
        complaint = "Y has an infinite value: {}. Use NaN to mark an entry as missing."
        require(~np.isinf(np.asarray(Y)), Y, complaint, names)
    if status == Status.INVALID_INPUT:
        if np.isnan(np.asarray(Y)).all():
            raise ValueError("Every entry of Y is missing.")
        raise ValueError(
            f"`penalty` is {penalty!r}, which has no density: it is not coercive, or a parameter "
            "is outside its domain. Use one that grows on both sides, such as plq.Huber()."
        )
    return None if status == Status.CONVERGED else result.message
