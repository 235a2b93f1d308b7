"""A regularized regression as working sets see it, with no n×n matrix and with zeros kept at 0."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.control import Flag, when
from ..core.precision import Scalar, epsilon, resolution
from ..core.stages import stage
from ..core.status import RUNNING, Status
from ..linalg.design import Design, Diagonal, Operator
from ..linalg.scaled import Scaled
from ..linalg.whitening import whiten
from ..penalties import Penalty, ops
from ..penalties.coordinates import family_of
from ..penalties.elastic import elastic_net_strengths, interval_dual
from .centring import median, typical
from .screening import screen
from .standard_form import StandardForm
from .task import Task, Vector

_MOST_TESTED = 256  # unpenalised columns that are tested for dependence

Rows = Float[Array, " m"]


class Lasso(NamedTuple):
    """Minimise Σ ρᵢ(y − design @ x) + l1·|x| + l2·x²/2.

    ρᵢ(r) is the supremum of u·r − M·u²/2 over lowᵢ ≤ u ≤ highᵢ. Each row has been multiplied by
    its `root`, the square root of its share of the weight, and the columns then have length 1.
    An infinite l1 holds a coefficient at 0.
    """

    design: Design
    y: Rows
    root: Rows
    low: Rows
    high: Rows
    M: Scalar
    l1: Vector
    l2: Vector

    def slope(self, r: Rows) -> Rows:
        return jnp.clip(r / jnp.maximum(self.M, jnp.finfo(r.dtype).tiny), self.low, self.high)

    def cost(self, x: Vector) -> Scalar:
        return jnp.sum(jnp.where(x == 0, 0, self.l1 * abs(x) + self.l2 * x**2 / 2))

    def times(self, strength: Scalar) -> "Lasso":
        """With a multiple of the regularizer. Infinity holds all that it acts on at 0."""
        held = jnp.where(self.l1 + self.l2 > 0, np.inf, jnp.zeros_like(self.l1))
        finite = strength < np.inf
        return self._replace(
            l1=jnp.where(finite, strength * self.l1, held),
            l2=jnp.where(finite, strength * self.l2, 0),
        )


class Prepared(NamedTuple):
    """The data, for any loss and strength: coef = form.origin + form.basis @ x."""

    form: StandardForm
    free: Bool[Array, " n"]  # the columns that are neither penalised nor zero
    penalised: Bool[Array, " n"]  # the others that are not zero
    means: Vector  # of the columns, which have a root mean square of 1
    has_intercept: Flag
    status: Int[Array, ""]

    def lasso(self, loss: Penalty, l1: Vector, l2: Vector) -> Lasso:
        """For a loss and strengths in the standard units."""
        design, root = self.form.design, jnp.sqrt(self.form.weight)
        assert isinstance(design, Scaled)
        low, high, M = interval_dual(loss)
        low, high = (jnp.where(root > 0, root * end, 0) for end in (low, high))
        design = Scaled(design.matrix, root, design.right)
        return Lasso(design, root * self.form.y, root, low, high, M, l1, l2)

    def residual(self, r: Rows) -> Rows:
        """A lasso's residuals, or its slopes, without the roots of the weights."""
        weight = self.form.weight
        return jnp.where(weight > 0, r * jax.lax.rsqrt(weight), 0)

    def strengths(self, regularizer: Penalty) -> tuple[Vector, Vector]:
        """An elastic net's l1 and l2 in the standard units."""
        form, step = self.form, self.form.basis.row_norms()
        l1, l2 = elastic_net_strengths(regularizer, len(step), step.dtype)
        return l1 * step / form.total_weight, l2 * step * step / form.total_weight


def prepare_columns(task: Task) -> Prepared:
    """Scale the columns, take the median out of y if there is an intercept, and screen the task."""
    data, several = _standardise(task)
    return data._replace(status=when(several, lambda: _unless_dependent(data), data.status))


@stage
def _standardise(task: Task) -> tuple[Prepared, Flag]:
    n, dtype, extent, weights = task.A.shape[1], task.y.dtype, task.size(), task.row_weights()
    total, live = jnp.sum(weights), (weights != 0).astype(dtype)
    weight, y = weights / total, task.y * live
    norms = _norms(task, weight, live)
    inverse = jnp.where(norms > 0, 1 / norms, 0)
    design = Scaled(task.A, live, inverse)
    unpenalised = ~task.restrictions.regularized(n) & (jnp.arange(n, dtype=dtype) < extent[1])
    free, means = unpenalised & (norms > 0), design.rmv(weight)

    likeness = jnp.where(free, abs(means), 0)
    chosen = jnp.arange(n) == jnp.argmax(likeness)
    column = design.mv(jnp.where(chosen & free, jnp.sign(means), 0))
    level = weight @ column
    has_intercept = (level > 0) & (weight @ abs(column - level) <= resolution(dtype) * level)
    centre = jnp.where(has_intercept, median(y, weight, extent[0]) / level, 0)
    y -= centre * column
    unit = typical(y, weight, extent[0])
    unit = jnp.where(unit > 0, unit, 1)
    form = StandardForm(
        design=design,
        y=y / unit,
        weight=weight,
        origin=jnp.where(chosen, centre * jnp.sign(means) * inverse, 0),
        basis=Diagonal(unit * inverse),
        unit=unit,
        rounding=epsilon(dtype) * (1 + abs(centre) / unit),
        norms=norms,
        total_weight=total,
        rows=jnp.sum(live),
        extent=extent,
        exact=jnp.array(False),
        finite=jnp.isfinite(norms).all() & jnp.isfinite(y).all(),
        singular=jnp.any(unpenalised & ~free) | (jnp.sum(free.astype(dtype)) > jnp.sum(live)),
    )
    status = screen(task, form, family_of(ops.rescaled(task.penalty, 1 / unit), dtype))
    several = (status == RUNNING) & (jnp.sum(free) > 1)
    return Prepared(form, free, ~free & (norms > 0), means, has_intercept, status), several


def _norms(task: Task, weight: Rows, live: Rows) -> Vector:
    """The root mean square of each column."""
    A, n, weight = task.A, task.A.shape[1], jnp.where(weight > 0, weight, 0)
    if isinstance(A, Operator):
        column = lambda j: A.mv(jnp.zeros(n, weight.dtype).at[j].set(1))
        return jnp.sqrt(jax.lax.map(lambda j: weight @ (live * column(j)) ** 2, jnp.arange(n)))
    if isinstance(A, Design):
        return jnp.sqrt(A.gram_diagonal(weight))

    # Row by row, nothing of the size of A is stored. Dividing by the sum of the magnitudes keeps
    # the squares from overflowing.
    def total(term: Callable[[Array], Vector]) -> Vector:
        add = lambda i, sums: sums + term(i)
        return jax.lax.fori_loop(0, len(A), add, jnp.zeros(n, weight.dtype))

    size = total(lambda i: weight[i] * abs(A[i]))
    inverse = jnp.where(size > 0, 1 / size, 0)
    return size * jnp.sqrt(total(lambda i: weight[i] * (live[i] * A[i] * inverse) ** 2))


@stage
def _unless_dependent(data: Prepared) -> Int[Array, ""]:
    design, (m, n) = data.form.design, data.form.design.shape
    assert isinstance(design, Scaled)
    most = max(n // 2, 1) if isinstance(design.matrix, Design) else n
    index = jnp.argsort(~data.free)[: min(most, m, _MOST_TESTED)]
    columns = jnp.where(data.free[index][:, None], design.take_columns(index).columns, 0)
    dependent = whiten(columns.T, data.form.weight, None).dependent
    return jnp.where(dependent, jnp.int32(Status.SINGULAR), data.status)
