"""The roughness of a baseline or an envelope.

The likelihood of a low quantile is greatest when it climbs every peak that is a few points wide. So
the roughness is estimated from the half of the points that lie nearest to a stiff pilot, on its
short side. That leaves the peaks out, and a curve with none loses little.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.precision import ByRow, Scalar
from ..core.tracing import is_traced
from ..penalties import Penalty, Quadratic, Quantile, check_loss, ops
from ..priors.approximation import Approximation
from ..priors.method import approximate, started
from ..priors.posterior import Posterior
from ..priors.sites import site_of
from ..problem.centring import quantiles
from ..problem.task import Vector
from ..runtime.stages import stage
from ..solvers.driver import Options
from .model import SmoothModel
from .series import SPARE, Series, posed

ORDER = 2  # with a Gaussian roughness, as in Eilers and Boelens's baseline
_BANDWIDTH = 0.05  # the pilot's, as a share of the range: it has about 8 degrees of freedom
_NEAR = 0.5  # the share of the points that are used
_PILOT_STEPS, _BLUR = 20, 0.25  # of reweighted least squares; its kink is blurred by that share


def level_of(loss: Penalty) -> Any:
    """The quantile that a check loss is given to fit. For any other loss it is the median."""
    tau = check_loss.level(loss) if isinstance(loss, check_loss.CheckLoss) else None
    return 0.5 if tau is None else tau


def is_envelope(loss: Penalty) -> bool:
    return is_traced(tau := level_of(loss)) or bool(np.asarray(tau) != 0.5)


def on_near_half(
    series: Series, model: SmoothModel, posterior: Posterior, options: Options
) -> Approximation:
    near, strength = _near_half(series, model, posterior)
    return approximate(near, started(near, series.y, None, strength), options, np.False_)


@stage
def _near_half(
    series: Series, model: SmoothModel, posterior: Posterior
) -> tuple[Posterior, Scalar]:
    """Also the strength of a prior that is as stiff as the pilot."""
    (y, weights, _, knots, _), one = series, jnp.ones((), series.y.dtype)
    tau, count = level_of(posterior.penalties[0]), knots.distinct.astype(y.dtype)
    length = count - 1 if knots.positions is None else knots.positions[knots.distinct - 1]
    loss, prior = ops.replaced(Quantile(), tau=tau, scale=one), ops.replaced(Quadratic(), scale=one)
    pilot = posed(series, model._replace(loss=loss, roughness=prior, order=ORDER))

    def reweighted(_: int, beta: Vector) -> Vector:
        r, differences = pilot.residuals(beta)
        site = site_of(loss, r, (_BLUR * pilot.size_of(r)) ** 2)
        stiffness = (_BANDWIDTH * length) ** (2 * ORDER) * (weights @ site.precision) / length
        descent = pilot.descent([site.slope(r), stiffness * differences])
        return beta + pilot.normal([site.precision, stiffness]).solve(descent)

    beta = jax.lax.fori_loop(0, _PILOT_STEPS, reweighted, jnp.zeros_like(pilot.padding))
    height: ByRow = jnp.nan_to_num(pilot.residuals(beta)[0]) * jnp.sign(0.5 - tau)
    near = posterior.with_data(
        weight=jnp.where(height <= quantiles(height, weights, _NEAR), weights, 0)
    )
    enough = jnp.sum(near.data.design.rmv(near.data.weight) > 0) >= model.order + SPARE
    weights = jnp.where(enough, near.data.weight, weights)
    return posterior.with_data(weight=weights), jnp.maximum(_BANDWIDTH * count, 2) ** (
        2 * model.order
    )
