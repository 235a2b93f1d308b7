"""The data of one robust PCA, and the measures of optimality that all its methods share.

With residuals R = Y − UV, the factors are stationary if some matrix Λ of subgradients of the
penalty at R has ΛVᵀ = 0 and UᵀΛ = 0. At a kink Λ is not a function of R, so methods carry an
estimate of it, and the two halves of the condition are measured apart: see `Pairing`, `imbalance`.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ..core.precision import Scalar, epsilon, is_double, resolution
from ..penalties import Penalty, ops
from ..penalties.coordinates import Coordinates, Family
from ..runtime.control import when
from ..solvers.driver import Run
from . import smoothing
from .dense import (
    CAP,
    Left,
    Matrix,
    Right,
    across,
    orthonormalised,
    product,
    ratio,
    smaller,
    totals,
)

_ROUNDINGS = 60  # in a residual: they must stay below a tolerance's share of the yardstick
_PLAINLY_INEXACT = 1e3  # times the resolution
_MOSTLY_ZERO = 100  # the typical size is at least the mean size over this


def finest_tolerance(dtype: DTypeLike) -> float:
    """The least default `tol` in this dtype."""
    return 1e-6 if is_double(dtype) else 1e-4


class Ending(NamedTuple):
    """Where a method stopped, but for the low-rank part."""

    theta: Coordinates
    objective: Scalar  # per entry
    optimality: Scalar
    run: Run


class ObservedMatrix(eqx.Module):
    """Y in units of its typical entry, with NaN where it is missing, and the penalty's family."""

    Y: Matrix
    family: Family
    count: Scalar  # of the observed entries

    @classmethod
    def of(cls, Y: Matrix, family: Family) -> "ObservedMatrix":
        (count,) = totals([(~jnp.isnan(Y)).astype(Y.dtype)])
        return cls(Y, family, jnp.maximum(count, 1))

    def observed(self, x: Matrix) -> Matrix:
        """x, with 0 where Y is missing."""
        return jnp.where(jnp.isnan(self.Y), 0, x)

    def residual(self, U: Left, V: Right) -> Matrix:
        return self.observed(self.Y - product(U, V))

    def afresh(self, U: Left, V: Right, tag: Scalar | float) -> tuple["ObservedMatrix", Matrix]:
        """This problem and its residuals, for a pass that shares no work with those of other tags.

        XLA would store what two passes have in common, and memory is slower than arithmetic. A tag
        that changes in a loop also keeps it from storing the residuals before the loop.
        """
        Y, U, V, tag = jax.lax.optimization_barrier((self.Y, U, V, jnp.asarray(tag, V.dtype)))
        problem = ObservedMatrix(Y, self.family, self.count)
        return problem, problem.residual(U, V + 0 * tag)  # an unused tag would be dropped

    def means(self, *terms: Matrix) -> Float[Array, " terms"]:
        """The mean of each term over the observed entries."""
        return totals(list(map(self.observed, terms))) / self.count

    def misfit(self, R: Matrix) -> Matrix:
        """Each residual over the rounding error that its entry may have."""
        return abs(R) / (1 + abs(self.Y)) * (2 / resolution(R.dtype))

    def fits(self, R: Matrix) -> Bool[Array, ""]:
        return self.means(self.misfit(R))[0] <= 1


class Sizes(NamedTuple):
    """What a method needs to know of the residuals, to scale its steps and its tests."""

    residual: Scalar  # their typical size, or 1% of `mean` if most of them vanish
    mean: Scalar  # their mean size, each capped at that of a large entry of Y
    slope: Scalar  # the mean size of the penalty's slope at them
    exact: Bool[Array, ""]  # they are all rounding errors
    lossless: Bool[Array, ""]  # to within rounding, they all minimise the penalty

    @property
    def yardstick(self) -> Scalar:
        """The typical size, raised until rounding errors are small beside a tolerance's share."""
        dtype = self.residual.dtype
        return jnp.maximum(self.residual, _ROUNDINGS * epsilon(dtype) / finest_tolerance(dtype))

    @property
    def gamma(self) -> Scalar:
        """The step that turns a typical slope into a typical residual."""
        return jnp.where(self.slope > 0, ratio(self.yardstick, self.slope), 1)


def residual_sizes(
    problem: ObservedMatrix, residuals: Callable[[], Matrix], penalty: Penalty, before: Scalar
) -> Sizes:
    """`before` is an earlier typical size, which one pass brings up to date."""
    knots, R = ops.knots(penalty), residuals()
    heights = penalty.rho(knots)
    floor = jnp.where(heights <= heights.min(), knots * penalty.scale, jnp.nan)
    low, high = jnp.nanmin(floor), jnp.nanmax(floor)
    residual, mean, slope = problem.means(
        smaller(abs(R), CAP * before), smaller(abs(R), CAP), abs(ops.slope(penalty, R))
    )

    def negligible() -> Bool[Array, "2"]:
        R = residuals()  # again, or they would be stored for a pass that is seldom made
        return problem.means(problem.misfit(R), problem.misfit(R - jnp.clip(R, low, high))) <= 1

    in_doubt = ~(mean > _PLAINLY_INEXACT * resolution(R.dtype)) | (low != 0) | (high != 0)
    exact, lossless = when(in_doubt, negligible, jnp.zeros(2, bool))
    mean = jnp.maximum(mean, resolution(R.dtype))
    return Sizes(jnp.maximum(residual, mean / _MOSTLY_ZERO), mean, slope, exact, lossless)


class Pairing(NamedTuple):
    """Exact subgradients at residuals near the true ones."""

    dual: Matrix
    slope: Scalar  # their mean size
    gap: Scalar  # the mean distance between the two, over the residuals' size


def pair(
    problem: ObservedMatrix, R: Matrix, penalty: Penalty, dual: Matrix, size: Sizes
) -> Pairing:
    move, dual = smoothing.onto_graph(penalty, R, dual, size.gamma)
    gap, slope = problem.means(abs(move), abs(dual))
    return Pairing(problem.observed(dual), slope, gap / size.yardstick)


def imbalance(coordinates: Left, length: int, slope: Scalar) -> Scalar:
    """The share of Λ's rows that lies in a subspace, from their orthonormal coordinates in it."""
    relative = ratio(coordinates, slope)
    return jnp.mean(jnp.sqrt(jnp.sum(relative**2, axis=1) / length))


def factor_imbalance(dual: Matrix, slope: Scalar, U: Left, V: Right) -> Scalar:
    """How far ΛVᵀ and UᵀΛ are from 0, whatever the scaling of the factors."""
    m, n = dual.shape
    rows = imbalance(dual @ orthonormalised(V.T), n, slope)
    return jnp.maximum(rows, imbalance(across(orthonormalised(U), dual).T, m, slope))
