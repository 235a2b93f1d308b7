"""`fit_robust`: set clear outliers aside, and tune the loss to the rest."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool

from ..core import progress as bars
from ..core.control import Flag, select
from ..core.devices import mapped_on_cpu, on_any_mesh
from ..core.labels import column_names
from ..core.precision import Scalar
from ..core.stages import can_stage, stage
from ..core.status import REFUSED, Limit
from ..core.tracing import at_top_level, is_traced
from ..model.inputs import as_task, densified
from ..model.links import at_rows, of_scale
from ..model.record import Record
from ..model.solution import Solution, estimated_bits
from ..model.task import Start, Task
from ..penalties import Huber, Penalty, SkewT, ops
from ..penalties.coordinates import family_of
from ..solvers.protocol import Solver
from ..strategies.detection import Detection, detect, exact_s_estimate
from ..strategies.s_estimate import SEstimate, following_scale
from ..strategies.standardising import detect_again
from .fit import as_solver, fit_task
from .solve import on_device, solve

ROBUST_PENALTY = SkewT()


def fit_robust(
    A: Any,
    y: Any,
    penalty: Penalty = ROBUST_PENALTY,
    *,
    weights: Any = None,
    varying: Mapping[str, Any] | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Fit y ≈ A @ coef when the noise is unknown, and the data may hold outliers.

    Clear outliers and bad leverage points are set aside, and the result's `set_aside` marks them.
    The penalty is tuned to the other rows by marginal likelihood, under weak priors. If y has many
    equal values, or its noise changes from row to row, a Huber fit is returned, and `message` says
    so.

    Args:
        A: the m×n design, as in `fit`. No intercept is added, and a sparse `A` is made dense.
        y: the m responses.
        penalty: the loss. Parameters that it gives are held fixed. `Bisquare()` gives the
            MM-estimator.
        weights: frequency weights: 2 equals a repeated row, 0 a dropped one.
        varying: a design for each parameter that depends on covariates, as in `fit`. Each row is
            then judged against its own scale, and a prior keeps that from collapsing to 0.
        tol: the optimality residual that counts as converged in the last fit, to the rows that are
            kept. None is 1e-9, or 2e-5 in float32.
        max_steps: the most iterations in each run of that fit's solver.
        progress: show a bar that counts the iterations.

    Returns:
        The fit, whose `set_aside` marks the rows that were left out.
    """
    task = as_robust(as_task(A, y, penalty, weights, varying=varying))
    method = Method.of(task, tol, max_steps, progress)
    compute = lambda task, _: solve_robust(task, method)
    return fit_task(task, None, column_names(A), method.solver, compute)


class Method(NamedTuple):
    solver: Solver
    fallback: Solver
    progress: bool

    @classmethod
    def of(cls, task: Task, tol: float | None, max_steps: int | None, progress: bool) -> "Method":
        tasks = task, task.replace(penalty=Huber(1.0), varying=of_scale(task.varying))
        first, second = (as_solver(None, task, tol, max_steps, False) for task in tasks)
        return cls(first, second, bool(progress))


def as_robust(task: Task) -> Task:
    """A task with a dense design, and the criterion of `fit_robust`."""
    m, n = task.A.shape
    rows = m if task.weights is None or is_traced(task.weights) else np.count_nonzero(task.weights)
    if rows == n:
        raise ValueError(
            f"`fit_robust` needs more rows than the {n} coefficients, to judge them by."
        )
    return densified(task).replace(robust=True)


def solve_robust(task: Task, method: Method) -> Solution:
    """The solution of a task in one dtype."""
    if can_stage(task) and not method.progress:
        return _solve(on_device(task), method)
    return _in_one_program(task, method)


@stage
def _in_one_program(task: Task, method: Method) -> Solution:
    run = lambda: on_any_mesh(_solve, task, method)
    return bars.shown(run, "fit_robust", None) if method.progress else run()


class _Plan(NamedTuple):
    """The fit with the user's penalty, or the fall-back."""

    wanted: Flag
    task: Task  # with no weight on any row unless it is wanted, and then it takes no step
    start: Start
    set_aside: Bool[Array, " m"]
    record: Record


def _solve(task: Task, method: Method) -> Solution:
    weights, factor = _counted(task.y, task.weights)
    task = task.replace(weights=weights)
    examined = _examined if at_top_level() else functools.partial(mapped_on_cpu, _examined)
    found, resistant = examined(task if at_top_level() else stop_gradient(task))

    def fitted(plan: _Plan, solver: Solver, falls_back: bool) -> Solution:
        solution = solve(plan.task, solver, plan.start)
        return _concluded(task, plan.set_aside, plan.record, solution, factor, falls_back)

    solution = fitted(_first_plan(task, found, resistant), method.solver, False)
    if not _reasons(task.penalty).fell_back:
        return solution
    plan = _second_plan(task, found, solution.limit)
    if at_top_level():
        return fitted(plan, method.fallback, True) if plan.wanted else solution
    # A loop, as in `when`, could not be differentiated in reverse.
    return select(plan.wanted, fitted(plan, method.fallback, True), solution)


@stage
def _counted(y: Array, weights: Array | None) -> tuple[Array, Scalar]:
    """Weights that count at least one observation for each row, and the factor that took."""
    weights = jnp.ones_like(y) if weights is None else weights
    factor = jnp.maximum(jnp.sum((weights > 0).astype(y.dtype)) / abs(jnp.sum(weights)), 1)
    factor = jnp.where(factor < np.inf, factor, 1)
    return weights * factor, factor


def _examined(task: Task) -> tuple[Detection, SEstimate | None]:
    found, form = detect(task.replace(varying=None))
    if task.varying is not None:
        found = detect_again(task, form, found)
    return found, exact_s_estimate(task, form, found.resistant) if task.is_mm else None


def _reasons(penalty: Penalty) -> Record:
    """The findings on which to fall back.

    Only a shape that is left to us is ours to give up, and a given convex one cannot collapse.
    """
    missing = ops.missing(penalty)
    if "scale" not in missing or len(ops.components(penalty)) > 1:
        return Record()
    if len(missing) > 1:
        return Record(tied=True, misfit=True)
    return Record(tied=not ops.is_plq(penalty))


def _heeded(task: Task, found: Detection) -> Record:
    reasons, record = _reasons(task.penalty), found.record
    return record._replace(tied=record.tied & reasons.tied, misfit=record.misfit & reasons.misfit)


def _plan(
    task: Task, wanted: Flag, penalty: Penalty, start: Start, aside: Array, record: Record
) -> _Plan:
    weights = task.row_weights() * (wanted & ~aside).astype(task.y.dtype)
    task = task.replace(weights=weights, penalty=penalty, marginal=bool(ops.missing(penalty)))
    return _Plan(wanted, task, start, aside, record)


@stage
def _first_plan(task: Task, found: Detection, resistant: SEstimate | None) -> _Plan:
    penalty, wanted = task.penalty, ~_heeded(task, found).fell_back
    if resistant is not None:
        penalty = ops.replaced(penalty, scale=following_scale(task, resistant))
        none = jnp.zeros_like(found.outliers), Record()
        return _plan(task, wanted, penalty, (resistant.beta, None), *none)
    alike = ops.same_kind(penalty, found.penalty)
    start: Start = found.coef, found.penalty if alike else None
    if task.varying is not None and not alike:
        start = None  # the solver's own start then finds how the scale varies
    # Least squares has no defence of its own against the tails that a t would keep.
    aside = found.suspects if ops.is_quadratic(penalty) else found.outliers
    return _plan(task, wanted, penalty, start, aside, Record(coded=found.record.coded))


@stage
def _second_plan(task: Task, found: Detection, limit: Array) -> _Plan:
    """`limit` is the first fit's, whose scale may yet have collapsed onto a few heavy rows."""
    collapsed = (limit == Limit.EXACT_FIT) & ~found.exact
    record = _heeded(task, found)
    record = record._replace(misfit=record.misfit | (collapsed & ~record.tied))
    huber = ops.replaced(Huber(), kappa=record.kappa.astype(task.y.dtype))
    task = task.replace(varying=of_scale(task.varying))
    return _plan(
        task, record.fell_back, huber, (found.coef, None), found.outliers_if_misfit, record
    )


@stage
def _concluded(
    task: Task, aside: Array, record: Record, solution: Solution, factor: Scalar, fell_back: bool
) -> Solution:
    penalty, objective, varying = solution.penalty, solution.objective, solution.varying
    if fell_back:
        family = family_of(task.penalty, task.y.dtype)
        usual = family.penalty(family.usual()[0])
        penalty = ops.map_components(lambda p: ops.replaced(p, scale=solution.penalty.scale), usual)
        if task.varying is not None:
            others = {name: Z for name, Z in task.varying.items() if name != "scale"}
            zeros = {name: jnp.zeros_like(Z[0]) for name, Z in others.items()}
            penalty, varying = at_rows(penalty, zeros, others), zeros | (varying or {})
    elif task.is_mm:
        r = task.residual(solution.coef)
        aside = abs(r) >= ops.breakpoints(penalty)[1]
        objective -= task.row_weights() @ jnp.where(aside, ops.value(penalty, r), 0)
    refused = jnp.isin(solution.status, np.array(REFUSED, "int32"))
    found = {name: getattr(record, name) & ~refused for name in ("coded", "tied", "misfit")}
    return dataclasses.replace(
        solution._noting(robust=True, **found),
        penalty=penalty,
        # The NaN of a fit that was not wanted must stay out of the derivative in the weights.
        objective=jnp.where(refused, np.nan, jnp.where(refused, 0, objective) / factor),
        set_aside=aside & ~refused,
        _estimated=jnp.int32(estimated_bits(task.penalty)),
        varying=varying,
        _designs=task.varying,
    )
