"""Several quantile regressions, from a checked task whose penalty holds their levels."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.precision import Scalar
from ..core.status import Limit, Status
from ..penalties import check_loss, ops
from ..problem.certificate import Certificate
from ..problem.problem import Problem, pose
from ..problem.solution import Solution, unless_refused
from ..problem.standard_form import StandardForm, prepare
from ..problem.task import Task
from ..runtime.calls import per_problem
from ..runtime.stages import stage
from ..solvers.derivatives.attach import refusing_derivatives
from ..solvers.driver import Options, stopped
from .levels import Levels, separate_fits
from .noncrossing import in_order

_NO_DERIVATIVES = (
    "`fit_quantiles` has no derivatives. Use jax.vmap of `fit` over Quantile(tau), which has them, "
    "or wrap the arguments in jax.lax.stop_gradient."
)


def solve_quantiles(task: Task, crossing: bool, options: Options) -> Solution:
    return per_problem(_solve, refusing_derivatives(task, _NO_DERIVATIVES), crossing, options)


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
    """In the user's units and order, where each level has to be optimal too."""
    taus = jnp.asarray(check_loss.level(task.penalty))
    betas = levels.betas[jnp.argsort(jnp.argsort(taus))]

    def returned(level: tuple[Array, Scalar]) -> tuple[Array, Scalar, Scalar]:
        (beta, tau), coef = level, problem.coef(level[0])
        loss, own = ops.replaced(task.penalty, tau=tau), form.unit * problem.residual(beta)
        r, violation = Certificate(
            task, form, loss, coef, own, ops.slope(loss, own), tol
        ).returned()
        return coef, task.row_weights() @ ops.value(loss, r), violation

    coef, losses, violations = jax.lax.map(returned, (betas, taus))
    optimality, (status, steps, _) = jnp.maximum(levels.optimality, violations.max()), levels.run
    status = stopped((status == Status.CONVERGED) & ~(optimality <= tol), status)
    return Solution(
        coef=unless_refused(status, coef),
        penalty=task.penalty,
        objective=unless_refused(status, jnp.sum(losses)),
        status=status,
        limit=jnp.int32(Limit.NONE),
        steps=steps,
        optimality=optimality,
        history=None,
        _estimated=jnp.int32(0),
        _posed=jnp.int32(0),
        taus=taus,
    )
