"""The checks that `inputs` makes on concrete values, as a status for traced ones."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..penalties.shape import Shape
from ..status import Status
from .task import Task


def screen(task: Task, shape: Shape, count: Array, finite: Array, status: Array) -> Array:
    """`status`, unless the task is unsound. `finite` says whether A and y are."""
    limits, weights = task.restrictions, task.row_weights()
    valid = task.penalty._valid() & (count > 0) & jnp.all(weights >= 0)
    finite |= ~valid
    finite &= jnp.isfinite(count)
    if shape.size:
        valid &= shape.has_density()
    if task.marginal:
        valid &= count > task.A.shape[1]
    if limits.regularizer is not None:
        valid &= limits.regularizer._valid()
    if limits.bounds is not None:
        lower, upper = limits.bounds
        finite &= ~jnp.any(jnp.isnan(lower) | jnp.isnan(upper))
        open_ = jnp.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
        status = jnp.where(open_, status, Status.INFEASIBLE)
    if limits.constraints is not None:
        R, h = limits.constraints
        finite &= jnp.isfinite(R).all() & ~jnp.isnan(h).any()
        hopeless = (h == -np.inf) | (jnp.all(R == 0, axis=1) & (h < 0))
        status = jnp.where(hopeless.any(), Status.INFEASIBLE, status)
    status = jnp.where(valid, status, Status.INVALID_INPUT)
    return jnp.where(finite, status, Status.NONFINITE_INPUT).astype("int32")
