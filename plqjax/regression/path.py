"""`fit_path`: a fit at each of many strengths of a regularizer."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..autodiff.attach import undefined_derivatives
from ..core import entry
from ..core.arrays import as_floating, as_numeric, require, require_finite
from ..core.buckets import COLUMNS, ROWS
from ..core.labels import column_names
from ..core.precision import convert
from ..core.status import REFUSED, Status
from ..core.tracing import at_top_level, is_traced
from ..linalg.design import Design
from ..model.diagnosis import Names, check_values, refuse
from ..model.inputs import as_task
from ..model.padding import can_pad, is_small, pad
from ..model.solution import Solution
from ..model.task import Task
from ..penalties import Penalty, ops
from ..solvers.capacity import can_whiten
from ..solvers.driver import Options
from ..strategies.default import is_lasso, is_wide
from .lasso import as_held
from .lasso_path import by_working_sets
from .ordinary_path import by_ordinary_fits
from .sweep import Sweep
from .wide import held_shape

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
    """The path, with the padding, precision, errors and warnings of a user's call."""

    def compute(dtype: np.dtype) -> Solution:
        posed = padded(task).astype(dtype)
        path = _path(posed, None if given is None else convert(given, dtype), sweep)
        if posed.extent is None:
            return path
        coef = jax.device_put(np.array(path.coef)[:, : task.A.shape[1]])
        return dataclasses.replace(path, coef=coef)

    def check() -> None:
        if is_small(task) or isinstance(task.A, Design):
            check_values(task, names)
        require_penalised(task)

    review = lambda path, dtype: _review(task, path, dtype, names)
    return entry.run(compute, (task, given), task.data(), review, check, depth=2)


def padded(task: Task) -> Task:
    """Wide data of many columns stay as they are: a factorisation costs the cube of the rows."""
    m, n = task.A.shape
    if not can_pad(task, None) or (is_wide(task) and n > ROWS):
        return task
    return pad(task, None, _COLUMNS_IF_SHORT if m <= ROWS else COLUMNS)[0]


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
    if quick and at_top_level() and not sweep.wide and can_whiten(task):
        path = _mended(task, path, sweep)
    if held:
        path = as_held(path, task.penalty)
    if not at_top_level() and (held or strengths is None):
        # The pilot's shape and the default strengths move with the data, and nothing follows them.
        path = undefined_derivatives(jnp.array(True), task, path)
    return path


def _mended(task: Task, path: Solution, sweep: Sweep) -> Solution:
    """Fits that stalled are made again by the ordinary solvers, whose columns are orthonormal."""
    stalled = np.flatnonzero(np.asarray(path.status) == Status.STALLED)
    if not len(stalled):
        return path
    again = by_ordinary_fits(task, jax.device_put(np.asarray(path.strengths)[stalled]), sweep)
    better = np.flatnonzero(np.asarray(again.status) == Status.CONVERGED)
    return jax.tree.map(lambda old, new: old.at[stalled[better]].set(new[better]), path, again)


def _review(task: Task, path: Solution, dtype: np.dtype, names: Names) -> str | None:
    statuses = np.asarray(path.status)
    for status in REFUSED:
        if status in statuses:
            refuse(task, dtype, status, names)
    failed = np.flatnonzero(statuses != Status.CONVERGED)
    if not len(failed):
        return None
    first = f"{float(np.asarray(path.strengths)[failed[0]]):.3g}"
    return (
        f"At {len(failed)} of {len(statuses)} strengths, first {first}: {path.message[failed[0]]}"
    )
