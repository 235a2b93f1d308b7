"""The checks that `diagnosis` makes on concrete values, as a status for traced ones."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..core.status import RUNNING, Status
from ..penalties import ops
from ..penalties.coordinates import Family
from .standard_form import StandardForm
from .task import Task


def screen(task: Task, form: StandardForm, family: Family) -> Int[Array, ""]:
    """RUNNING, unless the task is unsound."""
    limits, total = task.restrictions, form.total_weight
    status = jnp.where(form.singular, Status.SINGULAR, RUNNING)
    valid = ops.in_domain(task.penalty) & (total > 0)
    if task.weights is not None:
        valid &= jnp.all(task.weights >= 0)
    finite = (form.finite | ~valid) & jnp.isfinite(total)
    if family.size:
        valid &= family.has_density()
    if task.marginal:
        valid &= total > form.extent[1]
    if limits.regularizer is not None:
        valid &= ops.in_domain(limits.regularizer)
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
