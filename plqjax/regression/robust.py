"""`fit_robust`: set clear outliers aside, and tune the loss to the rest."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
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
from ..model.inputs import as_task, densified, with_weighting
from ..model.links import at_rows, of_scale
from ..model.record import Record
from ..model.scaling import divided, under_weighting, undivided
from ..model.solution import Solution, estimated_bits
from ..model.spread import Spread
from ..model.task import Start, Task
from ..penalties import Huber, Penalty, SkewT, ops
from ..penalties.coordinates import family_of
from ..solvers.protocol import Solver
from ..strategies.detection import Detection, detect, exact_s_estimate
from ..strategies.s_estimate import SEstimate, following_scale
from ..strategies.spread_choice import Candidates
from .fit import as_solver, fit_task
from .solve import on_device, solve

ROBUST_PENALTY = SkewT()
_FINDINGS = ("coded", "tied", "misfit", "uneven")  # of a `Record`


def fit_robust(
    A: Any,
    y: Any,
    penalty: Penalty = ROBUST_PENALTY,
    *,
    weights: Any = None,
    weighting: Literal["frequency", "sampling", "precision"] = "frequency",
    varying: Mapping[str, Any] | Literal["auto"] | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Fit y ≈ A @ coef when the noise is unknown, and the data may hold outliers.

    Clear outliers and bad leverage points are set aside, and the result's `set_aside` marks them.
    Each row is judged against its own scale. The penalty is tuned to the other rows by marginal
    likelihood, under weak priors. If y has many equal values, or its spread is uneven and `varying`
    is not given, a Huber fit is returned, and `message` says so.

    Args:
        A: the m×n design, as in `fit`. No intercept is added, and a sparse `A` is made dense.
        y: the m responses.
        penalty: the loss. Parameters that it gives are held fixed. `Bisquare()` gives the
            MM-estimator.
        weights: a weight for each row, as in `fit`.
        weighting: what those mean, as in `fit`.
        varying: "auto" to find whether the scale follows a column or the fitted value, and weigh
            the rows by it. The result's `penalty` is then a typical row's, and `penalty_at(A)` has
            each row's. Or a design for each parameter that depends on covariates, as in `fit`.
        tol: the optimality residual that counts as converged in the last fit, to the rows that are
            kept. None is 1e-9, or 2e-5 in float32.
        max_steps: the most iterations in each run of that fit's solver.
        progress: show a bar that counts the iterations.

    Returns:
        The fit, whose `set_aside` marks the rows that were left out.
    """
    return fit_with_factors(A, y, penalty, weights, weighting, varying, tol, max_steps, progress)


def fit_with_factors(
    A: Any,
    y: Any,
    penalty: Penalty,
    weights: Any,
    weighting: str,
    varying: Any,
    tol: float | None,
    max_steps: int | None,
    progress: bool,
    factors: tuple[int, ...] = (),
) -> Solution:
    """`factors` number the columns of A that a spread may follow together: see `Factors`."""
    auto = is_auto(varying)
    task = as_task(A, y, penalty, weights, varying=None if auto else varying)
    task = as_robust(with_weighting(task, weighting))
    method = Method.of(task, tol, max_steps, progress, auto)
    compute = lambda task, _: solve_robust(task, method, factors)
    return fit_task(task, None, column_names(A), method.solver, compute, depth=3)


def is_auto(varying: Any) -> bool:
    return isinstance(varying, str) and varying == "auto"


class Method(NamedTuple):
    solver: Solver
    fallback: Solver
    progress: bool
    auto: bool  # whether to follow the spread that the search finds

    @classmethod
    def of(
        cls, task: Task, tol: float | None, max_steps: int | None, progress: bool, auto: bool
    ) -> "Method":
        if auto and task.is_mm:
            raise ValueError(
                f"{task.penalty!r} has no density, so its scale cannot vary. Fit it without "
                "`varying`."
            )
        tasks = task, task.replace(penalty=Huber(1.0), varying=of_scale(task.varying))
        first, second = (as_solver(None, task, tol, max_steps, False) for task in tasks)
        return cls(first, second, bool(progress), auto)


def as_robust(task: Task) -> Task:
    """A task with a dense design, and the criterion of `fit_robust`."""
    m, n = task.A.shape
    rows = m if task.weights is None or is_traced(task.weights) else np.count_nonzero(task.weights)
    if rows == n:
        raise ValueError(
            f"`fit_robust` needs more rows than the {n} coefficients, to judge them by."
        )
    return densified(task).replace(robust=True)


def solve_robust(task: Task, method: Method, factors: Sequence[int] = ()) -> Solution:
    """The solution of a task in one dtype."""
    numbers = np.pad(np.array(factors, "int32"), (0, task.A.shape[1] - len(factors)))
    if can_stage(task) and not method.progress:
        return _weighted(on_device(task), method, numbers)
    return _in_one_program(task, method, numbers)


@stage
def _in_one_program(task: Task, method: Method, factors: Any) -> Solution:
    run = lambda: on_any_mesh(_weighted, task, method, factors)
    return bars.shown(run, "fit_robust", None) if method.progress else run()


def _weighted(task: Task, method: Method, factors: Any) -> Solution:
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


def _solve(task: Task, method: Method, candidates: Candidates | None) -> Solution:
    weights, factor = _counted(task.y, task.weights)
    task = task.replace(weights=weights)
    if at_top_level():
        found, resistant = _examined(task, candidates)
    else:
        held = jax.tree.map(
            lambda x: stop_gradient(x) if eqx.is_array(x) else x, (task, candidates)
        )
        found, resistant = mapped_on_cpu(_examined, *held)
    scale: Any = None if candidates is None else _relative_scale(found.spread, candidates.X)

    def fitted(plan: _Plan, solver: Solver, falls_back: bool) -> Solution:
        solution = solve(plan.task, solver, plan.start)
        solution = _concluded(task, plan.set_aside, plan.record, solution, factor, falls_back)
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
def _counted(y: Array, weights: Array | None) -> tuple[Array, Scalar]:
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
