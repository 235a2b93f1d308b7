"""The interior point method, for every PLQ penalty."""

from typing import Literal

import equinox as eqx

from ...linalg.design import Design
from ...linalg.normal import Structured
from ...penalties import ops
from ...problem.problem import Problem
from ...problem.task import Task
from ..capacity import can_whiten, require_room
from ..driver import python_scalar
from ..protocol import Outcome, Solver, remedy
from ..starts import Point
from .conjugate_gradient import conjugate_gradient
from .kkt import LinearSolver, by_structure, cholesky
from .method import PrimalDualMethod


def linear_solver_for(problem: Problem) -> LinearSolver:
    if isinstance(problem.design, Structured):
        return by_structure
    return cholesky if problem.orthonormal else conjugate_gradient


class InteriorPoint(Solver):
    """A primal–dual interior point method for any piecewise linear-quadratic (PLQ) penalty.

    The penalty may have kinks. It also takes PLQ regularizers, bounds and linear constraints.

    Args:
        tol: the optimality residual that counts as converged. None is 1e-9, or 2e-5 in float32.
        max_steps: the most iterations to take.
        history: record the objective and the optimality residual after each iteration.
        progress: show a progress bar.
        linear_solver: how each step's n×n Newton system is solved. "cholesky" forms and factors it,
            and "cg" uses preconditioned conjugate gradients, which need only products with `A`.
            None picks "cg" for a sparse or operator `A` with many columns.
    """

    linear_solver: Literal["cholesky", "cg"] | None = eqx.field(
        default=None, static=True, kw_only=True, converter=python_scalar
    )

    def __check_init__(self) -> None:
        if self.linear_solver not in (None, "cholesky", "cg"):
            raise ValueError(
                f'`linear_solver` must be "cholesky" or "cg", not {self.linear_solver!r}.'
            )

    def check(self, task: Task) -> None:
        for role, penalty in (
            ("penalty", task.penalty),
            ("regularizer", task.restrictions.regularizer),
        ):
            if penalty is not None and not ops.is_plq(penalty):
                raise ValueError(
                    f"InteriorPoint needs a piecewise linear-quadratic {role}, and {penalty!r} is "
                    f"not. {remedy(task)}"
                )
        if self.whitens(task) or self.linear_solver == "cholesky":
            require_room(task, 'InteriorPoint(linear_solver="cg"), or PALM() for a smooth penalty')

    def whitens(self, task: Task) -> bool:
        return can_whiten(task) or not (self.linear_solver == "cg" or isinstance(task.A, Design))

    def descend(self, problem: Problem, start: Point, warm: bool) -> Outcome:
        named = {"cholesky": cholesky, "cg": conjugate_gradient, None: linear_solver_for(problem)}
        tol = self.tolerance(problem.dtype)
        return PrimalDualMethod(problem, start, tol, named[self.linear_solver]).solve(self, warm)
