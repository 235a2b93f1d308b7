"""The data as solvers see them. They are prepared once, for any number of penalties.

With coef = origin + basis @ β, the residual in units of its typical size is y − design @ β. The
design has orthonormal columns where that is affordable, β = 0 is a least-squares fit, and the
weights sum to 1. So the objective is per unit of weight, and no tolerance depends on users' units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.precision import Scalar, epsilon
from ..linalg.design import Design, Explicit, Predictors
from ..linalg.rows import over_rows
from ..linalg.whitening import scale_columns, whiten
from ..runtime.control import Flag
from ..runtime.stages import stage
from .centring import first_fit
from .task import Restrictions, Task, Vector


class StandardForm(NamedTuple):
    design: Design
    y: Float[Array, " m"]
    weight: Float[Array, " m"]
    origin: Vector
    basis: Explicit
    unit: Scalar  # of the residuals
    rounding: Scalar  # the error in a residual, in that unit, that users' coefficients carry
    norms: Vector  # the root mean square of each column of A
    total_weight: Scalar  # as given
    rows: Scalar  # how many have weight
    extent: Float[Array, "2"]  # the shape of A before any padding
    exact: Flag  # least squares leaves only rounding error
    finite: Flag
    singular: Flag

    @property
    def coef_unit(self) -> Vector:
        """The change in each coefficient that moves a typical residual by one unit."""
        return self.unit / jnp.where(self.norms > 0, self.norms, epsilon(self.norms.dtype))


def prepare(task: Task, orthonormal: bool) -> StandardForm:
    """It depends on which coefficients are regularized, but not on how strongly."""
    return _prepare(task.A, task.y, task.weights, task.restrictions, task.extent, orthonormal)


@stage
def _prepare(
    A: Predictors,
    y: Array,
    weights: Array | None,
    restrictions: Restrictions,
    extent: Array | None,
    orthonormal: bool,
) -> StandardForm:
    dtype, (m, n) = y.dtype, A.shape
    extent = jnp.array([m, n], dtype) if extent is None else extent
    if weights is None:
        total = rows = jnp.array(m, dtype)
        weight = jnp.full_like(y, 1 / m)
    else:
        # Multiplying drops a row however large it is, yet keeps a NaN visible.
        live = (weights != 0).astype(dtype)
        A, y = A if isinstance(A, Design) else A * live[:, None], y * live
        total, rows = jnp.sum(weights), jnp.sum(live)
        weight = weights / total
    regularized = restrictions.regularized(n)
    if orthonormal:
        whitened = whiten(A, weight, None if restrictions.regularizer is None else regularized)
    else:
        whitened = scale_columns(A, weight)
    fit, norms = first_fit(whitened, y, weight, restrictions, extent), whitened.norms
    empty = (norms == 0) & ~regularized & (jnp.arange(n, dtype=dtype) < extent[1])
    spoilt, zero = over_rows([0 * norms], [empty.astype(dtype)])
    return StandardForm(
        design=whitened.design,
        y=fit.residual / fit.unit,
        weight=weight,
        origin=fit.coef,
        basis=whitened.basis.scale_rows(jnp.full(n, fit.unit)),
        unit=fit.unit,
        rounding=fit.rounding / fit.unit,
        norms=norms,
        total_weight=total,
        rows=rows,
        extent=extent,
        exact=fit.exact,
        finite=(spoilt == 0) & jnp.isfinite(y).all(),
        singular=whitened.dependent | (zero > 0),
    )
