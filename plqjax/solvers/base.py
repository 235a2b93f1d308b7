"""What `fit` asks of a solver."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..penalties.shape import Coordinates
from ..problem.standard import Problem
from ..problem.task import Task
from ..status import Status
from .driver import Options, Run, select
from .starts import Point, best_start


class Outcome(NamedTuple):
    """A solver's answer, in the units of the standard form."""

    beta: Float[Array, " n"]
    theta: Coordinates
    slope: Float[Array, " m"]  # ρ′(r); at a kink, the subgradient that balances the fit
    objective: Float[Array, ""]
    optimality: Float[Array, ""]
    run: Run

    @property
    def converged(self) -> Array:
        return self.run.status == Status.CONVERGED

    @property
    def point(self) -> Point:
        return Point(self.beta, self.theta)


def unsolved(problem: Problem) -> Outcome:
    """The outcome that any other beats."""
    dtype = problem.y.dtype
    worst = jnp.array(np.inf, dtype)
    status = jnp.where(problem.status < 0, Status.STALLED, problem.status).astype("int32")
    return Outcome(
        jnp.zeros(problem.design.shape[1], dtype), jnp.zeros(problem.shape.size, dtype),
        jnp.zeros_like(problem.y), worst, worst, Run(status, jnp.int32(0), None),
    )  # fmt: skip


def better(first: Outcome, second: Outcome, margin: float = 0.0) -> Outcome:
    """A converged outcome beats one that is not; then the lower wins, and a tie goes to `first`."""
    lower = second.objective < first.objective - margin
    return select(
        jnp.where(first.converged == second.converged, lower, second.converged), second, first
    )


def is_plq(task: Task) -> bool:
    """Whether the interior point method can take the task."""
    regularizer = task.restrictions.regularizer
    return task.penalty._is_plq() and (regularizer is None or regularizer._is_plq())


def is_smooth(task: Task) -> bool:
    """Whether the first-order solvers can take the task."""
    return task.penalty._is_smooth() and task.restrictions.constraints is None


def remedy(task: Task) -> str:
    """What to do about a solver that cannot take the task."""
    if is_plq(task):
        return "Use solver=plq.InteriorPoint()."
    if is_smooth(task):
        return "Use solver=plq.PALM(), which takes any smooth penalty."
    role = "regularizer" if task.penalty._is_plq() else "penalty"
    obstacle = "`constraints`" if task.penalty._is_smooth() else "a kink in the penalty"
    return (
        f"No solver takes {obstacle} unless the {role} is piecewise linear-quadratic. Write it as "
        "a plq.PLQ, or as a sum of the named families that are."
    )


class Solver(Options):
    """A method for the problems that `fit` poses."""

    @abc.abstractmethod
    def _check(self, task: Task) -> None:
        """Raise a ValueError that names another solver, if this one cannot take the task."""

    @abc.abstractmethod
    def _whitens(self, task: Task) -> bool:
        """Whether to make the columns orthonormal, which takes n×n matrices."""

    @abc.abstractmethod
    def _descend(self, problem: Problem, start: Point, warm: bool) -> Outcome:
        """Solve from `start`, which is the answer to a nearby problem if `warm`."""

    def _solve(self, problem: Problem, init: Point | None) -> Outcome:
        if init is None:
            return self._descend(problem, best_start(problem), warm=False)
        return self._descend(problem, init, warm=True)
