"""The default: the fastest reliable method for the problem, guarded against poor local minima.

- A multiple of the check loss: linear programs (`tau_search`).
- A family with a Laplace limit: those, against Newton's method (`huber_families`).
- Any other smooth penalty: Newton's method, and then the general solver if need be.
- The rest, and anything with restrictions: the general solver, from several starts.

Regularized fits of wide data are marked as `Wide`, and take the way through `regression.wide`.
"""

import dataclasses

from ..core.control import Flag, when
from ..core.stages import stage
from ..core.status import RUNNING
from ..model.problem import Problem
from ..model.task import Task
from ..penalties import check_loss, ops
from ..penalties.elastic import has_interval_dual, is_elastic_net
from ..solvers.capacity import can_whiten
from ..solvers.driver import Options
from ..solvers.first_order import PALM
from ..solvers.interior_point import InteriorPoint
from ..solvers.primal import primal_newton
from ..solvers.protocol import Outcome, Solver, better, is_plq, is_smooth, remedy
from ..solvers.starts import Point
from .huber_families import huber_fit
from .multistart import Trail, multistart
from .subsampling import ROUGH, sample_size, subsample
from .tau_search import check_loss_fit

# Newton's method slows down as a PLQ penalty nears a kink, where the interior point does not. So it
# hands over after this many steps. For other penalties it is all that there is.
_BEFORE_HANDING_OVER, _NEWTON_ALONE = 50, 300


def default_solver(task: Task, tol: float | None, max_steps: int | None, progress: bool) -> Solver:
    solver = ordinary_solver(task, tol, max_steps, progress)
    if not _suits_wide(task):
        return solver
    return Wide(solver.general, tol=tol, max_steps=solver.max_steps, progress=progress)


def ordinary_solver(
    task: Task, tol: float | None, max_steps: int | None, progress: bool
) -> "Default":
    """The default, with no regard to whether the data are wide."""
    if not (is_plq(task) or is_smooth(task)):
        raise ValueError(f"{task.penalty!r} cannot be fitted here. {remedy(task)}")
    method = InteriorPoint if is_plq(task) and (can_whiten(task) or not is_smooth(task)) else PALM
    general = method(tol=tol) if max_steps is None else method(tol=tol, max_steps=max_steps)
    if max_steps is None:
        max_steps = Options.max_steps if ops.is_plq(task.penalty) else _NEWTON_ALONE
    return Default(general, tol=tol, max_steps=max_steps, progress=progress)


def is_wide(task: Task) -> bool:
    """Whether the columns of a task that is not padded are enough to interpolate its rows."""
    return task.A.shape[1] >= task.A.shape[0]


def is_lasso(task: Task) -> bool:
    """Whether working sets can take its loss and its regularizer."""
    return has_interval_dual(task.penalty) and is_elastic_net(task.restrictions.regularizer)


def _suits_wide(task: Task) -> bool:
    limits, missing = task.restrictions, ops.missing(task.penalty)
    plain = limits.bounds is None and limits.constraints is None and not task.marginal
    gains = "scale" in missing or (is_lasso(task) and not missing)
    return is_wide(task) and limits.regularizer is not None and plain and gains


def smooth_solver() -> Solver:
    """The default for a smooth penalty that is not PLQ, with no restrictions."""
    return Default(PALM(), max_steps=_NEWTON_ALONE)


class Default(Solver):
    """Its options hold for each of the descents that it makes."""

    general: Solver  # takes whatever the fast paths do not

    def check(self, task: Task) -> None:
        self.general.check(task)

    def whitens(self, task: Task) -> bool:
        return self.general.whitens(task)

    def caption(self) -> tuple[str, int | None]:
        return "fit", None

    def descend(self, problem: Problem, start: Point, warm: bool) -> Outcome:
        return self.general.descend(problem, start, warm)

    def solve(self, problem: Problem, init: Point | None) -> Outcome:
        penalty, options = problem.family.template, Options(tol=self.tol, max_steps=self.max_steps)
        if check_loss.is_check_loss(penalty) and not problem.restrictions:
            return check_loss_fit(problem, None if init is None else init.beta, options)
        if problem.restrictions or not (ops.is_smooth(penalty) and problem.orthonormal):
            return _generally(self.general, problem, init)
        if check_loss.has_laplace_limit(penalty):
            return huber_fit(problem, init, options)
        if not ops.is_plq(penalty) or ops.is_quadratic(penalty):
            return _by_newton(problem, init, options)[0]
        options = dataclasses.replace(options, max_steps=min(self.max_steps, _BEFORE_HANDING_OVER))
        found, failed = _by_newton(problem, init, options)
        return when(failed, lambda: better(found, _generally(self.general, problem, None)), found)


class Wide(Default):
    """The default for data that working sets speed up, or onto which a scale could collapse."""

    def check(self, task: Task) -> None:
        if not is_lasso(task):
            super().check(task)

    def whitens(self, task: Task) -> bool:
        return not is_lasso(task) and super().whitens(task)

    def ordinary(self) -> Default:
        return Default(self.general, tol=self.tol, max_steps=self.max_steps, progress=self.progress)


@stage
def _generally(solver: Solver, problem: Problem, init: Point | None) -> Outcome:
    descend = lambda start, _: (solver.descend(problem, start, init is not None), None)
    return multistart(descend, problem, init)


@stage
def _by_newton(problem: Problem, init: Point | None, options: Options) -> tuple[Outcome, Flag]:
    """The best of the descents, and whether they all failed."""
    family, size = problem.family, sample_size(problem)
    convex = ops.is_plq(family.template)

    def best(problem: Problem, init: Point | None, options: Options, lagged: bool) -> Outcome:
        descend = lambda start, trail: primal_newton(problem, start, options, trail, lagged=lagged)
        trail = Trail.empty(family) if convex and family.size and init is None else None
        return multistart(descend, problem, init, trail, converged_first=not convex)

    if size and init is None and (family.size or not convex):
        rough = best(subsample(problem, size), None, ROUGH, lagged=False)
        init = Point(rough.beta, family.moderated(rough.theta))
    found = best(problem, init, options, lagged=size is not None)
    return found, ~found.converged & (problem.status == RUNNING)
