"""`fit_quantiles`: several quantile regressions in one call."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..core import progress as bars
from ..core.arrays import as_parameter, require
from ..core.devices import mapped_on_cpu, on_any_mesh
from ..core.labels import column_names
from ..core.precision import TINY, Scalar, epsilon
from ..core.stages import can_stage, stage
from ..core.status import REFUSED, Limit, Status
from ..core.tracing import is_traced
from ..model.certificate import ALLOWANCE, LAST_PLACES, OUTLIER
from ..model.inputs import as_task, densified
from ..model.problem import Problem, pose
from ..model.solution import Solution
from ..model.standard_form import StandardForm, prepare
from ..model.task import Task
from ..penalties import Quantile, check_loss, ops
from ..solvers.driver import Options, stopped
from ..solvers.interior_point import InteriorPoint
from ..strategies.levels import Levels, separate_fits
from ..strategies.noncrossing import in_order
from .fit import fit_task
from .solve import on_device


def fit_quantiles(
    A: Any,
    y: Any,
    taus: Any,
    *,
    crossing: bool = False,
    weights: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Fit linear models of several quantiles of y, by default so that they do not cross.

    Args:
        A: the m×n design, as in `fit`. No intercept is added, and a sparse `A` is made dense.
        y: the m responses.
        taus: the levels, each in (0, 1).
        crossing: if false, the summed check loss is minimised subject to the quantiles being in
            order at every row that has weight. If true, each level is fitted by itself.
        weights: frequency weights: 2 equals a repeated row, 0 a dropped one.
        tol: the optimality residual that counts as converged. None is 1e-9, or 2e-5 in float32.
        max_steps: the most iterations for each linear program.
        progress: show a bar that counts the iterations.

    Returns:
        A fit whose `coef` has a row for each level, in the order given. Its `objective` is
            the summed check loss, and it has converged if every level has.
    """
    if not isinstance(crossing, bool | np.bool_):
        raise ValueError(f"`crossing` must be True or False, not {crossing!r}.")
    task = densified(as_task(A, y, Quantile(0.5, scale=1.0), weights))
    task = task.replace(penalty=ops.replaced(task.penalty, tau=as_levels(taus, "`taus`")))
    options = Options(tol=tol, max_steps=Options.max_steps if max_steps is None else max_steps)

    def solved(task: Task, _: None) -> Solution:
        if can_stage(task) and not progress:
            return _solve(on_device(task), bool(crossing), options)
        return _in_one_program(task, bool(crossing), options, bool(progress))

    return fit_task(task, None, column_names(A), InteriorPoint(), solved)  # type: ignore[arg-type]


def as_levels(given: Any, name: str) -> Float[Array, " levels"]:
    """Distinct probabilities, as a vector. One may come as a number."""
    taus = as_parameter(given, name.strip("`"))
    if taus is None or taus.ndim > 1 or not taus.size:
        raise ValueError(f"{name} must be a list of levels, such as [0.25, 0.5, 0.75].")
    taus = taus.reshape(-1)
    if not is_traced(taus):
        known = np.asarray(taus)
        require((known > 0) & (known < 1), known, f"{name} must lie in (0, 1), but holds {{}}.")
        values, counts = np.unique(known, return_counts=True)
        if counts.max() > 1:
            raise ValueError(f"{name} holds {values[counts.argmax()]:g} twice. Give it once.")
    return taus


@stage
def _in_one_program(task: Task, crossing: bool, options: Options, progress: bool) -> Solution:
    run = lambda: on_any_mesh(_underived, task, crossing, options)
    return bars.shown(run, "fit_quantiles", None) if progress else run()


@eqx.filter_custom_jvp
def _underived(task: Task, crossing: bool, options: Options) -> Solution:
    # If the caller's jit closes over the data, XLA would spend seconds folding them.
    A, y = jax.lax.optimization_barrier((task.A, task.y))
    return mapped_on_cpu(_solve, task.replace(A=A, y=y), crossing, options)


@_underived.def_jvp
def _no_tangents(primals: PyTree, tangents: PyTree) -> PyTree:
    raise ValueError(
        "`fit_quantiles` has no derivatives. Use jax.vmap of `fit` over Quantile(tau), which has "
        "them, or wrap the arguments in jax.lax.stop_gradient."
    )


def _solve(task: Task, crossing: bool, options: Options) -> Solution:
    form = prepare(task, orthonormal=True)
    problem = pose(task, form, form.origin, form.y).without_penalty()
    taus = _sorted(check_loss.level(task.penalty))
    levels = separate_fits(problem, taus, options)
    levels = levels if crossing else in_order(problem, taus, levels, options)
    return _concluded(task, form, problem, levels, options.tolerance(task.y.dtype))


@stage
def _sorted(taus: Any) -> Float[Array, " levels"]:
    return jnp.sort(taus)


@stage
def _concluded(
    task: Task, form: StandardForm, problem: Problem, levels: Levels, tol: float
) -> Solution:
    """In the user's units and order. The loss must not have grown on the way, beyond rounding."""
    taus = jnp.asarray(check_loss.level(task.penalty))
    betas = levels.betas[jnp.argsort(jnp.argsort(taus))]

    def restored(level: tuple[Array, Scalar]) -> tuple[Array, Scalar, Scalar]:
        (beta, tau), coef = level, problem.coef(level[0])
        check = lambda r: jnp.maximum(tau * r, (tau - 1) * r)
        own, users = check(form.unit * problem.residual(beta)), check(task.residual(coef))
        rounding = (
            LAST_PLACES * epsilon(coef.dtype) * (abs(coef) @ form.norms + problem.mean(abs(task.y)))
        )
        size = problem.mean(jnp.minimum(own, OUTLIER * form.unit))
        growth = (problem.mean(users - own) - rounding) / (ALLOWANCE * size + TINY)
        return coef, task.row_weights() @ users, growth

    coef, losses, growth = jax.lax.map(restored, (betas, taus))
    optimality, (status, steps, _) = jnp.maximum(levels.optimality, jnp.max(growth)), levels.run
    status = stopped((status == Status.CONVERGED) & ~(optimality <= tol), status)
    refused = jnp.isin(status, np.array(REFUSED, "int32"))
    return Solution(
        coef=jnp.where(refused, np.nan, coef),
        penalty=task.penalty,
        objective=jnp.where(refused, np.nan, jnp.sum(losses)),
        status=status,
        limit=jnp.int32(Limit.NONE),
        steps=steps,
        optimality=optimality,
        history=None,
        _estimated=jnp.int32(0),
        _posed=jnp.int32(0),
        taus=taus,
    )
