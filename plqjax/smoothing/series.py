"""A series and its model, as a posterior for its values at the knots."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import optimization_barrier, stop_gradient
from jaxtyping import Array, Int

from ..core.precision import ByRow, Scalar
from ..core.status import RUNNING, Status
from ..penalties import ops
from ..priors.posing import summand_terms
from ..priors.posterior import Posterior
from ..problem.centring import median, typical
from ..problem.terms import Term
from ..runtime.stages import stage
from ..solvers.driver import stopped
from .knots import Knots
from .model import SmoothModel

SPARE = 3  # points beyond the order, to estimate from: one for each scale, and one to tell them by


class Series(NamedTuple):
    """In order of x."""

    y: ByRow  # less the `centre`, and 0 in the gaps
    weights: ByRow
    centre: Scalar
    knots: Knots
    status: Int[Array, ""]


@stage
def centred_series(y: ByRow, weights: ByRow | None, knots: Knots) -> Series:
    # XLA would spend seconds on folding sums of constant weights.
    weights = optimization_barrier(jnp.ones_like(y) if weights is None else weights)
    weights = jnp.where(jnp.isnan(y), 0, weights)
    centre = stop_gradient(median(y, weights, len(y)))
    y = jnp.where(weights != 0, y - centre, 0)
    status = stopped(~jnp.all(weights >= 0), jnp.int32(RUNNING), Status.INVALID_INPUT)
    numbers = y, weights, *(() if knots.positions is None else (knots.positions,))
    finite = jnp.array([jnp.isfinite(x).all() for x in numbers]).all()
    return Series(y, weights, centre, knots, stopped(~finite, status, Status.NONFINITE_INPUT))


@stage
def posed(series: Series, model: SmoothModel) -> Posterior:
    (y, weights, _, knots, status), (loss, roughness, order, *_) = series, model
    data = Term(knots.picker(y), y, weights, penalty=loss)
    D, span, live = knots.differences(order, y)
    D = D.scale_rows(span**-0.5) if model.is_brownian else D
    prior = ops.rescaled(roughness, model.roughness_unit(knots))
    terms = data, *summand_terms(D, prior, live)
    padding = knots.padding(y)

    seen = jnp.sum(data.design.rmv(weights) > 0)
    valid = ops.in_domain(loss) & ops.in_domain(roughness) & (seen >= order)
    if ops.missing(loss) or ops.missing(roughness):
        valid &= (seen > order) & (jnp.sum(weights > 0) >= order + SPARE)
    status = stopped(~valid & (status == RUNNING), status, Status.INVALID_INPUT)
    return Posterior(terms, padding, status, True, model.robust)


@stage
def against_neighbours(series: Series) -> tuple[ByRow, Scalar]:
    """A first guess at the noise, from a running median of five points; and its typical size.

    The median keeps a jump. But it often is the point itself, so the size leaves that out.
    """
    y, live = series.y, series.weights > 0
    rank, last = jnp.cumsum(live, dtype="int32") - 1, jnp.sum(live, dtype="int32") - 1
    packed = jnp.zeros_like(y).at[jnp.where(live, rank, len(y))].set(y, mode="drop")
    reflected = lambda k: jnp.clip(last - abs(last - abs(rank + k)), 0, last)
    a, b, c, d = (packed[reflected(k)] for k in (-2, -1, 1, 2))
    one = jnp.maximum(jnp.minimum(a, b), jnp.minimum(c, d))
    other = jnp.minimum(jnp.maximum(a, b), jnp.maximum(c, d))
    guess = y - jnp.clip(y, jnp.minimum(one, other), jnp.maximum(one, other))
    shares = series.weights / jnp.sum(series.weights)
    return jnp.where(live, guess, 0), typical(y - (one + other) / 2, shares, len(y))
