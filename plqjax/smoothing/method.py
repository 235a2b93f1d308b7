"""One series: choose its model, estimate the parameters, find the curve and weigh its errors."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..core.precision import ByRow
from ..core.tracing import at_top_level
from ..penalties import Penalty, ops
from ..priors.derivatives import following
from ..priors.marginal import Approximation
from ..priors.method import Estimate, approximate, at_mode, resting_on, started
from ..priors.posterior import Posterior
from ..priors.regression import NO_DERIVATIVES, filled
from ..problem.solution import unless_refused
from ..robust.with_priors import as_given, unless_tied, without_outliers
from ..runtime.calls import per_problem
from ..runtime.control import Flag
from ..runtime.stages import stage
from ..solvers.derivatives.attach import refusing_derivatives, undefined_derivatives
from ..solvers.driver import Options
from .bands import Information, information
from .choice import chosen
from .envelope import on_near_half
from .knots import Knots, Order
from .series import Series, against_neighbours, as_series, posed, roughness_unit


class SmoothModel(NamedTuple):
    """As the user gave it. What is None is to be chosen."""

    loss: Penalty
    roughness: Penalty | None
    order: int | None
    robust: bool  # whether the loss is the default, which sets outliers aside
    envelope: bool  # whether it is a quantile other than the median

    @property
    def is_chosen(self) -> bool:
        return self.roughness is None or self.order is None

    @property
    def is_given(self) -> bool:
        return not (self.is_chosen or ops.missing(self.loss) or ops.missing(self.roughness))  # type: ignore[arg-type]


class SmoothFit(NamedTuple):
    estimate: Estimate  # whose penalties are the loss and the roughness, as the user sees them
    order: Int[Array, ""]
    information: Information
    set_aside: Bool[Array, " m"] | None
    tied: Flag


def smoothed(
    y: ByRow, weights: ByRow | None, knots: Knots, model: SmoothModel, options: Options
) -> SmoothFit:
    """As code between stages."""
    if not model.is_given:
        y, weights, knots, model = refusing_derivatives((y, weights, knots, model), NO_DERIVATIVES)
    series = as_series(y, weights, knots)
    fit = per_problem(_fitted, series, model, options)
    if model.is_given:
        fit = _differentiable(series, model, fit)
    return _in_users_units(series, model, fit)


def _fitted(series: Series, model: SmoothModel, options: Options) -> SmoothFit:
    loss, roughness, order, robust, envelope = model
    tied: Any = np.False_
    if robust:
        weights, loss, tied = unless_tied(series.y, series.weights, loss)
        series = series._replace(weights=weights)
    plain = model.is_given and ops.is_quadratic(loss) and ops.is_quadratic(roughness)  # type: ignore[arg-type]
    guess = None if plain else against_neighbours(series)
    if model.is_chosen:
        roughness, order = chosen(series, guess, loss, roughness, order, robust, options)  # type: ignore[arg-type, assignment]
    posterior = posed(series, loss, roughness, order, robust)  # type: ignore[arg-type]
    earlier = None
    if envelope and ops.missing(roughness):  # type: ignore[arg-type]
        earlier = on_near_half(series, posterior, order, options)  # type: ignore[arg-type]
        posterior = posterior.with_penalties([loss, *earlier.penalties[1:]])
    found, aside = None if guess is None else started(posterior, *guess), None
    if found is not None and robust:
        none = np.zeros(len(series.y), bool)
        posterior, aside, found = without_outliers(posterior, found, none, tied, options)  # type: ignore[arg-type]
    elif found is not None and all(map(ops.is_peaked, posterior.penalties)):
        # If all is given, only the bands and the start come from this.
        found = approximate(posterior, found, options, np.bool_(posterior.is_given))
    estimate = at_mode(posterior, found, options)
    estimate = estimate if earlier is None else resting_on(estimate, earlier)
    return _described(
        series.knots, model, roughness, order, posterior, found, estimate, aside, tied
    )


@stage
def _described(
    knots: Knots,
    model: SmoothModel,
    roughness: Penalty,
    order: Order,
    posterior: Posterior,
    found: Approximation | None,
    estimate: Estimate,
    aside: Array | None,
    tied: Flag,
) -> SmoothFit:
    loss, *parts = estimate.penalties
    unit = roughness_unit(knots, roughness, order)
    prior = filled(roughness, (ops.rescaled(part, 1 / unit) for part in parts))
    known = information(knots, order, roughness, posterior, found, estimate)
    penalties = unless_refused(estimate.status, [as_given(model.loss, loss), prior])
    return SmoothFit(estimate._replace(penalties=penalties), jnp.int32(order), known, aside, tied)


def _differentiable(series: Series, model: SmoothModel, fit: SmoothFit) -> SmoothFit:
    if at_top_level():
        return fit
    posterior, estimate = posed(series, *model[:4]), fit.estimate  # type: ignore[arg-type]
    beta = following(posterior, estimate.beta, estimate.slopes)
    known = undefined_derivatives(np.True_, (series, model), fit.information)
    return fit._replace(estimate=estimate._replace(beta=beta), information=known)


@stage
def _in_users_units(series: Series, model: SmoothModel, fit: SmoothFit) -> SmoothFit:
    estimate, (loss, prior) = fit.estimate, fit.estimate.penalties
    prior = prior if model.roughness is None else eqx.combine(model.roughness, prior)
    penalties = [eqx.combine(model.loss, loss), prior]
    estimate = estimate._replace(beta=estimate.beta + series.centre, penalties=penalties, slopes=[])
    return fit._replace(estimate=estimate)
