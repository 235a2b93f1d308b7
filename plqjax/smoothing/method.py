"""One series: choose its model, estimate the parameters, find the curve and weigh its errors."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..core.precision import ByRow
from ..core.tracing import at_top_level
from ..penalties import Penalty, ops
from ..priors.approximation import Approximation
from ..priors.derivatives import NO_DERIVATIVES, differentiable_mode
from ..priors.method import Estimate, approximate, at_mode, resting_on, started
from ..priors.posing import filled
from ..priors.posterior import Posterior
from ..problem.solution import unless_refused
from ..robust.method import as_counts
from ..robust.with_priors import as_given, unless_tied, without_outliers
from ..runtime.calls import per_problem
from ..runtime.control import Flag
from ..runtime.stages import stage
from ..solvers.derivatives.attach import refusing_derivatives, undefined_derivatives
from ..solvers.driver import Options
from .bands import Information, band_information
from .choice import chosen
from .envelope import on_near_half
from .knots import Knots
from .model import SmoothModel
from .series import Series, against_neighbours, centred_series, posed


class SmoothFit(NamedTuple):
    estimate: Estimate  # whose penalties are the loss and the roughness, as the user sees them
    order: Int[Array, ""]
    information: Information
    weights: ByRow  # as they were counted: 0 for gaps and outliers
    set_aside: Bool[Array, " m"] | None
    tied: Flag


def smoothed(
    y: ByRow, weights: ByRow | None, knots: Knots, model: SmoothModel, options: Options
) -> SmoothFit:
    """As code between stages."""
    if not model.is_given:
        y, weights, knots, model = refusing_derivatives((y, weights, knots, model), NO_DERIVATIVES)
    series = centred_series(y, weights, knots)
    fit = per_problem(_fitted, series, model, options)
    if model.is_given:
        fit = _differentiable(series, model, fit)
    return _in_users_units(series, model, fit)


def _fitted(series: Series, model: SmoothModel, options: Options) -> SmoothFit:
    tied: Any = np.False_
    loss, aside, found, earlier = model.loss, None, None, None
    if "scale" in ops.missing(loss):
        series = series._replace(weights=as_counts(series.y, series.weights)[0])
    if model.robust:
        falling_back, tied = unless_tied(series.y, series.weights, loss)
        model = model._replace(loss=falling_back)
    if model.is_whittaker:
        posterior = posed(series, model)
    else:
        guess = against_neighbours(series)
        model = chosen(series, guess, model, options) if model.to_choose else model
        posterior = posed(series, model)
        if model.envelope and ops.missing(model.roughness):
            earlier = on_near_half(series, model, posterior, options)
            posterior = posterior.with_penalties([loss, *earlier.penalties[1:]])
        found = started(posterior, *guess)
        if model.robust:
            none: Any = np.zeros(len(series.y), bool)
            posterior, aside, found = without_outliers(posterior, found, none, tied, options)
        elif all(map(ops.is_peaked, posterior.penalties)):
            # If all is given, only the start and the bands come from this, so it may be rough.
            found = approximate(posterior, found, options, np.bool_(posterior.is_given))
    estimate = at_mode(posterior, found, options)
    estimate = estimate if earlier is None else resting_on(estimate, earlier)
    described = _described(series.knots, model, loss, posterior, found, estimate)
    return SmoothFit(*described, posterior.data.weight, aside, tied)


@stage
def _described(
    knots: Knots,
    model: SmoothModel,
    loss: Penalty,
    posterior: Posterior,
    found: Approximation | None,
    estimate: Estimate,
) -> tuple[Estimate, Array, Information]:
    (fitted, *parts), unit = estimate.penalties, model.roughness_unit(knots)
    prior = filled(model.roughness, (ops.rescaled(part, 1 / unit) for part in parts))
    penalties = unless_refused(estimate.status, [as_given(loss, fitted), prior])
    known = band_information(knots, model, posterior, found, estimate)
    return estimate._replace(penalties=penalties), jnp.int32(model.order), known


def _differentiable(series: Series, model: SmoothModel, fit: SmoothFit) -> SmoothFit:
    if at_top_level():
        return fit
    posterior, estimate = posed(series, model), fit.estimate
    beta = differentiable_mode(posterior, estimate.beta, estimate.slopes)
    known = undefined_derivatives(np.True_, (series, model), fit.information)
    return fit._replace(estimate=estimate._replace(beta=beta), information=known)


@stage
def _in_users_units(series: Series, model: SmoothModel, fit: SmoothFit) -> SmoothFit:
    estimate, (loss, prior) = fit.estimate, fit.estimate.penalties
    penalties = [eqx.combine(model.loss, loss), eqx.combine(model.roughness, prior)]
    estimate = estimate._replace(beta=estimate.beta + series.centre, penalties=penalties, slopes=[])
    return fit._replace(estimate=estimate)
