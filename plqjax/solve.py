"""The jitted core of `fit`: standardise, solve, and restore the units."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .penalties.base import Penalty
from .precision import epsilon
from .problem.diagnosis import REFUSED
from .problem.restore import snapped
from .problem.standard import Problem, Units, standardise
from .problem.task import Task
from .solution import History, Posed, Solution
from .solvers.base import Outcome, Solver
from .solvers.driver import select
from .solvers.starts import Point, with_matched_scale
from .status import Limit, Status

Start = tuple[Float[Array, " n"], Penalty | None] | None


def solve(task: Task, solver: Solver, init: Start) -> tuple[Solution, Float[Array, " m"]]:
    """The solution, and the slope of the penalty at each residual, which derivatives need."""
    problem, units = standardise(task, solver._whitens(task))
    outcome = solver._solve(problem, None if init is None else _warm_start(problem, units, init))
    outcome = _unless_exact(problem, units, outcome)
    shape, status = problem.shape, outcome.run.status

    low, high = problem.extremes(problem.residual(outcome.beta))
    theta = shape.settled(outcome.theta, low, high, problem.rows)
    limit = jnp.where(units.exact, Limit.EXACT_FIT, shape.limit(theta, low, high, problem.rows))
    # Given parameters are returned as they came, not by way of the standard units.
    fitted = shape.penalty(theta)._rescaled(units.residual)
    penalty = eqx.combine(task.penalty, fitted)
    coef = snapped(task, problem.coef(outcome.beta), penalty, units)
    objective = task.objective(coef, penalty)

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
        _posed=jnp.int32(_posed(task)),
    )
    return solution, outcome.slope / units.residual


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
