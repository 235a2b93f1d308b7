"""`fit`, the way in to regression."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

from ..core import entry
from ..core.labels import column_names
from ..core.precision import cast
from ..core.stages import before_compiling
from ..core.status import REFUSED, Status
from ..linalg.design import Design
from ..model.diagnosis import Names, check_values, refuse, refuse_early
from ..model.inputs import as_start, as_task, with_weighting
from ..model.padding import can_pad, is_small, pad, trim
from ..model.solution import Solution
from ..model.task import Start, Task
from ..penalties import Penalty, QuantileHuber
from ..solvers.protocol import Solver
from ..strategies.default import default_solver
from ..strategies.varying import varying_solver
from .solve import solve

DEFAULT_PENALTY = QuantileHuber()


def fit(
    A: Any,
    y: Any,
    penalty: Penalty = DEFAULT_PENALTY,
    *,
    solver: Solver | None = None,
    weights: Any = None,
    weighting: Literal["frequency", "sampling", "precision"] = "frequency",
    varying: Mapping[str, Any] | None = None,
    regularizer: Penalty | None = None,
    bounds: tuple[Any, Any] | None = None,
    constraints: tuple[Any, Any] | None = None,
    criterion: Literal["joint", "marginal"] = "joint",
    init: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Fit y ≈ A @ coef, and every parameter of `penalty` that is left out, by maximum likelihood.

    On concrete arrays, bad input raises ValueError and non-convergence warns. Under jit or vmap,
    each problem's `status` says so instead.

    Args:
        A: the m×n design, used as given: no intercept is added. An array, DataFrame, nested list,
            sparse matrix or lineax operator.
        y: the m responses.
        penalty: the loss on y − A @ coef. Parameters that it gives are held fixed.
        solver: None picks a method, and tries several starts to avoid poor local minima. A named
            solver, such as `PALM()`, runs once from one start.
        weights: a weight for each row. 0 drops it.
        weighting: "frequency" counts a row of weight 2 as two rows. "sampling" takes only the
            weights' ratios, as a survey's. "precision" takes them for inverse variances, so that a
            row's scale is the penalty's over the root of its weight.
        varying: a design for each parameter that depends on covariates, as in `{"scale": Z}`. The
            parameter's logarithm, or logit, is linear in it. No intercept is added.
        regularizer: a penalty on the coefficients, such as `strength * L1()`. The strength may have
            one entry per coefficient.
        bounds: (lower, upper) on the coefficients; scalars or vectors. Infinity or None is no
            bound.
        constraints: (R, h), for R @ coef <= h.
        criterion: "joint" maximises the likelihood in the coefficients and the shape together.
            "marginal" corrects the shape for the coefficients having been fitted, as REML does for
            a variance.
        init: an earlier solution, or just coefficients, to start from.
        tol: the optimality residual that counts as converged. None is 1e-9, or 2e-5 in float32.
        max_steps: the most iterations in each run of the default solver.
        progress: show a bar that counts the iterations. With a named `solver`, give this, `tol` and
            `max_steps` to that instead.

    Returns:
        The coefficients, the penalty with its parameters filled in, and how the solve ended.
    """
    task = as_task(A, y, penalty, weights, regularizer, bounds, constraints, criterion, varying)
    task = with_weighting(task, weighting)
    start, method = as_start(init, task, A), as_solver(solver, task, tol, max_steps, progress)
    return fit_task(task, start, column_names(A), method, lambda *x: solve(x[0], method, x[1]))


def fit_task(
    task: Task,
    start: Start,
    names: Names,
    method: Solver,
    solved: Callable[[Task, Start], Solution],
    depth: int = 2,
) -> Solution:
    """`solved(task, start)`, with the padding, precision, errors and warnings of a user's call.

    That call is `depth` frames up.
    """

    def compute(dtype: np.dtype) -> Solution:
        padded = can_pad(task, start)
        posed, first = pad(task, start) if padded else (task, start)
        early = lambda: refuse_early(task, dtype, names, method.whitens(task))
        with before_compiling(early if is_small(task) else None):
            solution = solved(posed.astype(dtype), cast(first, dtype))
        return trim(solution, *task.A.shape) if padded else solution

    def check() -> None:
        # Large dense data are not scanned: the solve finds a bad value too, at no extra cost.
        if is_small(task) or isinstance(task.A, Design):
            check_values(task, names)

    def review(solution: Solution, dtype: np.dtype) -> str | None:
        if (status := Status(int(solution.status))) in REFUSED:
            refuse(task, dtype, status, names)
        return None if status == Status.CONVERGED else solution.message

    return entry.run(compute, (task, start), task.data(), review, check, depth)


def as_solver(
    solver: Any, task: Task, tol: float | None, max_steps: int | None, progress: bool
) -> Solver:
    """The solver to use, if it can take the task."""
    if solver is None:
        choose = default_solver if task.varying is None else varying_solver
        solver = choose(task, tol, max_steps, progress)
    elif not isinstance(solver, Solver):
        raise ValueError(f"`solver` must be None or one such as plq.PALM(), not {solver!r}.")
    elif tol is not None or max_steps is not None or progress:
        raise ValueError("With a `solver`, give `tol`, `max_steps` and `progress` to it.")
    solver.check(task)
    return solver
