"""The jitted core of `fit`: standardise, solve, and restore the units."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .penalties.base import Penalty
from .penalties.shape import Coordinates
from .precision import epsilon
from .problem.certificate import Certificate
from .problem.diagnosis import REFUSED
from .problem.restore import Restored, restored
from .problem.standard import Problem, Units, standardise
from .problem.task import Task
from .solution import History, Posed, Solution
from .solvers import progress
from .solvers.base import Outcome, Solver, unsolved
from .solvers.driver import select
from .solvers.starts import Point, with_matched_scale
from .status import Limit, Status

Start = tuple[Float[Array, " n"], Penalty | None] | None

# If an answer does not survive the return to the user's units, it is solved again about itself.
_ATTEMPTS = 2
# A row is said to set the scale if it has this share of the sum that the scale's equation fixes,
_DOMINANT = 0.25
_IMPLAUSIBLE = 10  # and exceeds by this many nats the largest of as many exponential draws.


class _Attempt(NamedTuple):
    outcome: Outcome
    theta: Coordinates
    limit: Int[Array, ""]
    point: Restored


def solve(task: Task, solver: Solver, init: Start) -> tuple[Solution, Float[Array, " m"]]:
    """The solution, and the slope of the penalty at each residual, which derivatives need."""
    problem, units = standardise(task, solver._whitens(task))
    search = lambda: _verified(task, solver, init, problem, units)
    found = progress.shown(search, *solver._caption()) if solver.progress else search()
    outcome, theta, limit, (coef, residual, _) = found
    status = outcome.run.status
    fitted = problem.shape.penalty(theta)._rescaled(units.residual)
    # Given parameters are returned as they came, not by way of the standard units.
    penalty = eqx.combine(task.penalty, fitted)
    objective = task.objective(coef, penalty, residual)
    slope = outcome.slope / units.residual

    history = outcome.run.history
    if history is not None:
        offset = objective - problem.count * outcome.objective
        history = History(problem.count * history.objective + offset, history.optimality)
    refused = jnp.isin(status, np.array(REFUSED, "int32"))
    blank = lambda tree: jax.tree.map(lambda x: jnp.where(refused, np.nan, x), tree)
    status = jnp.where((status == Status.CONVERGED) & jnp.isnan(objective), Status.STALLED, status)
    solution = Solution(
        coef=blank(coef),
        penalty=eqx.combine(task.penalty, blank(fitted)),
        objective=blank(objective),
        status=status.astype("int32"),
        limit=jnp.where(status == Status.CONVERGED, limit, Limit.NONE).astype("int32"),
        steps=outcome.run.steps,
        optimality=outcome.optimality,
        history=history,
        _estimated=jnp.int32(_left_out(task.penalty)),
        _posed=jnp.int32(_posed(task)) + _one_row(problem, slope * residual, limit),
    )
    return solution, slope


def _verified(task: Task, solver: Solver, init: Start, problem: Problem, units: Units) -> _Attempt:
    """The solver's answer, which has converged only if the point to be returned is optimal too."""
    shape, dtype = problem.shape, problem.y.dtype
    tol = max(solver._tolerance(dtype), 16 * epsilon(dtype))

    def attempt(problem: Problem) -> _Attempt:
        start = None if init is None else _warm_start(problem, units, init)
        outcome = _unless_exact(problem, units, solver._solve(problem, start))
        r = problem.residual(outcome.beta)
        extent = *problem.extremes(r), problem.rows
        theta = shape.settled(outcome.theta, *extent)
        limit = jnp.where(units.exact, Limit.EXACT_FIT, shape.limit(theta, *extent))
        penalty, unit = shape.penalty(theta)._rescaled(units.residual), units.residual
        coef = problem.coef(outcome.beta)
        answer = Certificate(task, units, penalty, coef, r * unit, outcome.slope / unit, tol)
        return _Attempt(outcome, theta, limit.astype("int32"), restored(answer))

    def spoiled(found: _Attempt) -> Array:
        # An unbounded likelihood has no gap to measure.
        unproved = ~(found.point.violation <= tol) & (found.limit != Limit.EXACT_FIT)
        return found.outcome.converged & unproved

    def again(carry: tuple[_Attempt, Array]) -> tuple[_Attempt, Array]:
        last, count = carry
        centre = last.point.coef, last.point.residual / units.residual
        origin, y = select(count == 0, (problem.origin, problem.y), centre)
        found = attempt(problem.replace(origin=origin, y=y))
        return select((count == 0) | found.outcome.converged, found, last), count + 1

    blank = unsolved(problem)
    if solver.history:
        log = jnp.zeros(max(solver.max_steps, 1), dtype)
        blank = blank._replace(run=blank.run._replace(history=History(log, log)))
    first = _Attempt(
        blank, blank.theta, jnp.int32(0), Restored(blank.beta, blank.slope, blank.objective)
    )
    going = lambda c: (c[1] == 0) | (spoiled(c[0]) & (c[1] < _ATTEMPTS))
    found = jax.lax.while_loop(going, again, (first, jnp.int32(0)))[0]
    stalled = found.outcome._replace(
        optimality=found.point.violation,
        run=found.outcome.run._replace(status=jnp.int32(Status.STALLED)),
    )
    return found._replace(outcome=select(spoiled(found), stalled, found.outcome))


def _one_row(problem: Problem, work: Float[Array, " m"], limit: Array) -> Int[Array, ""]:
    """`Posed.ONE_ROW` if a single row sets the scale. The mean of `work`, ρ′(r)·r, is then 1."""
    if not problem.shape.scales.any():
        return jnp.int32(0)
    gross = work > jnp.log(problem.rows) + _IMPLAUSIBLE
    alone = jnp.any(gross & (problem.weight * work > _DOMINANT))
    # Against the wall of a uniform density, the few rows that touch it have all of that sum.
    alone &= (limit != Limit.UNIFORM) & (limit != Limit.EXACT_FIT)
    return jnp.where(alone, jnp.int32(Posed.ONE_ROW), jnp.int32(0))


def _left_out(penalty: Penalty) -> int:
    values = [getattr(part, name) for part in penalty._parts() for name in part._domains()]
    return sum(1 << k for k, value in enumerate(values[:31]) if value is None)


def _posed(task: Task) -> int:
    limits = task.restrictions
    return (
        Posed.REGULARIZED * (limits.regularizer is not None)
        + Posed.CONSTRAINED * (limits.bounds is not None or limits.constraints is not None)
        + Posed.MARGINAL * task.marginal
    )


def _warm_start(problem: Problem, units: Units, init: Any) -> Point:
    coef, penalty = init
    shape = problem.shape
    beta = problem.coordinates(coef)
    if penalty is None:
        point = Point(beta, with_matched_scale(problem, problem.residual(beta), shape.starts()[0]))
    else:
        point = Point(beta, shape.coordinates(penalty._rescaled(1 / units.residual)))
    # The result of a refused problem is NaN, and must not spoil the next one.
    usable = jnp.isfinite(point.beta).all() & jnp.isfinite(point.theta).all()
    return select(usable, point, Point(jnp.zeros_like(coef), shape.starts()[0]))


def _unless_exact(problem: Problem, units: Units, outcome: Outcome) -> Outcome:
    """If least squares fits exactly, that is the answer, with the scale at rounding level."""
    shape = problem.shape
    if not shape.scales.any():
        return outcome
    theta = shape.starts()[0] + shape.scales * jnp.log(16 * shape.blur + epsilon(shape.floor.dtype))
    zero = jnp.zeros_like(outcome.objective)
    run = outcome.run._replace(status=jnp.int32(Status.CONVERGED))
    exact = Outcome(0 * problem.origin, theta, 0 * problem.y, zero, zero, run)
    return select(units.exact, exact, outcome)
