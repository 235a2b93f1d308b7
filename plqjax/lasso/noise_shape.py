"""The member of a family that suits some residuals, which are taken to be draws of the noise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..core.precision import ByRow, Scalar, default_tolerance
from ..penalties import Penalty, ops
from ..penalties.coordinates import Coordinates, Family, family_of
from ..penalties.families import tau_prior
from ..penalties.taylor import Expansion, Jet
from ..problem.centring import quantiles
from ..problem.problem import shape_cost
from ..runtime.stages import stage
from ..solvers.shape_step import ShapeEstimate, minimise_shape
from .scaled_lasso import PilotResiduals

# The mode is sought among these quantiles. None is extreme, so the fit cannot become an envelope.
_MODES = np.linspace(0.1, 0.9, 17)
# In units of σ. Under a convex loss, one residual from further out could set the shape.
_FURTHEST = 7
_LEAST_SCALE = 1e-3  # in those units too: tied residuals have an unbounded likelihood
_MOST_STEPS = 60


def _loss(family: Family, r: ByRow, weight: ByRow, theta: Coordinates) -> Expansion:
    return Jet.at(family, theta).expand(lambda penalty: ops.value(penalty, r) @ weight)


def _cost(family: Family, theta: Coordinates) -> Expansion:
    return shape_cost(Jet.at(family, theta), None)


def likelihood(family: Family, r: ByRow, weight: ByRow, theta: Coordinates) -> Expansion:
    """Minus its logarithm, per unit of weight."""
    return _loss(family, r, weight, theta).plus(_cost(family, theta))


def likeliest_shape(family: Family, r: ByRow, weight: ByRow, theta: Coordinates) -> ShapeEstimate:
    """The local maximum of the likelihood that is reached from `theta`."""
    loss, cost = functools.partial(_loss, family, r, weight), functools.partial(_cost, family)
    goal = jnp.array(default_tolerance(r.dtype) / 2, r.dtype)
    return minimise_shape(family, loss, cost, theta, goal, _MOST_STEPS)


@stage
def noise_shape(template: Penalty, noise: PilotResiduals) -> Penalty:
    """`template`, filled in. If the noise is shifted, its mode is estimated too."""
    r, weight, sigma, rows, shifted = noise
    dtype, missing = r.dtype, ops.missing(template)
    levels = jnp.asarray(_MODES, dtype)
    if (tau := getattr(template, "tau", None)) is not None:
        levels = jnp.append(levels, tau)
    centre = jnp.where(shifted, quantiles(r, weight, 0.5), 0)
    z = jnp.where(weight > 0, (r - centre) / sigma, 0)
    if ops.is_plq(template):
        z = jnp.clip(z, -_FURTHEST, _FURTHEST)
    family = family_of(ops.rescaled(template, 1 / sigma), dtype, _LEAST_SCALE)

    def about(mode: Scalar) -> tuple[Coordinates, Scalar]:
        found = likeliest_shape(family, z - mode, weight, family.usual()[0])
        return found.theta, found.cost + weight @ ops.value(family.penalty(found.theta), z - mode)

    thetas, scores = jax.lax.map(about, jnp.where(shifted, quantiles(z, weight, levels), 0))
    if "tau" in missing:
        scores += tau_prior(levels) / rows
    theta = thetas[jnp.argmin(jnp.where(jnp.isnan(scores), np.inf, scores))]
    if "kappa" in missing or "nu" in missing:
        theta = family.moderated(theta)
    return ops.rescaled(family.penalty(theta), sigma)
