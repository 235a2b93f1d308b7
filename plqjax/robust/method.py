"""One robust regression, from a checked task: search, fit the rows that are kept, or fall back."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool

from ..core.precision import Scalar
from ..core.status import Limit
from ..core.tracing import at_top_level
from ..likelihood.method import as_solver
from ..penalties import Huber, Penalty, ops
from ..penalties.coordinates import family_of
from ..problem.links import at_rows, of_scale
from ..problem.record import Record
from ..problem.scaling import divided, under_weighting, undivided
from ..problem.solution import Solution, estimated_bits, is_refused
from ..problem.spread import Spread
from ..problem.task import Start, Task
from ..runtime.calls import execute, per_problem
from ..runtime.control import Flag, select
from ..runtime.stages import stage
from ..solvers.default.choice import newton_solver
from ..solvers.protocol import Solver
from ..solvers.s_estimate import SEstimate, following_scale
from ..solvers.solve import solve
from .detection import Detection, detect, exact_s_estimate
from .spread_choice import Candidates

_FINDINGS = ("coded", "tied", "misfit", "uneven")  # of a `Record`


class RobustMethod(NamedTuple):
    solver: Solver
    fallback: Solver
    progress: bool
    auto: bool  # whether to follow the spread that the search finds

    @classmethod
    def of(
        cls, task: Task, tol: float | None, max_steps: int | None, progress: bool, auto: bool
    ) -> "RobustMethod":
        if auto and task.is_mm:
            raise ValueError(
                f"{task.penalty!r} has no density, so its scale cannot vary. Fit it without "
                "`varying`."
            )
        first, second = as_solver(None, task, tol, max_steps, False), newton_solver(tol, max_steps)
        if varying := of_scale(task.varying):
            huber = task.replace(penalty=Huber(1.0), varying=varying)
            second = as_solver(None, huber, tol, max_steps, False)
        return cls(first, second, bool(progress), auto)


def solve_robust(task: Task, method: RobustMethod, factors: Sequence[int] = ()) -> Solution:
    """The solution of a task in one dtype."""
    numbers = np.pad(np.array(factors, "int32"), (0, task.A.shape[1] - len(factors)))
    bar = ("fit_robust", None) if method.progress else None
    return execute(_weighted, task, method, numbers, bar=bar)


def _weighted(task: Task, method: RobustMethod, factors: Any) -> Solution:
    candidates: Candidates | None = None
    if task.varying is None and not task.is_mm:
        candidates = Candidates(task.A, factors, method.auto)  # type: ignore[arg-type]
    elif task.varying is not None and "scale" in task.varying:
        candidates = Candidates(task.varying["scale"], None, False)
    return under_weighting(task, lambda task: _solve(task, method, candidates))


class _Plan(NamedTuple):
    """The fit with the user's penalty, or the fall-back."""

    wanted: Flag
    task: Task  # with no weight on any row unless it is wanted, and then it takes no step
    start: Start
    set_aside: Bool[Array, " m"]
    record: Record


def _solve(task: Task, method: RobustMethod, candidates: Candidates | None) -> Solution:
    weights, factor = as_counts(task.y, task.weights)
    task = task.replace(weights=weights)
    found, resistant = per_problem(_examined, task, candidates)
    scale: Any = None
    if candidates is not None and (method.auto or task.varying is not None):
        scale = _relative_scale(found.spread, candidates.X)

    def fitted(plan: _Plan, solver: Solver, falls_back: bool) -> Solution:
        solution = solve(plan.task, solver, plan.start)
        solution = robust_solution(task, plan.set_aside, plan.record, solution, factor, falls_back)
        if not method.auto:
            return solution
        return _following(solution, weights, factor, found.spread, scale, falls_back)

    alike = divided(task, scale) if method.auto else task
    solution = fitted(
        _first_plan(alike, found, resistant, scale, method.auto), method.solver, False
    )
    if not _reasons(task.penalty).fell_back:
        return solution
    plan = _second_plan(task, found, solution.limit, method.auto)
    if at_top_level():
        return fitted(plan, method.fallback, True) if plan.wanted else solution
    # A loop, as in `when`, could not be differentiated in reverse.
    return select(plan.wanted, fitted(plan, method.fallback, True), solution)


@stage
def _relative_scale(spread: Spread, X: Array) -> Array:
    return spread.relative_scale(stop_gradient(X))


@stage
def _following(
    solution: Solution, weights: Array, factor: Scalar, spread: Spread, scale: Any, fell_back: bool
) -> Solution:
    """A fall-back is fitted to the rows as they were given."""
    if fell_back:
        return dataclasses.replace(solution, _spread=spread.even())._noting(auto=True)
    solution = undivided(solution, weights / factor, scale)
    return dataclasses.replace(solution, _spread=spread)._noting(auto=True)


@stage
def as_counts(y: Array, weights: Array | None) -> tuple[Array, Scalar]:
    """Weights that count at least one observation for each row, and the factor that took."""
    weights = jnp.ones_like(y) if weights is None else weights
    factor = jnp.maximum(jnp.sum((weights > 0).astype(y.dtype)) / abs(jnp.sum(weights)), 1)
    factor = jnp.where(factor < np.inf, factor, 1)
    return weights * factor, factor


def _examined(task: Task, candidates: Candidates | None) -> tuple[Detection, SEstimate | None]:
    found, form, rough = detect(task, candidates)
    return found, exact_s_estimate(task, form, rough) if task.is_mm else None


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


def _heeded(task: Task, found: Detection, auto: bool) -> Record:
    """What was found, less any reason to fall back that does not apply to this task."""
    reasons, record = _reasons(task.penalty), found.record
    if task.varying is None and not auto:
        record = record._replace(uneven=found.marked, misfit=found.marked & reasons.misfit)
    return record._replace(tied=record.tied & reasons.tied)


def _plan(
    task: Task, wanted: Flag, penalty: Penalty, start: Start, aside: Array, record: Record
) -> _Plan:
    weights = task.row_weights() * (wanted & ~aside).astype(task.y.dtype)
    task = task.replace(weights=weights, penalty=penalty, marginal=bool(ops.missing(penalty)))
    return _Plan(wanted, task, start, aside, record)


@stage
def _first_plan(
    task: Task, found: Detection, resistant: SEstimate | None, scale: Any, auto: bool
) -> _Plan:
    record = _heeded(task, found, auto)
    penalty, wanted = task.penalty, ~record.fell_back
    if resistant is not None:
        penalty = ops.replaced(penalty, scale=following_scale(task, resistant))
        none = jnp.zeros_like(found.outliers), Record()
        return _plan(task, wanted, penalty, (resistant.beta, None), *none)
    alike = ops.same_kind(penalty, found.penalty)
    start: Start = found.coef, found.penalty if alike else None
    if alike and of_scale(task.varying):
        start = found.coef, ops.replaced(found.penalty, scale=found.penalty.scale * scale)
    elif task.varying is not None and not alike:
        start = None  # the solver's own start then finds how the scale varies
    # Least squares has no defence of its own against the tails that a t would keep.
    aside = found.suspects if ops.is_quadratic(penalty) else found.outliers
    return _plan(task, wanted, penalty, start, aside, record._replace(tied=False, misfit=False))


@stage
def _second_plan(task: Task, found: Detection, limit: Array, auto: bool) -> _Plan:
    """`limit` is the first fit's, whose scale may yet have collapsed onto a few heavy rows."""
    collapsed = (limit == Limit.EXACT_FIT) & ~found.exact
    record = _heeded(task, found, auto)
    record = record._replace(misfit=record.misfit | (collapsed & ~record.tied))
    huber = ops.replaced(Huber(), kappa=record.kappa.astype(task.y.dtype))
    task = task.replace(varying=of_scale(task.varying))
    return _plan(task, record.fell_back, huber, (found.coef, None), found.outliers, record)


@stage
def robust_solution(
    task: Task, aside: Array, record: Record, solution: Solution, factor: Scalar, fell_back: bool
) -> Solution:
    """With the task's kind of penalty, what was found, and an objective in the given weights."""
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
    refused = is_refused(solution.status)
    found = {name: getattr(record, name) & ~refused for name in _FINDINGS}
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
