"""The data of a `Lasso`: its standard form only scales the columns, so zeros stay zeros."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..core.precision import ByRow, epsilon, resolution
from ..core.status import RUNNING, Status
from ..linalg.design import Design, Diagonal, Operator, Predictors
from ..linalg.scaled import Scaled
from ..linalg.whitening import whiten
from ..penalties import Penalty, ops
from ..penalties.coordinates import family_of
from ..problem.centring import median, typical
from ..problem.screening import screen
from ..problem.standard_form import StandardForm
from ..problem.task import Task, Vector
from ..runtime.control import Flag, when
from ..runtime.stages import stage
from .elastic import elastic_net_strengths, interval_dual
from .objective import Lasso

_MOST_TESTED = 256  # unpenalised columns that are tested for dependence


class Prepared(NamedTuple):
    """The data, for any loss and strength."""

    form: StandardForm
    free: Bool[Array, " n"]  # the columns that are neither penalised nor zero
    penalised: Bool[Array, " n"]  # the others that are not zero
    intercept: Vector  # the coefficients that predict 1, or 0 if no free column is constant
    shift: Vector  # what has been taken out of each column, and left to the intercept
    status: Int[Array, ""]

    @property
    def has_intercept(self) -> Flag:
        return jnp.any(self.intercept != 0)

    def coef(self, x: Vector) -> Vector:
        coef = self.form.basis.mv(x)
        return coef + (self.form.origin - self.intercept * (self.shift @ coef))

    def coordinates(self, coef: Vector) -> Vector:
        centred = coef - self.form.origin + self.intercept * (self.shift @ coef)
        return centred * self.form.norms / self.form.unit

    def lasso(self, loss: Penalty, l1: Vector, l2: Vector) -> Lasso:
        """For a loss and strengths in the standard units."""
        design, root = self.form.design, jnp.sqrt(self.form.weight)
        assert isinstance(design, Scaled)
        low, high, M = interval_dual(loss)
        low, high = (jnp.where(root > 0, root * end, 0) for end in (low, high))
        design = Scaled(design.matrix, root, design.right)
        return Lasso(design, root * self.form.y, root, low, high, M, l1, l2)

    def residual(self, r: ByRow) -> ByRow:
        """A lasso's residuals, or its slopes, without the roots of the weights."""
        weight = self.form.weight
        return jnp.where(weight > 0, r * jax.lax.rsqrt(weight), 0)

    def strengths(self, regularizer: Penalty) -> tuple[Vector, Vector]:
        """An elastic net's l1 and l2 in the standard units."""
        form, step = self.form, self.form.basis.row_norms()
        l1, l2 = elastic_net_strengths(regularizer, len(step), step.dtype)
        return l1 * step / form.total_weight, l2 * step * step / form.total_weight


def prepare_columns(task: Task) -> Prepared:
    """Scale the columns and screen the task. An intercept lets y and dense columns be centred."""
    data, centrable, several = _standardise(task)
    if not isinstance(task.A, Design):
        data = when(centrable, lambda: _centred(data), data)
    return data._replace(status=when(several, lambda: _unless_dependent(data), data.status))


@stage
def _standardise(task: Task) -> tuple[Prepared, Flag, Flag]:
    n, dtype, extent, weights = task.A.shape[1], task.y.dtype, task.size(), task.row_weights()
    total, live = jnp.sum(weights), (weights != 0).astype(dtype)
    weight, y = weights / total, task.y * live
    norms = _norms(task.A, weight, live)
    design = Scaled(task.A, live, _inverse(norms))
    unpenalised = ~task.restrictions.regularized(n) & (jnp.arange(n, dtype=dtype) < extent[1])
    free = unpenalised & (norms > 0)
    intercept = _intercept(design, weight, free)
    centre = jnp.where(jnp.any(intercept != 0), median(y, weight, extent[0]), 0)
    y -= centre * live
    unit = typical(y, weight, extent[0])
    unit = jnp.where(unit > 0, unit, 1)
    form = StandardForm(
        design=design,
        y=y / unit,
        weight=weight,
        origin=centre * intercept,
        basis=Diagonal(unit * design.right),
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
    data = Prepared(form, free, ~free & (norms > 0), intercept, jnp.zeros_like(norms), status)
    return data, (status == RUNNING) & data.has_intercept, (status == RUNNING) & (jnp.sum(free) > 1)


def _intercept(design: Scaled, weight: ByRow, free: Array) -> Vector:
    """Of the free columns, the one with the greatest mean is constant if any is."""
    means = jnp.where(free, abs(design.rmv(weight)), 0)
    chosen = free & (jnp.arange(len(free)) == jnp.argmax(means))
    column = design.mv(chosen.astype(weight.dtype))
    value = column[jnp.argmax(weight)]
    constant = jnp.all((weight == 0) | (column == value))
    return jnp.where(chosen & constant, design.right / value, 0)


@stage
def _centred(data: Prepared) -> Prepared:
    """Columns with a common offset are all but parallel, which would slow every method."""
    form, design = data.form, data.form.design
    assert isinstance(design, Scaled) and not isinstance(design.matrix, Design)
    shift = jnp.where(data.intercept == 0, form.weight @ design.matrix, 0)
    matrix = design.matrix - shift[None]
    norms = _norms(matrix, form.weight, design.left)
    # What is left of a constant column is rounding error.
    norms = jnp.where(norms > resolution(norms.dtype) * form.norms, norms, 0)
    inverse, constant = _inverse(norms), jnp.any(data.free & (norms == 0))
    form = form._replace(
        design=Scaled(matrix, design.left, inverse),
        basis=Diagonal(form.unit * inverse),
        norms=norms,
    )
    status = jnp.where(constant, jnp.int32(Status.SINGULAR), data.status)
    return data._replace(
        form=form, penalised=data.penalised & (norms > 0), shift=shift, status=status
    )


def _inverse(norms: Vector) -> Vector:
    return jnp.where(norms > 0, 1 / norms, 0)


def _norms(A: Predictors, weight: ByRow, live: ByRow) -> Vector:
    """The root mean square of each column."""
    n, weight = A.shape[1], jnp.where(weight > 0, weight, 0)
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
    inverse = _inverse(size)
    return size * jnp.sqrt(total(lambda i: weight[i] * (live[i] * A[i] * inverse) ** 2))


@stage
def _unless_dependent(data: Prepared) -> Int[Array, ""]:
    design, (m, n) = data.form.design, data.form.design.shape
    assert isinstance(design, Scaled)
    most = max(n // 2, 1) if isinstance(design.matrix, Design) else n
    index = jnp.argsort(~data.free)[: min(most, m, _MOST_TESTED)]
    part = design.take_columns(index).matrix
    assert not isinstance(part, Design)
    part = jnp.where(data.free[index][None], part * design.left[:, None], 0)
    dependent = whiten(part, data.form.weight, None).dependent
    return jnp.where(dependent, jnp.int32(Status.SINGULAR), data.status)
