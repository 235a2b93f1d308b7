"""What a wide fit and a path share: into the terms of a `Lasso`, and back to a `Solution`."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.precision import Scalar
from ..core.status import Limit, Status
from ..penalties import Penalty, density, ops
from ..problem.certificate import Certificate
from ..problem.record import Record
from ..problem.solution import Solution, estimated_bits, unless_refused
from ..problem.task import Restrictions, Task, Vector
from ..runtime.stages import stage
from ..solvers.derivatives.attach import Solved
from ..solvers.driver import Options, stopped
from .columns import Prepared
from .conditions import Pair
from .continuation import Found, start_at
from .noise_shape import noise_shape
from .objective import Lasso
from .scaled_lasso import scaled_lasso
from .sweep import times


def pilot_shape(template: Penalty, data: Prepared) -> Penalty:
    """`template`, filled in from the residuals of the scaled lasso."""
    shape = noise_shape(template, scaled_lasso(data))
    return eqx.combine(template, _unless_invalid(shape, data.status))


@stage
def _unless_invalid(shape: Penalty, status: Array) -> Penalty:
    """A family with no density has no estimate, and NaN makes the fits that follow say so."""
    return jax.tree.map(lambda x: jnp.where(status == Status.INVALID_INPUT, np.nan, x), shape)


@stage
def lasso_at(
    data: Prepared, loss: Penalty, limits: Restrictions, coef: Vector | None
) -> tuple[Lasso, Pair]:
    """The lasso with a complete loss, and a start at `coef` or else at the origin."""
    form = data.form
    assert limits.regularizer is not None
    lasso = data.lasso(ops.rescaled(loss, 1 / form.unit), *data.strengths(limits.regularizer))
    x = jnp.zeros_like(form.origin)
    if coef is not None:
        given = data.coordinates(coef)
        x = jnp.where(jnp.isfinite(given).all(), given, x)  # a refused result is NaN
    return lasso, start_at(lasso, x)


def lasso_solution(
    task: Task, data: Prepared, loss: Penalty, strength: Scalar, found: Found, options: Options
) -> Solved:
    """The solution in the user's units, which has converged only if it is optimal there too."""
    form, coef, task = data.form, data.coef(found.x), times(task, strength)
    own, slope = data.residual(found.r) * form.unit, data.residual(found.u) / form.unit
    tol = options.attainable_tolerance(coef.dtype)
    r, violation = Certificate(task, form, loss, coef, own, slope, tol).returned()
    spoiled = (found.status == Status.CONVERGED) & ~(violation <= tol)
    objective = task.row_weights() @ ops.value(loss, r) + task.restrictions.cost(coef)
    objective += form.total_weight * density.normalizing_term(loss)
    blank = functools.partial(unless_refused, found.status)
    solution = Solution(
        coef=blank(coef),
        penalty=eqx.combine(task.penalty, blank(loss)),
        objective=blank(objective),
        status=stopped(spoiled, found.status),
        limit=jnp.int32(Limit.NONE),
        steps=found.steps,
        optimality=jnp.where(spoiled, violation, found.optimality),
        history=None,
        _estimated=jnp.int32(0),
        _posed=jnp.asarray(Record(regularized=True).bits()),
    )
    return solution, slope


@stage
def as_held(solution: Solution, template: Penalty) -> Solution:
    """A fit at the pilot's shape, which records that what `template` leaves out was estimated."""
    estimated = jnp.full_like(solution._estimated, estimated_bits(template))
    return dataclasses.replace(solution, _estimated=estimated)._noting(held=True)
