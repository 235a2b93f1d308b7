"""One regularized fit of wide data: by working sets, and with a scale that does not collapse."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from ..core.precision import convert, root_epsilon, sliver
from ..core.status import Limit, Status
from ..core.tracing import at_top_level, is_eager
from ..penalties import Penalty, ops
from ..penalties.coordinates import Family
from ..problem.centring import median, typical
from ..problem.solution import Solution, estimated_bits, is_refused
from ..problem.task import Start, Task
from ..runtime.calls import execute, per_problem
from ..runtime.control import Flag, select, when
from ..runtime.stages import stage
from ..solvers.capacity import can_whiten
from ..solvers.default.choice import Default
from ..solvers.derivatives.attach import Solved, undefined_derivatives, with_derivatives
from ..solvers.driver import Options
from ..solvers.solve import solve
from .columns import Prepared, prepare_columns
from .continuation import Found, solve_lasso
from .conversions import as_held, lasso_at, lasso_solution, pilot_shape
from .elastic import has_interval_dual, is_elastic_net
from .joint_descent import Descent, joint_descent
from .working_columns import Search

_FEW_COLUMNS = 256  # the ordinary solver takes about a second for so many


def is_wide(task: Task) -> bool:
    """Whether the columns of a task that is not padded are enough to interpolate its rows."""
    return task.A.shape[1] >= task.A.shape[0]


def is_lasso(task: Task) -> bool:
    """Whether working sets can take its loss and its regularizer."""
    return has_interval_dual(task.penalty) and is_elastic_net(task.restrictions.regularizer)


def suits_wide(task: Task) -> bool:
    limits, missing = task.restrictions, ops.missing(task.penalty)
    plain = limits.bounds is None and limits.constraints is None and not task.marginal
    gains = "scale" in missing or (is_lasso(task) and not missing)
    return is_wide(task) and limits.regularizer is not None and plain and gains


class Wide(Default):
    """The default for data that working sets speed up, or onto which a scale could collapse."""

    @classmethod
    def like(cls, solver: Default) -> Self:
        return cls(**vars(solver))

    def ordinary(self) -> Default:
        return Default(**vars(self))

    def check(self, task: Task) -> None:
        if not is_lasso(task):
            super().check(task)

    def whitens(self, task: Task) -> bool:
        return not is_lasso(task) and super().whitens(task)


def solve_wide(task: Task, solver: Wide, start: Start) -> Solution:
    """By working sets, or by the ordinary solver if they cannot take the loss or the regularizer.

    A missing scale goes to a local maximum of the joint likelihood. If the descent collapses
    instead, the shape is that of the scaled lasso's residuals.
    """
    ordinary = lambda task: solve(task, solver.ordinary(), start)
    if not is_lasso(task):
        solution = _unless_collapsed(task, ordinary)
    else:
        options = Options(tol=solver.tol, max_steps=solver.max_steps)
        bar = solver.caption() if solver.progress else None
        solved = execute(per_problem, _by_working_sets, task, start, options, bar=bar)
        solution = with_derivatives(task, *solved)
        # Under a trace, this would always be compiled.
        if is_eager(solution) and _worth_repeating(task, solution):
            again = _unless_collapsed(task, ordinary)
            joint = _is_joint(again) or not _is_joint(solution)
            solution = again if joint and int(again.status) == Status.CONVERGED else solution
    if not ops.missing(task.penalty):
        return solution
    return undefined_derivatives(solution._record.held, task, solution)


def _is_joint(solution: Solution) -> bool:
    return not solution._record.held


def _worth_repeating(task: Task, solution: Solution) -> bool:
    """By the ordinary solver, whose columns are orthonormal, and whose search is more thorough."""
    if int(solution.status) == Status.STALLED:
        return can_whiten(task)
    several_maxima = len(ops.missing(task.penalty)) > 1 and _is_joint(solution)
    solved = int(solution.status) == Status.CONVERGED
    return solved and several_maxima and task.A.shape[1] <= _FEW_COLUMNS


def held_shape(task: Task) -> Penalty:
    """The task's penalty, filled in from the residuals of the scaled lasso."""
    return execute(per_problem, _held_shape, task)


def _held_shape(task: Task) -> Penalty:
    return pilot_shape(task.penalty, prepare_columns(task))


def _unless_collapsed(task: Task, ordinary: Callable[[Task], Solution]) -> Solution:
    joint = ordinary(task)
    if not ops.missing(task.penalty):
        return joint
    fixed, frozen = (task, joint) if at_top_level() else jax.lax.stop_gradient((task, joint))
    collapsed = _has_collapsed(fixed, frozen)
    held = lambda: as_held(ordinary(fixed.replace(penalty=held_shape(fixed))), fixed.penalty)
    if at_top_level():
        return held() if collapsed else joint
    return select(collapsed, when(collapsed, held, frozen), joint)


@stage
def _has_collapsed(task: Task, solution: Solution) -> Flag:
    """Whether it is an exact fit, or stopped on the way to one."""
    weight, rows = task.row_weights() / jnp.sum(task.row_weights()), task.size()[0]
    spread = typical(task.y - median(task.y, weight, rows), weight, rows)
    vanishing = root_epsilon(spread.dtype) * spread
    pairs = zip(ops.components(solution.penalty), ops.components(task.penalty), strict=True)
    scale = jnp.min(jnp.stack([part.scale for part, blank in pairs if blank.scale is None]))
    exact = weight @ abs(task.residual(solution.coef)) <= vanishing
    exact |= solution.limit == Limit.EXACT_FIT
    return exact | ((scale <= sliver(spread.dtype) * spread) & ~solution.converged)


def _by_working_sets(task: Task, start: Start, options: Options) -> Solved:
    data, tuned = prepare_columns(task), bool(ops.missing(task.penalty))
    loss = pilot_shape(task.penalty, data) if tuned else task.penalty
    lasso, pair = lasso_at(data, loss, task.restrictions, start and start[0])
    one = convert(1, task.y.dtype)
    found = solve_lasso(lasso, one, pair, data.status, ops.is_smooth(loss), options).search
    if not tuned:
        return _at_given_shape(task, data, found, options)
    joint = joint_descent(data, task.penalty, loss, lasso, found, options)
    return _joint_or_held(task, data, loss, found, *joint, options)


@stage
def _at_given_shape(task: Task, data: Prepared, found: Search, options: Options) -> Solved:
    strength = jnp.ones((), task.y.dtype)
    return lasso_solution(task, data, task.penalty, strength, Found.of(found), options)


@stage
def _joint_or_held(
    task: Task,
    data: Prepared,
    pilot: Penalty,
    held: Search,
    joint: Descent,
    family: Family,
    options: Options,
) -> Solved:
    form, collapsed = data.form, joint.collapsed
    r = data.residual(joint.search.pair.r)
    shape, limit = family.concluded(joint.theta, jnp.min(r), jnp.max(r), form.rows)
    loss, found = select(collapsed, (pilot, held), (ops.rescaled(shape, form.unit), joint.search))
    strength = jnp.ones((), r.dtype)
    solution, slope = lasso_solution(task, data, loss, strength, Found.of(found), options)
    limit = jnp.where(solution.converged, limit, np.int32(Limit.NONE))
    bits = jnp.int32(estimated_bits(task.penalty))
    free = dataclasses.replace(solution, limit=limit, _estimated=bits)
    return select(
        collapsed & ~is_refused(found.status), as_held(solution, task.penalty), free
    ), slope
