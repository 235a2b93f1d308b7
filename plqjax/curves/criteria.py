"""What a Levenberg–Marquardt descent can minimise: a smooth loss, and how its shape is found.

Scales here are in the `unit` of the points. `Squares` and `Monotone` may start from any.
"""

import abc
import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.precision import ByRow, Scalar
from ..penalties import Bisquare, Huber, Penalty, Quadratic, StudentT, ops
from ..penalties.coordinates import Coordinates, family_of
from ..penalties.taylor import Expansion, taylor
from ..problem.centring import typical
from ..problem.task import Vector
from ..solvers.primal import row_derivatives
from ..solvers.s_estimate import CUT, rescaled_m_scale
from .points import CurvePoints
from .predictor import Linearisation

_KNEE = 1 / 3  # in scales: half of the median absolute residual, as for regression's monotone fit


class TangentModel(NamedTuple):
    """A criterion to second order, if the curve were its tangent."""

    expansion: Expansion  # in the coefficients, and then θ
    pull: ByRow  # from a change in each fitted value to one in the slope there
    norms: Vector  # the root mean square of each column
    level: Scalar  # the mean of ρ′(r)/r
    square: Scalar  # the mean of ρ′(r)²


class Criterion(eqx.Module):
    """The mean loss, plus a `cost`. θ descends with the coefficients; the rest is `retuned`."""

    scale: Scalar

    @property
    def theta(self) -> Coordinates:
        return jnp.zeros(0, self.scale.dtype)

    @abc.abstractmethod
    def penalty(self, theta: Coordinates) -> Penalty: ...

    def cost(self, points: CurvePoints, theta: Coordinates) -> Scalar:
        return jnp.zeros_like(self.scale)

    def box(self) -> tuple[Coordinates, Coordinates]:
        return self.theta, self.theta

    def moved(self, theta: Coordinates) -> Self:
        return self

    def retuned(self, points: CurvePoints, r: ByRow, floor: Scalar) -> Self:
        return self

    def value(self, points: CurvePoints, theta: Coordinates, r: ByRow) -> Scalar:
        return jnp.sum(points.shares * ops.value(self.penalty(theta), r)) + self.cost(points, theta)

    def modelled(
        self, points: CurvePoints, at: Linearisation, blend: Scalar | float
    ) -> TangentModel:
        """`blend` moves the curvatures from Newton's, at 0, to reweighted least squares', at 1."""
        theta, (n, m), inverse = self.theta, at.columns.shape, 1 / (points.scale * points.unit)
        r, columns = points.residual(at) / points.unit, at.columns * inverse[None]
        slope, curvature, reweighting = row_derivatives(self.penalty(theta), r)
        level, curvature = curvature + reweighting, curvature + blend * reweighting
        mixed = jax.jacfwd(lambda x: ops.slope(self.penalty(x), r))(theta).T * (1 - blend)
        loss = taylor(lambda x: ops.value(self.penalty(x), r), theta)

        # One product takes every sum, since in a batch of small curves each has a large fixed cost.
        parts = [curvature[None] * columns, -mixed, -slope, columns**2, level, slope**2, *loss]
        parts = [x.reshape(-1, m) for x in parts]
        with_ones = jnp.pad(columns, ((0, 1), (0, 0)), constant_values=1)
        product = (jnp.concatenate(parts) * points.shares[None]) @ with_ones.T
        sums = jnp.split(product, np.cumsum([len(x) for x in parts[:-1]]))
        within, across, (gradient,) = (x[:, :n] for x in sums[:3])
        squares, (level,), (square,), (value,), first, second = (x[:, n] for x in sums[3:])

        cost = taylor(lambda x: self.cost(points, x), theta)
        value, first, second = cost.plus(Expansion(value, first, second.reshape(theta.shape * 2)))
        hessian = jnp.block([[within, across.T], [across, second]])
        whole = Expansion(value, jnp.concatenate([gradient, first]), hessian)
        pull = points.shares * curvature * inverse**2
        return TangentModel(whole, pull, jnp.sqrt(squares), level, square)


class Squares(Criterion):
    def penalty(self, theta: Coordinates) -> Penalty:
        return ops.replaced(Quadratic(), scale=self.scale)

    def retuned(self, points: CurvePoints, r: ByRow, floor: Scalar) -> Self:
        return type(self)(jnp.maximum(jnp.sqrt(points.shares @ r**2), floor))


class Monotone(Criterion):
    """Nearly least absolute deviations, which no y can carry off, and which gives up on none."""

    def penalty(self, theta: Coordinates) -> Penalty:
        return ops.replaced(Huber(), kappa=jnp.full_like(self.scale, _KNEE), scale=self.scale)

    def retuned(self, points: CurvePoints, r: ByRow, floor: Scalar) -> Self:
        # The median alone would collapse, if the parameters can fit half of the points.
        median = jnp.maximum(typical(r, points.shares, points.extent[0]), floor)
        return type(self)(_m_scale(points, r, median, floor))


class LeastScale(Criterion):
    """That of an S-estimate."""

    floor: Scalar

    def penalty(self, theta: Coordinates) -> Penalty:
        return ops.replaced(Bisquare(), kappa=jnp.full_like(self.scale, CUT), scale=self.scale)

    def retuned(self, points: CurvePoints, r: ByRow, floor: Scalar) -> Self:
        scale = _m_scale(points, r, self.scale, jnp.maximum(floor, self.floor))
        return dataclasses.replace(self, scale=scale)


def _m_scale(points: CurvePoints, r: ByRow, guess: Scalar, floor: Scalar) -> Scalar:
    fitted_share = points.extent[1] / jnp.sum(points.weights)
    return rescaled_m_scale(r, points.shares, fitted_share, guess, floor)


class Student(Criterion):
    """That of the last fit in `fit_robust`, for Student's t: its marginal likelihood and prior.

    The quadrature would be most of a step, so this has the t's integrals in closed form. The point
    that it leads to is certified with the quadrature, as any other is.
    """

    nu: Scalar
    floor: Scalar

    @property
    def theta(self) -> Coordinates:
        return jnp.log(jnp.stack([self.nu, self.scale]))

    def penalty(self, theta: Coordinates) -> Penalty:
        nu, scale = jnp.exp(theta)
        return ops.replaced(StudentT(), nu=nu, scale=scale)

    def cost(self, points: CurvePoints, theta: Coordinates) -> Scalar:
        nu, (log_nu, log_scale) = jnp.exp(theta[0]), theta
        gammas = jax.lax.lgamma(jnp.stack([nu, nu + 1]) / 2)
        log_information = jnp.log((nu + 1) / (nu + 3)) - 2 * log_scale
        added = points.extent[1] / 2 * log_information
        added += ops.prior_cost(self.penalty(theta), StudentT())
        return log_scale + log_nu / 2 + gammas[0] - gammas[1] + added / jnp.sum(points.weights)

    def box(self) -> tuple[Coordinates, Coordinates]:
        bounds = family_of(StudentT(), self.scale.dtype, self.floor).bounds
        return -bounds[::2], bounds[1::2]

    def moved(self, theta: Coordinates) -> Self:
        nu, scale = jnp.exp(theta)
        return dataclasses.replace(self, nu=nu, scale=scale)
