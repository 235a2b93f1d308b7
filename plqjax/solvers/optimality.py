"""The first- and second-order conditions that solvers test, each as a residual to hold to `tol`."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..core.precision import TINY, Scalar, epsilon, root_epsilon, sliver
from ..linalg.projection import project
from ..penalties.coordinates import Coordinates, Family

_ROUNDINGS = 4  # in a residual, relative to its terms
_FINEST_TOLERANCE = 1e-12  # a finer `tol` does not make rounding any more forgivable


def forgiving(size: Array, rounding: Array, tol: float) -> Array:
    """What to divide a gradient of this `size` by, so that ε·`rounding` stays within `tol`."""
    return size + _ROUNDINGS * epsilon(size.dtype) * rounding / max(tol, _FINEST_TOLERANCE) + TINY


class Moments(NamedTuple):
    """The means of ρ′², |ρ′·r| and |ρ″|, for a smooth penalty."""

    square: Scalar
    work: Scalar
    steepness: Scalar

    @staticmethod
    def rows(r: Array, slope: Array, curvature: Array) -> list[Array]:
        return [slope**2, abs(slope * r), abs(curvature)]

    @property
    def reweighted(self) -> Scalar:
        """A typical ρ′(r)/r, which unlike ρ″ stays moderate as a penalty nears a kink."""
        return self.square / (self.work + TINY)

    def gradient_size(self, beta: Array, tol: float, capped: bool = True) -> Scalar:
        """What to divide the gradient Qᵀ(w∘ρ′) by, to compare it with `tol`.

        It is the root mean square of ρ′, so the ratio is the cosine between the slopes and a
        column. Rounding in the residuals is forgiven, which matters when the fit is nearly exact.
        Near a kink that would pass any point, so it can be `capped`.
        """
        steepness = self.steepness
        if capped:
            steepness = jnp.minimum(steepness, self.reweighted / root_epsilon(beta.dtype))
        return forgiving(jnp.sqrt(self.square), (1 + jnp.linalg.norm(beta)) * steepness, tol)


def shape_residual(family: Family, theta: Coordinates, gradient: Coordinates) -> Scalar:
    """The length of a projected gradient step: 0 exactly where θ is stationary in its domain."""
    if not family.size:
        return jnp.zeros((), theta.dtype)
    room = jnp.maximum(family.room(theta), 0)
    if family.is_box:
        return jnp.max(jnp.minimum(abs(gradient), jnp.where(gradient > 0, room[::2], room[1::2])))
    unit = family.unit(theta)
    return jnp.max(abs(project(-gradient * unit, family.faces * unit[None], room)[0]))


def saddle_residual(curvature: Array) -> Array:
    """How far an eigenvalue is below 0, beyond rounding: a saddle is not a solution."""
    return jnp.maximum(-curvature - sliver(curvature.dtype), 0)
