"""The default: the fastest reliable method for the problem, guarded against poor local minima.

- `L1` and `Quantile`: linear programs (`laplace`, `quantile`).
- `Huber` and `QuantileHuber` with κ and the scale estimated: those, against Newton (`huber`).
- Any other smooth penalty: Newton's method, and then the general solver if need be.
- The rest, and anything with restrictions: the general solver, from several starts.
"""

from typing import Any

import equinox as eqx
import jax

from ...penalties.named import CheckLoss
from ...problem.standard import Problem
from ...problem.task import Task
from ..base import Outcome, Solver, better, is_plq, is_smooth, remedy
from ..capacity import can_whiten
from ..driver import Stopping
from ..first_order import PALM
from ..interior_point import InteriorPoint
from ..starts import Point
from .huber import huber_fit
from .laplace import laplace_fit
from .newton import newton
from .sampling import ROUGH, sample_size, subsample
from .tour import best_of


def automatic(task: Task, tol: float | None, max_steps: int | None, shown: bool) -> Solver:
    if not (is_plq(task) or is_smooth(task)):
        raise ValueError(f"{task.penalty!r} cannot be fitted here. {remedy(task)}")
    method = InteriorPoint if is_plq(task) and (can_whiten(task) or not is_smooth(task)) else PALM
    limit: dict[str, Any] = {} if max_steps is None else {"max_steps": max_steps}
    general = method(tol=tol, **limit)
    stop = Stopping(general.tol, None if max_steps is None else general.max_steps)
    return Automatic(general, stop, tol=tol, progress=shown)


class Automatic(Solver):
    general: Solver  # takes whatever the fast paths do not
    stop: Stopping = eqx.field(static=True)

    def _check(self, task: Task) -> None:
        self.general._check(task)

    def _whitens(self, task: Task) -> bool:
        return self.general._whitens(task)

    def _caption(self) -> tuple[str, int | None]:
        return "fit", None

    def _descend(self, problem: Problem, start: Point, warm: bool) -> Outcome:
        return self.general._descend(problem, start, warm)

    def _solve(self, problem: Problem, init: Point | None) -> Outcome:
        family = problem.shape.template
        check_loss = isinstance(family, CheckLoss) and family._reaches_check_loss()
        if not problem.restrictions and check_loss and not family._is_smooth():
            return laplace_fit(
                problem, 0 * problem.origin if init is None else init.beta, self.stop
            )
        if problem.restrictions or not (family._is_smooth() and problem.orthonormal):
            return self._generally(problem, init)
        if check_loss:
            return huber_fit(problem, init, self.stop)

        size = sample_size(problem)
        if size is not None and init is None and (problem.shape.size or not family._is_plq()):
            sample = subsample(problem, size)
            rough = best_of(lambda start, _: newton(sample, start, ROUGH), sample, None)
            init = Point(rough.beta, problem.shape.moderated(rough.theta))
        usual, thrifty = 60 if family._is_plq() else 300, size is not None
        descend = lambda start, _: newton(problem, start, self.stop, usual, thrifty=thrifty)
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
