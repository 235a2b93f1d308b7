"""`fit`, the way in to regression."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np

from .arrays import column_names
from .devices import handed_over, quick_compile_options, with_free_sharding
from .inference.derivatives import differentiable_solve
from .penalties import Penalty, QuantileHuber
from .precision import cast, is_eager, run_in, working_dtype
from .problem.design import Design
from .problem.diagnosis import REFUSED, refuse
from .problem.inputs import as_task, check_values
from .problem.task import Task
from .solution import Solution
from .solve import Start
from .solvers.automatic import automatic
from .solvers.base import Solver
from .status import ConvergenceWarning, Status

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
    init: Solution | None = None,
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
        init: an earlier solution of the same family, to start from.

    On concrete arrays, bad input raises ValueError and non-convergence warns. Under jit or vmap,
    each problem's `status` says so instead.
    """
    task = as_task(A, y, penalty, weights, regularizer, bounds, constraints, criterion)
    start = _as_start(init, task)
    eager = is_eager((task, start))
    dtype = working_dtype(*task.data(), eager=eager)
    if solver is None:
        solver = automatic(task)
    elif not isinstance(solver, Solver):
        raise ValueError(f"`solver` must be None or one such as plq.PALM(), not {solver!r}.")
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
            refuse(cast(task, dtype), status, names)
        return solution

    solution = run_in(dtype, checked)
    if int(solution.status) != Status.CONVERGED:
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=2)
    return solution


def _as_start(init: Any, task: Task) -> Start:
    if init is None:
        return None
    if not isinstance(init, Solution):
        raise ValueError(
            f"`init` must be the Solution of an earlier fit, not {type(init).__name__}."
        )
    if init.coef.shape != task.A.shape[1:]:
        raise ValueError(
            f"`init` has coefficients of shape {init.coef.shape}, not {task.A.shape[1:]}."
        )
    kinds = lambda penalty: [type(part) for part in penalty._parts()]
    if kinds(init.penalty) != kinds(task.penalty):
        return init.coef, None
    return init.coef, init.penalty


def _solve(task: Task, solver: Solver, start: Start, dtype: np.dtype) -> Solution:
    def run(task: Task, start: Start) -> Solution:
        return differentiable_solve(task, solver, start)[0]

    with jax.default_matmul_precision("highest"):
        return with_free_sharding(run, *cast((task, start), dtype))


_fit = eqx.filter_jit(_solve)


@functools.cache
def _fit_small() -> Callable[..., Solution]:
    """For small concrete data, where compiling is the cost. Only an outermost jit takes options."""
    options: dict[str, Any] = {"compiler_options": quick_compile_options()}
    return eqx.filter_jit(_solve, **options)
