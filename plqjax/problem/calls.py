"""What every regression does round its solve: check, pad, choose the precision, raise or warn."""

from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree

from ..core.precision import cast
from ..core.status import REFUSED, Status
from ..linalg.design import Design
from ..runtime.buckets import COLUMNS
from ..runtime.calls import call
from ..runtime.stages import before_compiling
from .diagnosis import Names, check_values, refuse, refuse_early
from .padding import can_pad, is_small, pad, trim
from .solution import Solution
from .task import Start, Task

# A warning, from a result and the indices of its fits that have not converged.
Complaint = Callable[[Solution, np.ndarray], str]


def run_fit(
    solve: Callable[[Task, Start], Solution],
    task: Task,
    names: Names,
    start: Start = None,
    *,
    also_reads: PyTree = None,
    check: Callable[[], None] = lambda: None,
    full_rank: bool = False,
    least_columns: int | None = COLUMNS,
    complaint: Complaint = lambda solution, _: solution.message,
    refused_if: Callable[[np.ndarray], np.bool_] = np.any,
) -> Solution:
    """`solve(task, start)`, which gives one fit or a batch, as a user's call.

    Args:
        also_reads: any other arrays that `solve` uses, since they may be traced.
        check: raises for what else is wrong with concrete input.
        full_rank: whether it will refuse dependent columns, which can then be told beforehand.
        least_columns: to pad to, or None for no padding.
        refused_if: whether to raise, given which fits of a batch were refused.
    """

    def compute(dtype: np.dtype) -> Solution:
        padded = least_columns is not None and can_pad(task, start)
        given, first = pad(task, start, least_columns or 0) if padded else (task, start)
        early = lambda: refuse_early(task, dtype, names, full_rank)
        with before_compiling(early if is_small(task) else None):
            solution = solve(given.astype(dtype), cast(first, dtype))
        return trim(solution, *task.A.shape) if padded else solution

    def checked() -> None:
        # Large dense data are not scanned: the solve finds a bad value too, at no extra cost.
        if is_small(task) or isinstance(task.A, Design):
            check_values(task, names)
        check()

    def review(solution: Solution, dtype: np.dtype) -> str | None:
        statuses = np.ravel(np.asarray(solution.status))
        if refused_if(refused := np.isin(statuses, REFUSED)):
            refuse(task, dtype, Status(statuses[refused].min()), names)
        failed = np.flatnonzero(statuses != Status.CONVERGED)
        return complaint(solution, failed) if len(failed) else None

    return call(compute, (task, start, also_reads), task.data(), review, checked)
