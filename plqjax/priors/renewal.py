"""One term's parameters and sites, renewed from the moments of its residuals.

A scale takes Fellner and Schall's step, which sets it from the residuals and their degrees of
freedom. A shape takes Newton's step on the bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..core.precision import TINY, Scalar, sliver
from ..penalties import Penalty, ops
from ..penalties.coordinates import Coordinates, Family
from ..penalties.taylor import Expansion, Jet
from ..problem.problem import shape_cost
from ..runtime.control import Flag
from ..solvers.optimality import shape_residual
from ..solvers.shape_step import Spectrum, shape_step
from .sites import Site, mean_value, site_of

_LONGEST, _NEAR_EDGE = 1.0, 0.3  # a step, and a distance, in the logarithm of a scale
_RADIUS = 0.5  # of a step in the shape, which has no line search
_ABOVE_ROUNDING = 10  # the least scale, in roundings of its residuals
# Chung and others' gamma prior, of shape 2, keeps a robust fit's noise from vanishing on few rows.
_SCALE_PRIOR = 1.0


class Belief(NamedTuple):
    """A term's sites and parameters, in coordinates that can be extrapolated."""

    log_precision: Array
    tilt: Array
    theta: Coordinates

    @classmethod
    def of(cls, site: Site, theta: Coordinates) -> "Belief":
        return cls(jnp.log(site.precision), site.tilt, theta)

    @property
    def site(self) -> Site:
        return Site(jnp.exp(self.log_precision), self.tilt)


class TermMoments(NamedTuple):
    """Of a term's residuals, under the Gaussian posterior."""

    weight: Array
    r: Array
    variance: Array
    leverage: Array  # of one observation in each row
    dimensions: Scalar  # how often its normalizer counts
    freedom: Scalar  # that, less its rows' leverages
    work: Scalar  # Σ r·ρ′(r), which equals the freedom at the best scale
    rounding: Scalar

    def mean(self, values: Array) -> Scalar:
        return self.weight @ values / (jnp.sum(self.weight) + TINY)


class Renewal(NamedTuple):
    belief: Belief
    optimality: Scalar  # the mean square of the changes: about what a row has left to gain
    on_edge: Flag  # whether the scale rests at the least that can be told from 0


def renewed(family: Family, old: Belief, at: TermMoments, robust: bool, exact: bool) -> Renewal:
    """If the approximation is `exact`, the gradient in the scale has to meet the tolerance too."""
    at = at._replace(work=at.work + robust * _SCALE_PRIOR)
    theta, share = old.theta, jnp.clip(at.freedom / (at.dimensions + TINY), 0, 1)
    stretch, change, on_edge = jnp.zeros_like(share), jnp.zeros_like(share), jnp.array(False)
    if family.has_free_scale:
        stretch, on_edge = _scale_step(family, theta, at)
        change = jnp.where(on_edge, 0, jnp.maximum(stretch**2, exact * share * abs(stretch)))
    if family.size > family.has_free_scale:
        _, gradient, hessian = _bound(family, theta, at, robust)
        # Newton's step is one of EM, and so takes only this share of the step in the scale.
        gradient = jnp.where(family.scales > 0, -2 * share * stretch, gradient)
        change = jnp.maximum(change, shape_residual(family, theta, gradient) ** 2)
        spectrum = Spectrum.of(family, theta, hessian)
        theta += shape_step(family, theta, gradient, spectrum, _RADIUS).change
        stretch *= 1 - share
    # A residual follows its scale as far as its own row determines it, or its site would lag.
    theta, follows = theta + family.scales * stretch, jnp.exp(stretch * at.leverage)
    new = Belief.of(site_of(family.penalty(theta), at.r * follows, at.variance * follows**2), theta)
    moved = jnp.where(on_edge, 0, at.mean((new.log_precision - old.log_precision) ** 2))
    return Renewal(new, jnp.maximum(change, moved), on_edge)


def _scale_step(family: Family, theta: Coordinates, at: TermMoments) -> tuple[Scalar, Flag]:
    """In its logarithm; and whether it is on the edge.

    That is where the term has all but no freedom left, or its residuals are lost to rounding.
    """
    freedom = jnp.maximum(at.freedom, TINY)
    wanted = jnp.log(jnp.maximum(at.work, TINY) / freedom) / 2
    floor = jnp.log(jnp.maximum(family.floor, _ABOVE_ROUNDING * at.rounding))
    least = jnp.maximum(jnp.log(sliver(theta.dtype) / freedom) / 2, floor - family.scales @ theta)
    step = jnp.clip(jnp.maximum(wanted, least), -_LONGEST, _LONGEST)
    return step, (wanted < least) & (abs(least) < _NEAR_EDGE)


def _bound(family: Family, theta: Coordinates, at: TermMoments, robust: bool) -> Expansion:
    """What θ adds to the bound on minus the log marginal likelihood, for each row."""
    jet = Jet.at(family, theta)

    def loss(penalty: Penalty) -> Scalar:
        prior = ops.prior_cost(penalty, family.template) if robust else 0.0
        return (at.weight @ mean_value(penalty, at.r, at.variance) + prior) / (at.dimensions + TINY)

    return jet.expand(loss).plus(shape_cost(jet, None))
