"""The default: the fastest reliable method for the problem, guarded against poor local minima.

- A multiple of the check loss: linear programs (`tau_search`).
- A family with a Laplace limit: those, against Newton's method (`huber_families`).
- Any other smooth penalty: Newton's method, and then the general solver if need be.
- The rest, and anything with restrictions: the general solver, from several starts.
"""

import dataclasses

from ...core.status import RUNNING
from ...linalg.normal import Structured
from ...penalties import check_loss, ops
from ...problem.problem import Problem
from ...problem.task import Task
from ...runtime.control import Flag, when
from ...runtime.stages import stage
from ..capacity import can_whiten
from ..driver import Options
from ..first_order import PALM
from ..interior_point import InteriorPoint
from ..primal import primal_newton
from ..protocol import Outcome, Solver, better, remedy, suits_first_order, suits_interior_point
from ..starts import Point
from ..subsampling import ROUGH, sample_size, subsample
from .huber_families import huber_fit
from .multistart import Trail, multistart
from .tau_search import check_loss_fit

# Newton's method slows down as a PLQ penalty nears a kink, where the interior point does not. So it
# hands over after this many steps. For other penalties it is all that there is.
_BEFORE_HANDING_OVER, _NEWTON_ALONE = 50, 300


def default_solver(
    task: Task, tol: float | None, max_steps: int | None, progress: bool
) -> "Default":
    if not (suits_interior_point(task) or suits_first_order(task)):
        raise ValueError(f"{task.penalty!r} cannot be fitted here. {remedy(task)}")
    can_factor = can_whiten(task) or isinstance(task.A, Structured)
    method = (
        InteriorPoint
        if suits_interior_point(task) and (can_factor or not suits_first_order(task))
        else PALM
    )
    general = method(tol=tol) if max_steps is None else method(tol=tol, max_steps=max_steps)
    if max_steps is None:
        max_steps = Options.max_steps if ops.is_plq(task.penalty) else _NEWTON_ALONE
    return Default(general, tol=tol, max_steps=max_steps, progress=progress)


def newton_solver(tol: float | None = None, max_steps: int | None = None) -> Solver:
    steps = _NEWTON_ALONE if max_steps is None else max_steps
    return Newton(PALM(), tol=tol, max_steps=steps)  # PALM only says which tasks it can take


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


class Newton(Default):
    """Newton's method alone, for a smooth penalty that cannot near a kink, with no restrictions."""

    def solve(self, problem: Problem, init: Point | None) -> Outcome:
        return _by_newton(problem, init, Options(tol=self.tol, max_steps=self.max_steps))[0]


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
