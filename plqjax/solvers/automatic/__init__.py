"""The default: the fastest reliable method for the problem, guarded against poor local minima.

- `L1` and `Quantile`: linear programs (`laplace`, `quantile`).
- `Huber` and `QuantileHuber` with κ and the scale estimated: those, against Newton (`huber`).
- Any other smooth penalty: Newton's method, and then the general solver if need be.
- The rest, and anything with restrictions: the general solver, from several starts.
"""

import jax

from ...penalties.named import CheckLoss
from ...problem.standard import Problem
from ...problem.task import Task
from ..base import Outcome, Solver, better
from ..capacity import can_whiten
from ..first_order import PALM
from ..interior_point import InteriorPoint
from ..starts import Point
from .huber import huber_fit
from .laplace import laplace_fit
from .newton import newton
from .sampling import ROUGH, sample_size, subsample
from .tour import best_of


def automatic(task: Task) -> Solver:
    penalty, limits = task.penalty, task.restrictions
    plq = penalty._is_plq() and (limits.regularizer is None or limits.regularizer._is_plq())
    first_order = penalty._is_smooth() and limits.constraints is None
    return Automatic(InteriorPoint() if plq and (can_whiten(task) or not first_order) else PALM())


class Automatic(Solver):
    general: Solver  # takes whatever the fast paths do not

    def _check(self, task: Task) -> None:
        self.general._check(task)

    def _whitens(self, task: Task) -> bool:
        return self.general._whitens(task)

    def _descend(self, problem: Problem, start: Point, warm: bool) -> Outcome:
        return self.general._descend(problem, start, warm)

    def _solve(self, problem: Problem, init: Point | None) -> Outcome:
        family = problem.shape.template
        check_loss = isinstance(family, CheckLoss) and family._reaches_check_loss()
        if not problem.restrictions and check_loss and not family._is_smooth():
            return laplace_fit(problem, 0 * problem.origin if init is None else init.beta)
        if problem.restrictions or not (family._is_smooth() and problem.orthonormal):
            return self._generally(problem, init)
        if check_loss:
            return huber_fit(problem, init)

        size = sample_size(problem)
        if size is not None and init is None and problem.shape.size:
            sample = subsample(problem, size)
            rough = best_of(lambda start, _: newton(sample, start, tol=ROUGH), sample, None)
            init = Point(rough.beta, problem.shape.moderated(rough.theta))
        most = 60 if family._is_plq() else 300
        descend = lambda start, _: newton(problem, start, max_steps=most, thrifty=size is not None)
        found = best_of(descend, problem, init, converged_first=not family._is_plq())
        if not family._is_plq():
            return found
        # Newton's method slows down as a penalty nears a kink, where the interior point does not.
        retry = lambda: better(found, self._generally(problem, None))
        return jax.lax.cond(found.converged, lambda: found, retry)

    def _generally(self, problem: Problem, init: Point | None) -> Outcome:
        return best_of(
            lambda start, _: self._descend(problem, start, init is not None), problem, init
        )
