"""The rows that `fit_robust` searches for outliers, posed for a skewed t."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.precision import Scalar, root_epsilon
from ..penalties import SkewT
from ..problem.centring import median, median_rows
from ..problem.problem import Problem, pose
from ..problem.standard_form import StandardForm
from ..problem.task import Task
from ..solvers.subsampling import sample_rows, sample_size, subsample

# An entry this many typical deviations from its column's median is wild. In choosing the basis it
# counts as if it were no further, since it would otherwise leave the other rows too few digits.
_WILD = 20
_HEAVY = 3  # times the mean weight: any n rows can be fitted exactly, so they must not dominate
FURTHEST = 1e12  # residuals are cut off here, so that their squares cannot overflow


def searched_weights(weights: Float[Array, " m"]) -> Float[Array, " m"]:
    """Whole weights are copies of a row. Others are not, so they get a cap and a mean of 1."""
    rows = jnp.sum((weights > 0).astype(weights.dtype))
    capped = jnp.minimum(weights, _HEAVY * jnp.sum(weights) / rows)
    return jnp.where(jnp.all(weights % 1 == 0), weights, capped * rows / jnp.sum(capped))


def tamed_weights(task: Task) -> Float[Array, " m"]:
    """The weights to whiten under."""
    A, weights = task.A, task.row_weights()
    assert isinstance(A, jax.Array)
    rows, real = median_rows(weights)

    def centre_and_spread(column: Array) -> tuple[Scalar, Scalar]:
        centre = median(column, real, len(rows))
        return centre, median(column, real, len(rows), lambda x: abs(x - centre))

    centres, spreads = jax.vmap(centre_and_spread, 1)(A[rows])
    inverse = jnp.where(spreads > 0, 1 / (_WILD * spreads), 0)
    wildness = jnp.max(abs(A - centres[None]) * inverse[None], axis=1, initial=1)
    # A NaN in A is left for the standard form to find.
    return jnp.where(wildness < np.inf, weights / jnp.minimum(wildness, FURTHEST) ** 2, weights)


def as_skew_t(task: Task, form: StandardForm) -> tuple[Problem, Scalar]:
    """The task under its own weights, and the least scale that rounding allows."""
    total = jnp.sum(task.row_weights())
    form = form._replace(weight=task.row_weights() / total, total_weight=total)
    y = jnp.clip(form.y, -FURTHEST, FURTHEST)
    task = task.replace(penalty=SkewT(), marginal=True, robust=True)
    problem = pose(task, form, form.origin, y)
    return problem, jnp.maximum(problem.family.floor, form.rounding)


def sampled(problem: Problem) -> tuple[Problem, Array | None]:
    """The rows to search, and their indices; or None for all, unless the problem is tall."""
    if (size := sample_size(problem)) is None:
        return problem, None
    sample = subsample(problem, size)._replace(fitted_share=problem.fitted_share)
    return sample, sample_rows(problem, size)[0]


def in_sample(rows: Array | None, values: Array) -> Array:
    return values if rows is None else values[rows]


def without(problem: Problem, rows: Bool[Array, " m"], faint: bool = False) -> Problem:
    """If those rows are left `faint`, they still settle a level that has no others."""
    weight = problem.weight * jnp.where(rows, root_epsilon(problem.dtype) * faint, 1)
    share = jnp.sum(weight)
    smaller = problem.with_data(problem.design, problem.y, weight / share)
    return smaller._replace(total_weight=share * problem.total_weight)
