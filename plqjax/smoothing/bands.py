"""The covariance of a smooth's values, which is that of a Gaussian posterior.

Its bands hold the curve on average along it, bias included (Wahba; Nychka). Only a Gaussian loss is
taken at its word. Any other counts each point by what an M-estimator learns from it, E[ρ″]²/E[ρ′²],
with the prior in proportion, so that the bands do not rest on the noise being of that family.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..core.precision import TINY, ByRow, Scalar, sliver
from ..inference.bread import bandwidth
from ..linalg.banded import Banded
from ..linalg.normal import Normal, normal_matrix
from ..penalties import Penalty, ops
from ..priors.approximation import Approximation
from ..priors.method import Estimate
from ..priors.posterior import Posterior
from ..problem.centring import quantiles
from ..storage import stored
from .knots import ByKnot, Knots, Order
from .model import SmoothModel


@stored("Information")
class Information(NamedTuple):
    data: Scalar  # the precision of one observation
    prior: ByKnot | Scalar  # that of each difference, over the root of its span


def band_information(
    knots: Knots,
    model: SmoothModel,
    posterior: Posterior,
    found: Approximation | None,
    estimate: Estimate,
) -> Information:
    loss, y = estimate.penalties[0], posterior.data.offset
    if found is None:
        return Information(*(penalty.scale**-2 for penalty in estimate.penalties))
    parts = zip(ops.summands(model.roughness), found.sites[1:], strict=True)
    prior = sum(part.strength * part.gain**2 * site.precision for part, site in parts)
    prior = prior if model.is_brownian else prior * knots.differences(model.order, y)[1]
    if ops.is_quadratic(loss):
        return Information(loss.scale**-2, prior)  # type: ignore[arg-type]
    r, weights = posterior.residuals(estimate.beta)[0], posterior.data.weight
    if not ops.is_smooth(loss):
        # The points that the fit has put on a kink say nothing of the noise's density there.
        kinks = jnp.array(ops.breakpoints(loss) or [0], r.dtype)
        off = jnp.min(abs(r[None] - kinks[:, None]), axis=0) > sliver(r.dtype) * posterior.size_of(
            r
        )
        weights = jnp.where(off | ~jnp.any(off & (weights > 0)), weights, 0)
    curvature, square = _moments(loss, found.studentised(r), weights)
    return Information(curvature**2 / square, prior * curvature / square)


def _moments(loss: Penalty, z: ByRow, weights: ByRow) -> tuple[Scalar, Scalar]:
    """E[ρ″], by Powell's secants over Hall and Sheather's window; and E[ρ′²]."""
    count = jnp.sum(weights)
    below = weights @ (z < 0).astype(z.dtype)
    tail = jnp.maximum(jnp.minimum(below, count - below), 1) / count
    half = quantiles(abs(z), weights, jnp.minimum(2 * bandwidth(tail, count), 1)) + TINY
    secants = (ops.slope(loss, z + half) - ops.slope(loss, z - half)) / (2 * half)
    # True slopes have a mean of 0, so this bounds their square however few lie on one side.
    least = -ops.slope(loss, half) * ops.slope(loss, -half)
    square = jnp.maximum(weights @ ops.slope(loss, z) ** 2 / count, least)
    return jnp.maximum(weights @ secants / count, TINY), square


def precision(knots: Knots, order: Order, weights: ByRow, known: Information) -> Normal:
    """The inverse of the values' covariance, factored."""
    D, span, live = knots.differences(order, weights)
    padding = knots.padding(weights)
    designs: list[Banded] = [knots.picker(weights), D]
    return normal_matrix(designs, [weights * known.data, live * known.prior / span], padding)


def row_variances(knots: Knots, order: Order, weights: ByRow, known: Information) -> Array:
    return precision(knots, order, weights, known).variances([knots.picker(weights)])[0]
