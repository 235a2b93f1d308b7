"""Which solver maximises the likelihood, and by which route."""

from typing import Any

from ..lasso.wide import Wide, solve_wide, suits_wide
from ..problem.scaling import under_weighting
from ..problem.solution import Solution
from ..problem.task import Start, Task
from ..solvers.default.choice import default_solver
from ..solvers.default.varying import varying_solver
from ..solvers.protocol import Solver
from ..solvers.solve import solve


def as_solver(
    solver: Any, task: Task, tol: float | None, max_steps: int | None, progress: bool
) -> Solver:
    """The solver to use, if it can take the task."""
    if solver is None and task.varying is not None:
        solver = varying_solver(task, tol, max_steps, progress)
    elif solver is None:
        solver = default_solver(task, tol, max_steps, progress)
        solver = Wide.like(solver) if suits_wide(task) else solver
    elif not isinstance(solver, Solver):
        raise ValueError(f"`solver` must be None or one such as plq.PALM(), not {solver!r}.")
    elif tol is not None or max_steps is not None or progress:
        raise ValueError("With a `solver`, give `tol`, `max_steps` and `progress` to it.")
    solver.check(task)
    return solver


def maximised(task: Task, solver: Solver, start: Start = None) -> Solution:
    """The solution of a task in one dtype, under any weighting."""
    if isinstance(solver, Wide):
        return under_weighting(task, lambda task: solve_wide(task, solver, start))
    return under_weighting(task, lambda task: solve(task, solver, start))
