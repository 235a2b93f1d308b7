"""`fit_path`: a fit at each of many strengths of a regularizer."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import as_floating, as_numeric, require, require_finite
from ..core.labels import column_names
from ..core.precision import convert
from ..core.status import Status
from ..core.tracing import is_eager, is_traced
from ..penalties import Penalty, ops
from ..problem.calls import run_fit
from ..problem.diagnosis import Names
from ..problem.inputs import as_task
from ..problem.solution import Solution
from ..problem.task import Start, Task
from ..runtime.buckets import COLUMNS, ROWS
from ..solvers.capacity import can_whiten
from ..solvers.derivatives.attach import undefined_derivatives
from ..solvers.driver import Options
from .conversions import as_held
from .ordinary_path import by_ordinary_fits
from .sweep import Sweep
from .wide import held_shape, is_lasso, is_wide
from .working_set_path import by_working_sets

_COLUMNS_IF_SHORT = 32  # on few rows, these cost little beside compiling for each narrower size


def fit_path(
    A: Any,
    y: Any,
    penalty: Penalty,
    regularizer: Penalty,
    *,
    strengths: Any = None,
    weights: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Fit a regularization path: y ≈ A @ coef with each of several multiples of a regularizer.

    Args:
        A: the m×n design, as in `fit`. No intercept is added.
        y: the m responses.
        penalty: the loss. If `A` has at least as many columns as rows, what it leaves out is
            estimated once, from the residuals of a scaled lasso, and held fixed along the path.
            Otherwise each fit estimates it, as `fit` does.
        regularizer: a penalty on the coefficients, such as `L1()`, or `strength * L1()` with 0 for
            an intercept.
        strengths: the multiples, in any order. None takes 30, which fall from the least that zeroes
            every penalised coefficient.
        weights: frequency weights: 2 equals a repeated row, 0 a dropped one.
        tol: the optimality residual that counts as converged. None is 1e-9, or 2e-5 in float32.
        max_steps: the most iterations, as in `fit`.
        progress: show a bar that counts the fits.

    Returns:
        A batch of fits, whose fields have a leading axis along its `strengths`.
            `path[k]` is its k-th fit.
    """
    if regularizer is None:
        raise ValueError("A path needs a `regularizer`, such as plq.L1().")
    task = as_task(A, y, penalty, weights, regularizer)
    options = Options(tol=tol, progress=bool(progress))
    if max_steps is not None:
        options = dataclasses.replace(options, max_steps=max_steps)
    sweep = Sweep(options, max_steps is not None, is_wide(task))
    return path_of(task, as_strengths(strengths, "`strengths`", sweep.wide), sweep, column_names(A))


def path_of(
    task: Task, given: Array | np.ndarray | None, sweep: Sweep, names: Names = None
) -> Solution:
    """The path of a task, as a user's call."""

    def solve(task: Task, _: Start) -> Solution:
        return _path(task, None if given is None else convert(given, task.y.dtype), sweep)

    return run_fit(
        solve,
        task,
        names,
        also_reads=given,
        check=lambda: require_penalised(task),
        least_columns=least_columns(task),
        complaint=_complaint,
    )


def least_columns(task: Task) -> int | None:
    """Wide data of many columns are not padded: a factorisation costs the cube of the rows."""
    m, n = task.A.shape
    return None if is_wide(task) and n > ROWS else _COLUMNS_IF_SHORT if m <= ROWS else COLUMNS


def require_penalised(task: Task) -> None:
    if not np.any(jax.device_get(task.restrictions).regularized(task.A.shape[1])):
        raise ValueError("`regularizer` acts on no coefficient. Give one a positive strength.")


def as_strengths(strengths: Any, name: str, wide: bool) -> Float[Array, " fits"] | None:
    if strengths is None:
        return None
    array = as_floating(as_numeric(strengths, name))
    if array.ndim != 1 or not array.size:
        raise ValueError(
            f"{name} must be a list of multiples of the regularizer, but has shape "
            f"{array.shape}. Put a single one in a list."
        )
    if not is_traced(array):
        values = np.asarray(array)
        require_finite(values, name)
        require(values >= 0, values, f"{name} holds {{}}. None may be negative.")
        undetermined = f"{name} holds {{}}, which leaves the coefficients of wide data free."
        require((values > 0) | (not wide), values, f"{undetermined} Use a small positive one.")
    return array


def _path(task: Task, strengths: Array | None, sweep: Sweep) -> Solution:
    held = sweep.wide and bool(ops.missing(task.penalty))
    complete = task.replace(penalty=held_shape(task)) if held else task
    quick = is_lasso(task) and not ops.missing(complete.penalty)
    path = (by_working_sets if quick else by_ordinary_fits)(complete, strengths, sweep)
    if quick and is_eager(path) and not sweep.wide and can_whiten(task):
        path = _mended(task, path, sweep)
    if held:
        path = as_held(path, task.penalty)
    if held or strengths is None:
        # The pilot's shape and the default strengths move with the data, and nothing follows them.
        path = undefined_derivatives(np.True_, task, path)
    return path


def _mended(task: Task, path: Solution, sweep: Sweep) -> Solution:
    """Fits that stalled are made again by the ordinary solvers, whose columns are orthonormal."""
    stalled = np.flatnonzero(np.asarray(path.status) == Status.STALLED)
    if not len(stalled):
        return path
    again = by_ordinary_fits(task, jax.device_put(np.asarray(path.strengths)[stalled]), sweep)
    better = np.flatnonzero(np.asarray(again.status) == Status.CONVERGED)
    return jax.tree.map(lambda old, new: old.at[stalled[better]].set(new[better]), path, again)


def _complaint(path: Solution, failed: np.ndarray) -> str:
    first = f"{float(np.asarray(path.strengths)[failed[0]]):.3g}"
    count = f"{len(failed)} of {len(path.status)}"
    return f"At {count} strengths, first {first}: {path.message[failed[0]]}"
