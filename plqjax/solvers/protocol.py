"""The protocol between `fit` and a solver."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.precision import Scalar
from ..core.status import RUNNING, Status
from ..penalties import ops
from ..penalties.coordinates import Coordinates
from ..problem.problem import Problem
from ..problem.task import Task, Vector
from ..runtime.control import Flag, select
from ..runtime.stages import stage
from .driver import Options, Run, stopped
from .starts import Point, best_start


class Outcome(NamedTuple):
    """A solver's answer, in the units of the standard form."""

    beta: Vector
    theta: Coordinates
    slope: Float[Array, " m"]  # ρ′(r); at a kink, the subgradient that balances the fit
    objective: Scalar
    optimality: Scalar
    run: Run

    @property
    def converged(self) -> Flag:
        return self.run.status == Status.CONVERGED

    @property
    def point(self) -> Point:
        return Point(self.beta, self.theta)

    @property
    def to_beat(self) -> Scalar:
        """The objective, if it is that of a solution."""
        return jnp.where(self.converged, self.objective, np.inf)

    def unless(self, refuted: Flag, reason: Status = Status.STALLED) -> "Outcome":
        """This outcome, but not converged if that is `refuted`."""
        status = stopped(refuted & self.converged, self.run.status, reason)
        return self._replace(run=self.run._replace(status=status))


def unsolved(problem: Problem, p: int) -> Outcome:
    """The outcome that any other beats."""
    worst = jnp.array(np.inf, problem.dtype)
    status = stopped(problem.status == RUNNING, problem.status)
    beta, theta, slope = (
        jnp.zeros(k, problem.dtype) for k in (len(problem.origin), p, len(problem.y))
    )
    return Outcome(beta, theta, slope, worst, worst, Run(status, jnp.int32(0), None))


@stage
def better(first: Outcome, second: Outcome, margin: float = 0.0) -> Outcome:
    """A converged outcome beats one that is not; then the lower wins, and a tie goes to `first`."""
    lower = second.objective < first.objective - margin
    wins = jnp.where(first.converged == second.converged, lower, second.converged)
    return select(wins, second, first)


def suits_interior_point(task: Task) -> bool:
    regularizer = task.restrictions.regularizer
    return ops.is_plq(task.penalty) and (regularizer is None or ops.is_plq(regularizer))


def suits_first_order(task: Task) -> bool:
    return ops.is_smooth(task.penalty) and task.restrictions.constraints is None


def remedy(task: Task) -> str:
    """What to do about a solver that cannot take the task."""
    if suits_interior_point(task):
        return "Use solver=plq.InteriorPoint()."
    if suits_first_order(task):
        return "Use solver=plq.PALM(), which takes any smooth penalty."
    role = "regularizer" if ops.is_plq(task.penalty) else "penalty"
    obstacle = "`constraints`" if ops.is_smooth(task.penalty) else "a kink in the penalty"
    return (
        f"No solver takes {obstacle} unless the {role} is piecewise linear-quadratic. If it is, "
        "give its class a `rho_conjugate`, or write it as a plq.PLQ or a sum of the named families."
    )


class Solver(Options):
    """A method for the problems that `fit` poses."""

    @abc.abstractmethod
    def check(self, task: Task) -> None:
        """Raise a ValueError that names another solver, if this one cannot take the task."""

    @abc.abstractmethod
    def whitens(self, task: Task) -> bool:
        """Whether to make the columns orthonormal, which takes n×n matrices."""

    @abc.abstractmethod
    def descend(self, problem: Problem, start: Point, warm: bool) -> Outcome:
        """Solve from `start`, which is the answer to a nearby problem if `warm`."""

    def solve(self, problem: Problem, init: Point | None) -> Outcome:
        """Solve from `init`, or from a start of the solver's choice. This runs between stages."""
        return _one_descent(self, problem, init)


@stage
def _one_descent(solver: Solver, problem: Problem, init: Point | None) -> Outcome:
    return solver.descend(problem, init or best_start(problem), warm=init is not None)
