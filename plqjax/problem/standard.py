"""The standard form that solvers see.

With coef = origin + basis @ β, the residual in units of its typical size is y − design @ β. The
design has orthonormal columns where that is affordable, β = 0 is a least-squares fit, and the
weights sum to 1. So the objective is per unit of weight, and no tolerance depends on users' units.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..penalties import density
from ..penalties.base import Penalty
from ..penalties.shape import Coordinates, Shape
from ..precision import epsilon
from ..status import RUNNING, Status
from .centring import first_fit
from .design import Dense, Design, Explicit, matmul
from .screening import screen
from .task import Restrictions, Task
from .whitening import scale_columns, whiten


class Problem(eqx.Module):
    design: Design
    y: Float[Array, " m"]
    weight: Float[Array, " m"]
    count: Float[Array, ""]  # the sum of the weights as given
    shape: Shape
    restrictions: Restrictions
    origin: Float[Array, " n"]
    basis: Explicit
    # RUNNING, or why there is nothing to solve. Solvers start from it, and then take no step.
    status: Int[Array, ""]
    marginal: bool = eqx.field(static=True)

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    def only_if(self, wanted: Array) -> "Problem":
        skipped = (self.status == RUNNING) & ~wanted
        return self.replace(status=jnp.where(skipped, Status.STALLED, self.status).astype("int32"))

    @property
    def rows(self) -> Float[Array, ""]:
        """How many rows have weight."""
        return jnp.sum((self.weight > 0).astype(self.weight.dtype))

    @property
    def orthonormal(self) -> bool:
        return isinstance(self.basis, Dense)

    @property
    def fitted_share(self) -> Array | float:
        """n/m under the marginal criterion, and 0 under the joint one."""
        return self.design.shape[1] / self.count if self.marginal else 0.0

    def coef(self, beta: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.origin + self.basis.mv(beta)

    def coordinates(self, coef: Float[Array, " n"]) -> Float[Array, " n"]:
        if isinstance(self.basis, Dense):
            return jax.scipy.linalg.solve_triangular(self.basis.columns.T, coef - self.origin)
        return (coef - self.origin) / self.basis.row_norms()

    def residual(self, beta: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.y - self.design.mv(beta)

    def mean(self, values: Float[Array, " m"]) -> Float[Array, ""]:
        return matmul(values, self.weight)

    def loss(self, r: Float[Array, " m"], theta: Coordinates) -> Float[Array, ""]:
        return self.mean(self.shape.penalty(theta)._value(r))

    def shape_cost(self, theta: Coordinates) -> Float[Array, ""]:
        """log n_c, plus the marginal correction. With no parameter free it is left out."""
        if not self.shape.size:
            return jnp.zeros((), theta.dtype)
        return shape_cost(self.shape.penalty(theta), self.fitted_share if self.marginal else None)

    def coef_cost(self, beta: Float[Array, " n"]) -> Float[Array, ""]:
        return self.restrictions.cost(self.coef(beta)) / self.count

    def extremes(self, r: Float[Array, " m"]) -> tuple[Array, Array]:
        live = self.weight > 0
        return jnp.min(jnp.where(live, r, np.inf)), jnp.max(jnp.where(live, r, -np.inf))


def shape_cost(penalty: Penalty, fitted_share: Any | None) -> Float[Array, ""]:
    cost = density.log_normalizer(penalty)
    if fitted_share is None:
        return cost
    return cost + fitted_share / 2 * density.log_information(penalty)


class Units(NamedTuple):
    """What it takes to read a solver's answer in the user's terms."""

    residual: Float[Array, ""]
    column: Float[Array, " n"]
    exact: Bool[Array, ""]  # least squares leaves only rounding error, and a scale is estimated
    origin: Float[Array, " n"]

    @property
    def coef(self) -> Float[Array, " n"]:
        """The change in each coefficient that moves a typical residual by one unit."""
        return self.residual / jnp.where(self.column > 0, self.column, epsilon(self.column.dtype))


def standardise(task: Task, orthonormal: bool) -> tuple[Problem, Units]:
    dtype, n = task.y.dtype, task.A.shape[1]
    count = jnp.sum(task.row_weights())
    weight = task.row_weights() / count
    A, y = task.A, task.y
    if task.weights is not None:
        # Multiplying drops a row however large it is, yet keeps a NaN visible.
        live = (task.weights != 0).astype(dtype)
        A, y = A if isinstance(A, Design) else A * live[:, None], y * live
    anchored = task.restrictions.regularized(n)
    whitened = (whiten if orthonormal else scale_columns)(A, weight, anchored)
    origin, r, unit, noise, exact = first_fit(whitened, y, weight, anchored, task.restrictions)

    shape = Shape(task.penalty, jnp.ones((), dtype))
    exact &= bool(shape.scales.any()) and not task.restrictions
    floor = jnp.maximum(noise / unit / 16, epsilon(dtype) ** 0.7)
    walled = jnp.minimum(n / jnp.sum((weight > 0).astype(dtype)), 1)
    shape = Shape(task.penalty._rescaled(1 / unit), floor, noise / unit / 16, walled)

    finite = jnp.isfinite(whitened.norms).all() & jnp.isfinite(y).all()
    status = jnp.where(whitened.singular, Status.SINGULAR, RUNNING)
    status = screen(task, shape, count, finite, status)
    basis = whitened.basis.scale_rows(jnp.full(n, unit))
    problem = Problem(
        whitened.design, r / unit, weight, count, shape, task.restrictions, origin, basis, status,
        task.marginal,
    )  # fmt: skip
    return problem.only_if(~exact), Units(unit, whitened.norms, exact & (status == RUNNING), origin)
