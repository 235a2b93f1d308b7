"""`fit`, the way in to regression."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np

from .arrays import as_floating, fresh, require_finite
from .devices import handed_over, on_any_mesh, quick_compile_options
from .inference.derivatives import differentiable_solve
from .labels import column_names, require_same_columns
from .penalties import Penalty, QuantileHuber
from .precision import cast, is_eager, is_traced, run_in, working_dtype
from .problem.design import Design
from .problem.diagnosis import REFUSED, refuse
from .problem.inputs import as_task, as_vector, check_values
from .problem.task import Task
from .solution import Solution
from .solve import Start
from .solvers.automatic import automatic
from .solvers.base import Solver
from .status import ConvergenceWarning, Status
from .tables import column_labels, row_labels

_DEFAULT_PENALTY = QuantileHuber()
_SMALL = 500_000  # entries of A


def fit(
    A: Any,
    y: Any,
    penalty: Penalty = _DEFAULT_PENALTY,
    *,
    solver: Solver | None = None,
    weights: Any = None,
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

    Args:
        A: the m×n design, used as given: no intercept is added. An array, DataFrame, nested list,
            sparse matrix or lineax operator.
        y: the m responses.
        penalty: the loss on y − A @ coef. Parameters that it gives are held.
        solver: None picks a method and guards against poor local minima. A named solver makes one
            descent from one start.
        weights: frequency weights: 2 equals a repeated row, 0 a dropped one.
        regularizer: a penalty on the coefficients, such as `strength * L1()`. The strength may
            have one entry per coefficient.
        bounds: (lower, upper) on the coefficients; scalars or vectors, infinities allowed.
        constraints: (R, h), for R @ coef <= h.
        criterion: "marginal" corrects the shape for the coefficients having been fitted.
        init: an earlier solution, or just coefficients, to start from.
        tol, max_steps, progress: for the default solver; a named one takes its own. `max_steps`
            limits each of the descents that the default makes.

    On concrete arrays, bad input raises ValueError and non-convergence warns. Under jit or vmap,
    each problem's `status` says so instead.
    """
    task = as_task(A, y, penalty, weights, regularizer, bounds, constraints, criterion)
    start = _as_start(init, task, A)
    eager = is_eager((task, start))
    dtype = working_dtype(*task.data(), eager=eager)
    solver = as_solver(solver, task, tol, max_steps, progress)
    solver._check(task)
    if not eager:
        return _fit(task, solver, start, dtype)

    names = column_names(A)
    small = not isinstance(task.A, Design) and task.A.size <= _SMALL
    # Large data are not scanned beforehand: the solve finds a bad value too, at no extra cost.
    if small or isinstance(task.A, Design):
        check_values(task, names)

    def checked() -> Solution:
        compiled = _fit_small() if small else _fit
        solution = compiled(jax.tree.map(handed_over, task), solver, start, dtype)
        if (status := Status(int(solution.status))) in REFUSED:
            refuse(task.astype(dtype), status, names)
        return solution

    solution = run_in(dtype, checked)
    if int(solution.status) != Status.CONVERGED:
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=2)
    return solution


def as_solver(
    solver: Any, task: Task, tol: float | None, max_steps: int | None, progress: bool
) -> Solver:
    if solver is None:
        return automatic(task, tol, max_steps, progress)
    if not isinstance(solver, Solver):
        raise ValueError(f"`solver` must be None or one such as plq.PALM(), not {solver!r}.")
    if tol is not None or max_steps is not None or progress:
        raise ValueError("With a `solver`, give `tol`, `max_steps` and `progress` to it.")
    return solver


def _as_start(init: Any, task: Task, A: Any) -> Start:
    if init is None:
        return None
    if not isinstance(init, Solution):
        require_same_columns({"the columns of `A`": column_labels(A), "`init`": row_labels(init)})
        coef = as_floating(as_vector(init, "`init`", task.A.shape[1], "coefficients"))
        if not is_traced(coef):
            require_finite(coef, "`init`")
        return coef, None
    init = fresh(init)
    if init.coef.shape != task.A.shape[1:]:
        raise ValueError(
            f"`init` has coefficients of shape {init.coef.shape}, not {task.A.shape[1:]}."
        )
    kinds = lambda penalty: [type(part) for part in penalty._parts()]
    if kinds(init.penalty) != kinds(task.penalty):
        return init.coef, None
    return init.coef, init.penalty._converted()


def _solve(task: Task, solver: Solver, start: Start, dtype: np.dtype) -> Solution:
    def run(task: Task, start: Start) -> Solution:
        return differentiable_solve(task, solver, start)[0]

    with jax.default_matmul_precision("highest"):
        return on_any_mesh(run, task.astype(dtype), cast(start, dtype))


_fit = eqx.filter_jit(_solve)


@functools.cache
def _fit_small() -> Callable[..., Solution]:
    """For small concrete data, where compiling is the cost. Only an outermost jit takes options."""
    options: dict[str, Any] = {"compiler_options": quick_compile_options()}
    return eqx.filter_jit(_solve, **options)
