"""What a Levenberg–Marquardt descent can minimise: a smooth loss, and how its shape is found."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.precision import ByRow, Scalar
from ..penalties import Bisquare, Huber, Penalty, Quadratic, StudentT, ops
from ..penalties.coordinates import Coordinates, Family, family_of
from ..problem.centring import typical
from ..solvers.s_estimate import CUT, KNEE, rescaled_m_scale


class Criterion(eqx.Module):
    """The mean loss, plus a `cost`. θ descends with the coefficients; the rest is `retuned`."""

    scale: Scalar

    @property
    def theta(self) -> Coordinates:
        return jnp.zeros(0, self.scale.dtype)

    def penalty(self, theta: Coordinates) -> Penalty:
        raise NotImplementedError

    def cost(self, theta: Coordinates, columns: Scalar, rows: Scalar) -> Scalar:
        return jnp.zeros_like(self.scale)

    def box(self) -> tuple[Coordinates, Coordinates]:
        return self.theta, self.theta

    def moved(self, theta: Coordinates) -> Self:
        return self

    def retuned(self, r: ByRow, weights: ByRow, extent: Array, floor: Scalar) -> Self:
        """After a step."""
        return self


class Squares(Criterion):
    def penalty(self, theta: Coordinates) -> Penalty:
        return ops.replaced(Quadratic(), scale=self.scale)

    def retuned(self, r: ByRow, weights: ByRow, extent: Array, floor: Scalar) -> Self:
        return type(self)(jnp.maximum(jnp.sqrt(weights @ r**2 / jnp.sum(weights)), floor))


class Monotone(Criterion):
    """Nearly least absolute deviations, which no y can carry off, and which gives up on none."""

    def penalty(self, theta: Coordinates) -> Penalty:
        return ops.replaced(Huber(), kappa=jnp.full_like(self.scale, KNEE), scale=self.scale)

    def retuned(self, r: ByRow, weights: ByRow, extent: Array, floor: Scalar) -> Self:
        return type(self)(jnp.maximum(typical(r, weights / jnp.sum(weights), extent[0]), floor))


class LeastScale(Criterion):
    """That of an S-estimate."""

    floor: Scalar

    def penalty(self, theta: Coordinates) -> Penalty:
        return ops.replaced(Bisquare(), kappa=jnp.full_like(self.scale, CUT), scale=self.scale)

    def retuned(self, r: ByRow, weights: ByRow, extent: Array, floor: Scalar) -> Self:
        rows, floor = jnp.sum(weights), jnp.maximum(floor, self.floor)
        scale = rescaled_m_scale(r, weights / rows, extent[1] / rows, self.scale, floor)
        return dataclasses.replace(self, scale=scale)


class Student(Criterion):
    """That of the last fit in `fit_robust`, for Student's t: its marginal likelihood and prior.

    The quadrature would be nine tenths of a step, so this has the t's integrals in closed form. The
    point that it leads to is certified with the quadrature, as any other is.
    """

    nu: Scalar
    floor: Scalar

    @property
    def family(self) -> Family:
        return family_of(StudentT(), self.scale.dtype, self.floor)

    @property
    def theta(self) -> Coordinates:
        return jnp.log(jnp.stack([self.nu, self.scale]))

    def penalty(self, theta: Coordinates) -> Penalty:
        return self.family.filled(jnp.exp(theta))

    def cost(self, theta: Coordinates, columns: Scalar, rows: Scalar) -> Scalar:
        nu, (log_nu, log_scale) = jnp.exp(theta[0]), theta
        gammas = jax.lax.lgamma(jnp.stack([nu, nu + 1]) / 2)
        log_normalizer = log_scale + log_nu / 2 + gammas[0] - gammas[1]
        log_information = jnp.log((nu + 1) / (nu + 3)) - 2 * log_scale
        prior = ops.prior_cost(self.penalty(theta), StudentT())
        return log_normalizer + (columns / 2 * log_information + prior) / rows

    def box(self) -> tuple[Coordinates, Coordinates]:
        return -self.family.bounds[::2], self.family.bounds[1::2]

    def moved(self, theta: Coordinates) -> Self:
        nu, scale = jnp.exp(theta)
        return dataclasses.replace(self, nu=nu, scale=scale)
