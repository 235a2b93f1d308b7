"""The bootstrap, as a batch of fits to one data set under random frequency weights."""

import dataclasses
import numbers
import warnings
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..arrays import require
from ..devices import on_any_mesh, on_one_cpu
from ..fitting import as_solver, fit
from ..labels import column_names, require_same_rows
from ..penalties import Penalty, QuantileHuber
from ..precision import is_eager, is_traced, run_in, working_dtype
from ..problem.diagnosis import REFUSED, refuse
from ..problem.inputs import as_task, check_values
from ..problem.task import Task
from ..solution import Solution
from ..solvers.base import Solver
from ..solvers.progress import mapped
from ..status import ConvergenceWarning, Status
from .lost_levels import Reference, pinned
from .sample import cluster_numbers

_DEFAULT_PENALTY = QuantileHuber()
_BATCH_ENTRIES = 2**26  # of A, over the replicates that an accelerator solves at once


def bootstrap(
    A: Any,
    y: Any,
    penalty: Penalty = _DEFAULT_PENALTY,
    *,
    key: PRNGKeyArray,
    replicates: int = 200,
    clusters: Any = None,
    solver: Solver | None = None,
    weights: Any = None,
    regularizer: Penalty | None = None,
    bounds: tuple[Any, Any] | None = None,
    constraints: tuple[Any, Any] | None = None,
    criterion: Literal["joint", "marginal"] = "joint",
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Fit `replicates` resamples of the rows. Every field of the result gains a leading axis.

    Args:
        key: a JAX random key, such as `jax.random.key(0)`.
        clusters: a label for each row. Whole clusters are then drawn, and keep their weights.
        weights: frequencies. Without `clusters` they must be whole numbers: a row of weight 2 is
            drawn as two separate rows.
        progress: show a bar that counts the replicates, with any solver.

    The other arguments are those of `fit`. A resample can lose every row of a level or a unit. It
    still converges, with NaN for the coefficients that it does not determine, so summarise the
    replicates with `np.nanquantile` and the like.
    """
    if (
        isinstance(replicates, bool)
        or not isinstance(replicates, numbers.Integral)
        or replicates < 1
    ):
        raise ValueError(f"`replicates` must be a positive whole number, not {replicates!r}.")
    if not eqx.is_array(key):
        raise ValueError(f"`key` must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    require_same_rows(A=A, y=y, weights=weights, clusters=clusters)
    task = as_task(A, y, penalty, weights, regularizer, bounds, constraints, criterion)
    method = as_solver(solver, task, tol, max_steps, progress=False)
    if clusters is not None:
        clusters = cluster_numbers(clusters, len(task.y))
        if not clusters.any():
            raise ValueError("`clusters` has only one label, so there is nothing to resample.")
    groups = None if clusters is None else int(clusters.max()) + 1
    eager = is_eager((task, key))
    dtype = working_dtype(*task.data(), eager=eager)

    def run() -> Solution:
        posed, keys = task.astype(dtype), jax.random.split(key, int(replicates))
        pin = _may_lose_levels(task) and (
            not eager or bool(on_any_mesh(_lose_any, posed, keys, clusters, groups))
        )
        return on_any_mesh(_refit, posed, method, keys, clusters, groups, pin, bool(progress))

    if not eager:
        return run()

    check_values(task, column_names(A))
    if task.weights is not None and clusters is None:
        complaint = (
            "`weights` holds {}, and only whole numbers can be resampled as frequencies. For "
            "sampling weights pass clusters=np.arange(len(y)), which draws each row along with its "
            "weight, or the labels of the survey's own clusters."
        )
        require(np.asarray(task.weights) % 1 == 0, task.weights, complaint)
    solutions = run_in(dtype, run)
    status = np.asarray(solutions.status)
    if np.isin(status, REFUSED).all():
        with jax.enable_x64(True):
            refuse(task.astype(dtype), Status(status[0]), column_names(A))
    if len(failed := np.flatnonzero(status != Status.CONVERGED)):
        warnings.warn(
            f"{len(failed)} of {replicates} replicates failed; select the others by `converged`. "
            f"The first: {solutions.message[failed[0]]}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solutions


def _may_lose_levels(task: Task) -> bool:
    """False if a regularizer is known to act on every coefficient, and so to determine them all."""
    regularizer = task.restrictions.regularizer
    strengths = [] if regularizer is None else [term.strength for term in regularizer._terms()]
    return not any(not is_traced(s) and np.all(np.asarray(s) > 0) for s in strengths)


@eqx.filter_jit
def _lose_any(task: Task, keys: Array, clusters: Array | None, groups: int | None) -> Array:
    reference = Reference.of(task)
    loses = lambda key: reference.loss(_resampled(task, key, clusters, groups)).free.any()
    return jax.lax.map(loses, keys).any()


@eqx.filter_jit
def _refit(
    task: Task,
    solver: Solver,
    keys: Array,
    clusters: Array | None,
    groups: int | None,
    pin: bool,
    progress: bool,
) -> Solution:
    limits = {
        f.name: getattr(task.restrictions, f.name) for f in dataclasses.fields(task.restrictions)
    }
    options: dict[str, Any] = limits | {"criterion": "marginal" if task.marginal else "joint"}
    reference = Reference.of(task) if pin else None

    def one(key: Array) -> Solution:
        weights = _resampled(task, key, clusters, groups)
        if reference is None:
            return fit(task.A, task.y, task.penalty, solver=solver, weights=weights, **options)
        loss = reference.loss(weights)
        A, y, weights = pinned(task, weights, loss)
        found = fit(A, y, task.penalty, solver=solver, weights=weights, **options)
        return dataclasses.replace(found, coef=jnp.where(loss.undetermined, np.nan, found.coef))

    m, n = task.A.shape
    together = None if on_one_cpu() else min(max(_BATCH_ENTRIES // (m * n), 1), len(keys))
    if progress:
        return mapped(one, keys, "bootstrap", together)
    return jax.lax.map(one, keys, batch_size=together)


def _resampled(
    task: Task, key: Array, clusters: Array | None, groups: int | None
) -> Float[Array, " m"]:
    def tally(size: int) -> Array:
        draws = jax.random.randint(key, (size,), 0, size, "int32")
        return jnp.bincount(draws, length=size).astype(task.y.dtype)

    if groups is not None:
        return tally(groups)[clusters] * task.row_weights()
    if task.weights is None:
        return tally(len(task.y))
    total = jnp.sum(task.weights)
    return jax.random.multinomial(key, jnp.round(total), task.weights / total, dtype=total.dtype)
