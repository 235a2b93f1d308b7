"""The data that a curve is fitted to, and the regression that stands for it near one point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Int

from ..core.precision import ByRow, Scalar, epsilon
from ..core.status import RUNNING, Status
from ..problem.centring import typical
from ..problem.task import Task, Vector
from ..runtime.stages import stage
from ..solvers.driver import stopped
from .predictor import Linearisation


class CurvePoints(NamedTuple):
    """All that a descent needs of a task. It is the same for every penalty."""

    y: ByRow
    weights: ByRow  # frequencies, with 0 for the rows that are set aside
    live: Bool[Array, " m"]  # all but the gaps
    scale: ByRow  # each row's, but for a common factor
    unit: Scalar  # a typical y over its scale, by which descents keep their numbers near 1
    lower: Vector
    upper: Vector
    extent: Array  # as in `Task`
    status: Int[Array, ""]  # RUNNING, or why there is nothing to solve

    @property
    def shares(self) -> ByRow:
        return self.weights / jnp.sum(self.weights)

    def residual(self, at: Linearisation) -> ByRow:
        return (self.y - at.fitted) / self.scale

    def rounding(self, at: Linearisation) -> ByRow:
        """The error in each residual, from storing the coefficients and the fitted value."""
        terms = abs(at.fitted) + jnp.sum(abs(at.coef[:, None] * at.columns), axis=0)
        return epsilon(self.y.dtype) * terms / self.scale


@stage
def as_points(task: Task) -> CurvePoints:
    """The task's `A` only gives the number of coefficients."""
    weights, (_, n), dtype = task.row_weights(), task.A.shape, task.y.dtype
    live, extent = weights > 0, task.size()
    assert task.weighting is not None and task.weighting.scale is not None
    y, scale = jnp.where(live, task.y, 0), task.weighting.scale
    unit = typical(*stop_gradient((y / scale, weights / jnp.sum(weights), extent[0])))
    far = jnp.full(n, np.inf, dtype)
    lower, upper = task.restrictions.bounds or (-far, far)
    padding = jnp.arange(n, dtype=dtype) >= extent[1]

    enough = jnp.sum(live.astype(dtype)) >= extent[1] + int(task.robust)
    valid = enough & jnp.all(weights >= 0) & jnp.all(scale > 0)
    status = stopped(~valid, jnp.int32(RUNNING), Status.INVALID_INPUT)
    finite = jnp.all(jnp.isfinite(y) & jnp.isfinite(weights) & jnp.isfinite(scale))
    return CurvePoints(
        y, weights, live, scale, jnp.where(unit > 0, unit, 1), jnp.where(padding, 0, lower),
        jnp.where(padding, 0, upper), extent, stopped(~finite, status, Status.NONFINITE_INPUT),
    )  # fmt: skip


@stage
def regression(task: Task, points: CurvePoints, at: Linearisation) -> Task:
    """The task for the tangent at that point, in the user's parameters and on rows that are alike.

    If there is nothing to solve it has no weight, so that solvers take no step.
    """
    A = at.columns.T / points.scale[:, None]
    weights = jnp.where(points.status == RUNNING, points.weights, 0)
    return task.replace(A=A, y=points.residual(at) + A @ at.coef, weights=weights, weighting=None)


@stage
def with_relative_scale(points: CurvePoints, relative: ByRow) -> CurvePoints:
    return points._replace(scale=points.scale * relative)


@stage
def without_points(points: CurvePoints, rows: Bool[Array, " m"]) -> CurvePoints:
    return points._replace(weights=jnp.where(rows, 0, points.weights))
