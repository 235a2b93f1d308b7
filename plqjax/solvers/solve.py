"""One regression, from a checked task: prepare, solve, and return to the user's units."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.precision import Scalar, epsilon
from ..core.status import RUNNING, Limit, Status
from ..penalties import Penalty, density, ops
from ..penalties.coordinates import SHRINKING
from ..penalties.taylor import Jet
from ..penalties.varying import VaryingFamily
from ..problem.certificate import Certificate
from ..problem.collapse import has_collapsed
from ..problem.links import ShapeCoefficients, at_rows, coefficients
from ..problem.problem import Problem, collapses, pose, shape_cost
from ..problem.record import Record
from ..problem.restore import restored
from ..problem.solution import History, Solution, estimated_bits, unless_refused
from ..problem.standard_form import StandardForm, prepare
from ..problem.task import Start, Task, Vector
from ..runtime.calls import execute, per_problem
from ..runtime.control import Flag, do_while, select
from ..runtime.stages import stage
from .derivatives.attach import Solved, with_derivatives
from .driver import stopped
from .protocol import Outcome, Solver
from .starts import warm_start

# If an answer does not survive the return to the user's units, it is solved again about itself.
_ATTEMPTS = 2
_TINY = 500  # entries of A
_LAST_PLACES = 8  # roundings in a residual, relative to its terms
# A row is said to set the scale if it has this share of the sum that the scale's equation fixes,
_DOMINANT = 0.25
_IMPLAUSIBLE = 10  # and exceeds by this many nats the largest of as many exponential draws.


class _Centre(NamedTuple):
    origin: Vector
    y: Float[Array, " m"]
    attempts: Array


def solve(
    task: Task, solver: Solver, start: Start = None, form: StandardForm | None = None
) -> Solution:
    """The solution of a task in one dtype, under frequency weights, with its derivatives.

    `form` saves preparing its data again.
    """
    assert task.weighting is None
    bar = solver.caption() if solver.progress else None
    return execute(_differentiable, task, solver, start, form, bar=bar)


def _differentiable(
    task: Task, solver: Solver, start: Start, form: StandardForm | None
) -> Solution:
    chunk = None if _is_tiny(task) and not solver.progress else 1
    return with_derivatives(task, *per_problem(solved, task, solver, start, form, chunk=chunk))


def _is_tiny(task: Task) -> bool:
    """Whether a CPU gains by solving a batch of these together, as `make baseline` measures.

    It does not if each is a search, since every nested loop then waits for its slowest problem.
    """
    one_descent = ops.is_plq(task.penalty) and set(ops.missing(task.penalty)) <= {"scale"}
    plain = not (task.restrictions or task.varying or task.robust)
    return one_descent and plain and math.prod(task.A.shape) <= _TINY


def solved(task: Task, solver: Solver, start: Start, form: StandardForm | None) -> Solved:
    """`solve` as code between stages, with no derivatives."""
    data = prepare(task, solver.whitens(task)) if form is None else form
    tol = solver.attainable_tolerance(task.y.dtype)

    def attempt(centre: _Centre) -> tuple[_Centre, Solved, Flag]:
        problem = pose(task, data, centre.origin, centre.y)
        outcome = solver.solve(problem, start and warm_start(problem, data.unit, *start))
        return _conclude(task, data, problem, outcome, tol, centre.attempts)

    return do_while(attempt, _Centre(data.origin, data.y, np.int32(0)))  # type: ignore[arg-type]


@stage
def _conclude(
    task: Task, form: StandardForm, problem: Problem, outcome: Outcome, tol: float, attempts: Array
) -> tuple[_Centre, Solved, Flag]:
    """The solver's answer, which has converged only if the point to be returned is optimal too."""
    exact = collapses(task, form) & (problem.status == Status.STALLED)
    outcome = _unless_exact(problem, form, outcome, exact)
    r, slope = problem.residual(outcome.beta), outcome.slope / form.unit
    fitted, varying, normalizer, limit, collapsed = _shape(task, form, problem, outcome, r)
    collapsed &= ~exact & (problem.status == RUNNING)
    limit = stopped(exact, limit, Limit.EXACT_FIT)
    # Given parameters are returned as they came, not by way of the standard units.
    penalty = eqx.combine(task.penalty, fitted)
    answer = Certificate(task, form, penalty, problem.coef(outcome.beta), r * form.unit, slope, tol)
    coef, residual, violation = restored(answer)
    objective = task.row_weights() @ ops.value(penalty, residual) + task.restrictions.cost(coef)
    objective += form.total_weight * normalizer

    # An unbounded likelihood has no gap to measure.
    spoiled = outcome.converged & ~(violation <= tol) & (limit != Limit.EXACT_FIT)
    status, steps, history = outcome.unless(spoiled | jnp.isnan(objective)).run
    status = stopped(collapsed, status, Status.COLLAPSED)
    named = jnp.where(status == Status.CONVERGED, limit, np.int32(Limit.NONE))
    if history is not None:
        offset = objective - form.total_weight * outcome.objective
        history = History(form.total_weight * history.objective + offset, history.optimality)
    blank = functools.partial(unless_refused, status)
    solution = Solution(
        coef=blank(coef),
        penalty=eqx.combine(task.penalty, blank(fitted)),
        objective=blank(objective),
        status=status,
        limit=stopped(collapsed, named, Limit.EXACT_FIT),
        steps=steps,
        optimality=jnp.where(spoiled, violation, outcome.optimality),
        history=history,
        _estimated=jnp.int32(estimated_bits(task.penalty)),
        _posed=_record(task, _one_row(problem, slope * residual, limit)).bits(),
        varying=blank(varying),
        _designs=task.varying,
    )
    centre = _Centre(coef, residual / form.unit, attempts + 1)
    return centre, (solution, slope), spoiled & ~collapsed & (centre.attempts < _ATTEMPTS)


class _Shape(NamedTuple):
    """The estimate, in the user's units."""

    penalty: Penalty
    varying: ShapeCoefficients | None
    normalizer: Scalar  # the mean of log n_c
    limit: Int[Array, ""]
    collapsed: Flag  # onto some of the rows


def _shape(task: Task, form: StandardForm, problem: Problem, outcome: Outcome, r: Array) -> _Shape:
    family = problem.family
    if not isinstance(family, VaryingFamily):
        penalty, limit = family.concluded(outcome.theta, *problem.extremes(r), problem.rows)
        if "scale" in ops.missing(ops.components(task.penalty)[0]) and not ops.is_plq(penalty):
            # Heavy tails can collapse onto some rows, and come to rest on their rounding errors.
            terms = abs(problem.coef(outcome.beta)) @ form.norms / form.unit
            noise = ops.components(penalty)[0].scale <= _LAST_PLACES * epsilon(r.dtype) * terms
            limit = stopped(noise & (limit == Limit.BOUNDARY), limit, Limit.EXACT_FIT)
        penalty = ops.rescaled(penalty, form.unit)
        return _Shape(penalty, None, density.normalizing_term(penalty), limit, jnp.array(False))
    theta, limit = family.settled(outcome.theta, r, problem.rows)
    shrunk = jnp.isin(limit, np.array(SHRINKING, "int32"))
    collapsed = has_collapsed(family, theta, r, outcome.converged, shrunk)
    coef, typical = coefficients(family, theta), family.row.penalty(family.typical(theta))
    penalty = at_rows(ops.rescaled(typical, form.unit), coef, task.varying or {})
    normalizer = shape_cost(Jet.at(family, theta), None).value
    return _Shape(penalty, coef, normalizer + jnp.log(form.unit), limit, collapsed)


def _unless_exact(problem: Problem, form: StandardForm, outcome: Outcome, exact: Flag) -> Outcome:
    """If least squares fits exactly, that is the answer, with the scale at rounding level."""
    family = problem.family
    if not family.has_free_scale:
        return outcome
    theta = family.usual()[0] + family.scales * jnp.log(form.rounding + epsilon(problem.dtype))
    run = outcome.run._replace(status=jnp.int32(Status.CONVERGED))
    nothing = jax.tree.map(jnp.zeros_like, outcome)._replace(theta=theta, run=run)
    return select(exact, nothing, outcome)


def _one_row(problem: Problem, work: Float[Array, " m"], limit: Array) -> Flag:
    """Whether a single row sets the scale. The mean of `work`, ρ′(r)·r, is then 1."""
    if not problem.family.has_free_scale:
        return jnp.array(False)
    largest = jnp.max(jnp.where(problem.weight * work > _DOMINANT, work, 0))
    # Against the wall of a uniform density, the few rows that touch it have all of that sum.
    regular = (limit != Limit.UNIFORM) & (limit != Limit.EXACT_FIT)
    return regular & (largest > jnp.log(problem.rows) + _IMPLAUSIBLE)


def _record(task: Task, one_row: Flag) -> Record:
    limits = task.restrictions
    constrained = limits.bounds is not None or limits.constraints is not None
    return Record(limits.regularizer is not None, constrained, task.marginal, one_row)
