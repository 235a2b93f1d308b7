"""A path of ordinary fits, for what working sets cannot take."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.precision import Scalar
from ..core.status import RUNNING
from ..core.tracing import at_top_level
from ..penalties import ops
from ..problem.solution import Solution
from ..problem.task import Start, Task, Vector
from ..runtime.control import Flag, repeat
from ..runtime.stages import stage
from ..solvers.default.choice import default_solver
from ..solvers.protocol import Solver
from ..solvers.solve import solve
from .columns import Prepared, prepare_columns
from .sweep import NEGLIGIBLE, Strengths, Sweep, descending, reordered, times

# The first default strength is bracketed in strides of this factor, and narrowed to that one.
_STRIDE, _NARROW, _MOST_PROBES = 8, 1.01, 30


def by_ordinary_fits(task: Task, strengths: Strengths | None, sweep: Sweep) -> Solution:
    """Each starts from the one before, unless it has a shape to estimate and so several starts."""
    options = sweep.options
    solver = default_solver(task, options.tol, options.max_steps if sweep.limited else None, False)
    solver.check(task)
    if strengths is None:
        fixed = task if at_top_level() else jax.lax.stop_gradient(task)
        strengths = _searched_strengths(fixed, solver, sweep)

    def step(start: Start, strength: Scalar) -> tuple[Start, Solution]:
        solution = solve(times(task, strength), solver, start)
        return start and (solution.coef, None), dataclasses.replace(solution, strengths=strength)

    falling, places = descending(strengths)
    warm = not ops.missing(task.penalty)
    start: Start = (np.zeros(task.A.shape[1], task.y.dtype), None) if warm else None  # type: ignore[assignment]
    return reordered(sweep.along(step, start, falling), places)


class _Bracket(NamedTuple):
    weak: Scalar  # the greatest strength that was found not to zero the coefficients
    strong: Scalar  # the least that was found to
    trial: Scalar
    probes: Array
    going: Flag


def _searched_strengths(task: Task, solver: Solver, sweep: Sweep) -> Strengths:
    """The default strengths, whose first is found by bisection."""
    first, negligible = _first_bracket(task, prepare_columns(task))

    def probe(last: _Bracket) -> _Bracket:
        return _narrowed(last, solve(times(task, last.trial), solver).coef, negligible)

    return _falling(repeat(probe, first), task, sweep)


@stage
def _first_bracket(task: Task, data: Prepared) -> tuple[_Bracket, Vector]:
    """A guess, and how large each coefficient may be and count as zeroed."""
    form, limits = data.form, task.restrictions
    assert limits.regularizer is not None
    costs = jnp.where(data.penalised, limits.costs(form.coef_unit), np.inf)
    guess = form.total_weight / jnp.min(costs)
    guess = jnp.where((guess > 0) & (guess < np.inf), guess, 1)
    share = NEGLIGIBLE if ops.is_smooth(limits.regularizer) else 0.0
    first = _Bracket(0 * guess, np.inf * guess, guess, jnp.int32(0), data.status == RUNNING)
    return first, jnp.where(data.penalised, share * form.coef_unit, np.inf)


@stage
def _narrowed(last: _Bracket, coef: Vector, negligible: Vector) -> _Bracket:
    zeroed = ~jnp.any(abs(coef) > negligible)
    weak = jnp.where(zeroed, last.weak, last.trial)
    strong = jnp.where(zeroed, last.trial, last.strong)
    trial = jnp.where(strong < np.inf, jnp.sqrt(weak) * jnp.sqrt(strong), weak * _STRIDE)
    going = (strong > _NARROW * weak) & (last.probes < _MOST_PROBES)
    trial = jnp.where(weak > 0, trial, strong / _STRIDE)
    return _Bracket(weak, strong, trial, last.probes + 1, going)


@stage
def _falling(found: _Bracket, task: Task, sweep: Sweep) -> Strengths:
    bracketed = (found.weak > 0) & (found.strong < np.inf)
    return sweep.falling_from(jnp.where(bracketed, found.strong, 1), task)
