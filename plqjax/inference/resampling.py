"""The bootstrap, as a batch of fits to one data set under random frequency weights."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..core.arrays import is_count, require
from ..core.labels import column_names, require_same_rows
from ..core.tracing import is_eager, is_traced
from ..likelihood.interface import DEFAULT_PENALTY
from ..likelihood.method import as_solver, maximised
from ..penalties import Penalty
from ..problem.calls import run_fit
from ..problem.diagnosis import check_values
from ..problem.inputs import as_task
from ..problem.padding import with_rows
from ..problem.record import Record
from ..problem.solution import Solution, as_posed
from ..problem.spread import is_auto
from ..problem.task import Start, Task
from ..problem.weighting import Weighting, with_weighting
from ..robust.interface import as_robust
from ..robust.method import RobustMethod, solve_robust
from ..runtime.calls import execute
from ..runtime.devices import on_one_cpu
from ..runtime.progress import mapped
from ..runtime.stages import stage
from ..solvers.protocol import Solver
from .dependence import Dependence
from .lost_levels import Reference, pinned

_BATCH_ENTRIES = 2**26  # of A, over the replicates that an accelerator solves at once


def bootstrap(
    A: Any,
    y: Any,
    penalty: Penalty | Solution = DEFAULT_PENALTY,
    *,
    key: PRNGKeyArray,
    replicates: int = 200,
    clusters: Any = None,
    solver: Solver | None = None,
    weights: Any = None,
    weighting: Weighting = "frequency",
    varying: Mapping[str, Any] | None = None,
    regularizer: Penalty | None = None,
    bounds: tuple[Any, Any] | None = None,
    constraints: tuple[Any, Any] | None = None,
    criterion: Literal["joint", "marginal"] = "joint",
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Fit resamples of the rows, drawn with replacement.

    A resample can lose every row of a factor's level, or of a unit that has its own column. It
    still converges, with NaN for the coefficients that it does not determine, so summarise the
    replicates with `np.nanquantile` and the like.

    Args:
        A: the m×n design, as in `fit`. No intercept is added.
        y: the m responses.
        penalty: the loss, as in `fit`; or the result of `fit` or `fit_robust`, to have that fit
            repeated.
        key: a JAX random key, such as `jax.random.key(0)`.
        replicates: the number of resamples.
        clusters: a label for each row. Whole clusters are then drawn, and keep their weights.
        solver: as in `fit`.
        weights: as in `fit`. Frequencies must be whole numbers unless there are `clusters`: a row
            of weight 2 is drawn as two separate rows.
        weighting: as in `fit`. A row is drawn along with its sampling or precision weight.
        varying: as in `fit`. A fit to repeat brings its own.
        regularizer: as in `fit`. Give it again with a fit to repeat.
        bounds: likewise.
        constraints: likewise.
        criterion: as in `fit`.
        tol: as in `fit`.
        max_steps: as in `fit`.
        progress: show a bar that counts the replicates, with any solver.

    Returns:
        A batch of fits, whose fields have a leading axis of replicates.
    """
    if not is_count(replicates):
        raise ValueError(f"`replicates` must be a positive whole number, not {replicates!r}.")
    if not eqx.is_array(key):
        raise ValueError(f"`key` must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    require_same_rows(A=A, y=y, weights=weights, clusters=clusters)
    posed = Record()
    if isinstance(penalty, Solution):
        varying = penalty._designs if varying is None else varying
        penalty, posed = _to_repeat(penalty)
    auto = is_auto(varying) or bool(posed.auto and varying is None)
    if auto and not posed.robust:
        raise ValueError('varying="auto" is for `fit_robust`. Pass its result as the `penalty`.')
    if posed.precision and (weighting != "precision" or weights is None):
        raise ValueError('Pass the `weights` of that fit again, with weighting="precision".')
    varying = None if auto else varying
    task = as_task(A, y, penalty, weights, regularizer, bounds, constraints, criterion, varying)
    task = with_weighting(task, weighting)
    if weighting == "sampling" and clusters is None:
        clusters = np.arange(len(task.y))
    task = task.replace(marginal=bool(task.marginal or posed.marginal))
    if (posed.regularized or posed.constrained) and not task.restrictions:
        raise ValueError("Pass the `regularizer`, `bounds` and `constraints` of that fit again.")
    method: Solver | RobustMethod
    if not posed.robust:
        method = as_solver(solver, task, tol, max_steps, progress=False)
    elif task.restrictions or solver is not None:
        raise ValueError(
            "`fit_robust` takes no `solver`, `regularizer`, `bounds` or `constraints`."
        )
    else:
        task = as_robust(task)
        method = RobustMethod.of(task, tol, max_steps, progress=False, auto=auto)
    if clusters is not None:
        clusters = Dependence.of(clusters, len(task.y)).clusters
        if not clusters.any():
            raise ValueError("`clusters` has only one label, so there is nothing to resample.")
    groups = None if clusters is None else int(clusters.max()) + 1

    def solve(task: Task, _: Start) -> Solution:
        keys = jax.random.split(key, int(replicates))
        pin = _may_lose_levels(task) and (
            not is_eager((task, key)) or bool(execute(_lose_any, task, keys, clusters, groups))
        )
        return execute(_refit, task, method, keys, clusters, groups, pin, bool(progress))

    def check() -> None:
        check_values(task, column_names(A))  # at any size, since a resample may miss a bad row
        if task.weights is not None and clusters is None:
            _require_frequencies(np.asarray(task.weights))

    return run_fit(
        solve,
        task,
        column_names(A),
        also_reads=key,
        check=check,
        least_columns=None,
        complaint=_complaint,
        refused_if=np.all,
    )


def _require_frequencies(weights: np.ndarray) -> None:
    complaint = (
        "`weights` holds {}, and only whole numbers can be resampled as frequencies. For other "
        'weights pass weighting="sampling" or "precision". Those draw each row along with its '
        "weight, as clusters=np.arange(len(y)) does."
    )
    require(weights % 1 == 0, weights, complaint)


def _complaint(fits: Solution, failed: np.ndarray) -> str:
    return (
        f"{len(failed)} of {len(fits.status)} replicates failed; select the others by `converged`. "
        f"The first: {fits.message[failed[0]]}"
    )


def _to_repeat(solution: Solution) -> tuple[Penalty, Record]:
    if solution.taus is not None:
        raise ValueError(
            "`bootstrap` does not repeat `fit_quantiles`. Use `summary`, or jax.vmap that function "
            "over resampled `weights`."
        )
    if is_traced(solution) or solution.coef.ndim != 1:
        raise ValueError("To repeat a fit, pass one concrete result. Under jit, close over it.")
    if solution.priors is not None:
        raise ValueError("`bootstrap` does not repeat a fit that has `priors`. Use jax.vmap.")
    return as_posed(solution), solution._record


def _may_lose_levels(task: Task) -> bool:
    """False if a regularizer is known to act on every coefficient, and so to determine them all."""
    strengths = [summand.strength for summand in task.restrictions.summands()]
    return not any(not is_traced(s) and np.all(np.asarray(s) > 0) for s in strengths)


@stage
def _lose_any(task: Task, keys: Array, clusters: Array | None, groups: int | None) -> Array:
    reference = Reference.of(task)
    loses = lambda key: reference.loss(_resampled(task, key, clusters, groups)).free.any()
    return jax.lax.map(loses, keys).any()


@stage
def _refit(
    task: Task,
    method: Solver | RobustMethod,
    keys: Array,
    clusters: Array | None,
    groups: int | None,
    pin: bool,
    progress: bool,
) -> Solution:
    reference = Reference.of(task) if pin else None

    def solved(task: Task) -> Solution:
        found = (
            solve_robust(task, method)
            if isinstance(method, RobustMethod)
            else maximised(task, method)
        )
        return dataclasses.replace(found, _designs=None)

    def one(key: Array) -> Solution:
        weights = _resampled(task, key, clusters, groups)
        if reference is None:
            return solved(task.replace(weights=weights))
        loss = reference.loss(weights)
        A, y, weights = pinned(task, weights, loss)
        extra = np.arange(len(y)) % len(task.y)  # any rows of a design will do for the pins
        varying = jax.tree.map(lambda Z: Z[extra], task.varying)
        given = jax.tree.map(lambda x: x[extra] if x.ndim else x, task.weighting)
        found = solved(task.replace(A=A, y=y, weights=weights, varying=varying, weighting=given))
        found = with_rows(found, lambda x: x[: len(task.y)])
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
