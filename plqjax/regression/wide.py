"""One regularized fit of wide data: by working sets, and with a scale that does not collapse."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..autodiff.attach import undefined_derivatives, with_derivatives
from ..core import progress
from ..core.control import Flag, select, when
from ..core.precision import convert, root_epsilon, sliver
from ..core.stages import stage
from ..core.status import REFUSED, Limit, Status
from ..core.tracing import at_top_level
from ..model.centring import median, typical
from ..model.columns import Prepared, prepare_columns
from ..model.lasso import Rows
from ..model.solution import Solution, estimated_bits
from ..model.task import Start, Task
from ..penalties import Penalty, ops
from ..penalties.coordinates import Family
from ..solvers.capacity import can_whiten
from ..solvers.driver import Options
from ..solvers.protocol import Solver
from ..strategies.continuation import Found, solve_lasso
from ..strategies.default import Wide, is_lasso
from ..strategies.joint_descent import Descent, joint_descent
from ..strategies.working_set import Search
from .lasso import as_held, concluded, pilot_shape, posed, run

Solve = Callable[[Task, Solver, Start], Solution]
Solved = tuple[Solution, Rows]  # with the slope of the loss at each residual

_FEW_COLUMNS = 256  # the ordinary solver takes about a second for so many


def solve_wide(task: Task, solver: Wide, start: Start, solve: Solve) -> Solution:
    """`solve` takes the losses and regularizers that working sets do not.

    A missing scale goes to a local maximum of the joint likelihood. If the descent collapses
    instead, the shape is that of the scaled lasso's residuals.
    """
    ordinarily = lambda: _unless_collapsed(task, lambda task: solve(task, solver.ordinary(), start))
    if not is_lasso(task):
        solution = ordinarily()
    else:
        solution, slope = run(_shown, task, start, solver, whole=solver.progress)
        if not at_top_level():
            solution = with_derivatives(task, solution, slope)
        elif _worth_repeating(task, solution):  # under a trace, this would always be compiled
            again = ordinarily()
            joint = _is_joint(again) or not _is_joint(solution)
            solution = again if joint and int(again.status) == Status.CONVERGED else solution
    if at_top_level() or not ops.missing(task.penalty):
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
    return run(_held_shape, task)


def _held_shape(task: Task) -> Penalty:
    return pilot_shape(task.penalty, prepare_columns(task))


def _unless_collapsed(task: Task, solve: Callable[[Task], Solution]) -> Solution:
    joint = solve(task)
    if not ops.missing(task.penalty):
        return joint
    fixed, frozen = (task, joint) if at_top_level() else jax.lax.stop_gradient((task, joint))
    collapsed = _has_collapsed(fixed, frozen)
    held = lambda: as_held(solve(fixed.replace(penalty=held_shape(fixed))), fixed.penalty)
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


def _shown(task: Task, start: Start, solver: Wide) -> Solved:
    options = Options(tol=solver.tol, max_steps=solver.max_steps)
    compute = lambda: _by_working_sets(task, start, options)
    return progress.shown(compute, *solver.caption()) if solver.progress else compute()


def _by_working_sets(task: Task, start: Start, options: Options) -> Solved:
    data, tuned = prepare_columns(task), bool(ops.missing(task.penalty))
    loss = pilot_shape(task.penalty, data) if tuned else task.penalty
    lasso, pair = posed(data, loss, task.restrictions, start and start[0])
    one = convert(1, task.y.dtype)
    found = solve_lasso(lasso, one, pair, data.status, ops.is_smooth(loss), options).search
    if not tuned:
        return _at_given_shape(task, data, found)
    joint = joint_descent(data, task.penalty, loss, lasso, found, options)
    return _joint_or_held(task, data, loss, found, *joint)


@stage
def _at_given_shape(task: Task, data: Prepared, found: Search) -> Solved:
    return concluded(task, data, task.penalty, jnp.ones((), task.y.dtype), Found.of(found))


@stage
def _joint_or_held(
    task: Task, data: Prepared, pilot: Penalty, held: Search, joint: Descent, family: Family
) -> Solved:
    form, collapsed = data.form, joint.collapsed
    r = data.residual(joint.search.pair.r)
    shape, limit = family.concluded(joint.theta, jnp.min(r), jnp.max(r), form.rows)
    loss, found = select(collapsed, (pilot, held), (ops.rescaled(shape, form.unit), joint.search))
    solution, slope = concluded(task, data, loss, jnp.ones((), r.dtype), Found.of(found))
    limit = jnp.where(solution.converged, limit, np.int32(Limit.NONE))
    bits = jnp.int32(estimated_bits(task.penalty))
    free = dataclasses.replace(solution, limit=limit, _estimated=bits)
    refused = jnp.isin(found.status, np.array(REFUSED, "int32"))
    return select(collapsed & ~refused, as_held(solution, task.penalty), free), slope
