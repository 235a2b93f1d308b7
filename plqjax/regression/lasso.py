"""What a wide fit and a path share: into the terms of a `Lasso`, and back to a `Solution`."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..core.devices import handed_over, mapped_on_cpu, on_any_mesh
from ..core.precision import Scalar
from ..core.stages import can_stage, stage
from ..core.status import REFUSED, Limit, Status
from ..model.columns import Prepared
from ..model.lasso import Lasso, Rows
from ..model.record import Record
from ..model.solution import Solution, estimated_bits
from ..model.task import Restrictions, Task, Vector
from ..penalties import Penalty, density, ops
from ..solvers.lasso.conditions import Pair
from ..strategies.continuation import Found, start_at
from ..strategies.noise_shape import noise_shape
from ..strategies.scaled_lasso import scaled_lasso

Output = TypeVar("Output")


def run(compute: Callable[..., Output], task: Task, *args: PyTree, whole: bool = False) -> Output:
    """`compute(task, *args)`, with no derivatives: in stages if it can be, unless it is `whole`."""
    if can_stage((task, args)) and not whole:
        return compute(task.replace(A=handed_over(task.A)), *args)
    return _in_one_program(compute, task, *args)


@stage
def _in_one_program(compute: Callable[..., Output], *args: PyTree) -> Output:
    arrays, rest = eqx.partition(args, eqx.is_array)
    # If the caller's jit closes over the data, XLA would spend seconds folding them.
    arrays = jax.lax.optimization_barrier(jax.lax.stop_gradient(arrays))
    return on_any_mesh(mapped_on_cpu, compute, *eqx.combine(arrays, rest))


def pilot_shape(template: Penalty, data: Prepared) -> Penalty:
    """`template`, filled in from the residuals of the scaled lasso."""
    shape = noise_shape(template, scaled_lasso(data))
    return eqx.combine(template, _unless_invalid(shape, data.status))


@stage
def _unless_invalid(shape: Penalty, status: Array) -> Penalty:
    """A family with no density has no estimate, and NaN makes the fits that follow say so."""
    return jax.tree.map(lambda x: jnp.where(status == Status.INVALID_INPUT, np.nan, x), shape)


@stage
def posed(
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


def concluded(
    task: Task, data: Prepared, loss: Penalty, strength: Scalar, found: Found
) -> tuple[Solution, Rows]:
    """The solution in the user's units, and the slope of `loss` at each residual."""
    form, coef = data.form, data.coef(found.x)
    r, slope = data.residual(found.r) * form.unit, data.residual(found.u) / form.unit
    objective = task.row_weights() @ ops.value(loss, r) + strength * task.restrictions.cost(coef)
    objective += form.total_weight * density.normalizing_term(loss)
    refused = jnp.isin(found.status, np.array(REFUSED, "int32"))
    blank = lambda tree: jax.tree.map(lambda x: jnp.where(refused, np.nan, x), tree)
    solution = Solution(
        coef=blank(coef),
        penalty=eqx.combine(task.penalty, blank(loss)),
        objective=blank(objective),
        status=found.status,
        limit=jnp.int32(Limit.NONE),
        steps=found.steps,
        optimality=found.optimality,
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
