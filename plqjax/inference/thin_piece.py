"""Huber families at and near their Laplace limit, where the usual asymptotics set in slowly.

With tails check(r)/σ, the quadratic piece is w = κ²σ wide. Integrating the squared difference of
the two penalties shows that m rows tell it from no piece at all by ν standard errors, where

    ν² = m τ(1 − τ) κ⁶ / 320.

So it is κ³, not κ, whose estimate is about normal. The data fix the middle of the piece well, and
the fitted line, which follows the mode, lies (½ − τ)w from there.
"""

import numpy as np

from ..penalties import check_loss
from .fitted import FittedLoss
from .sample import Sample, Values


def may_vanish(model: FittedLoss) -> Values:
    """Whether enough was estimated for the quadratic piece to go."""
    if not check_loss.has_laplace_limit(model.loss.template):
        return np.False_
    return model.estimates("kappa") & model.estimates("scale")


def doubt_in_mode(sample: Sample, model: FittedLoss) -> Values:
    """A standard error for the shift of the line over the widths that the data allow.

    It fades out between ν = 2 and 4, past which the curvature at the estimate accounts for it.
    """
    if not check_loss.has_laplace_limit(model.loss.template):
        return 0.0
    xp, (low, high) = sample.xp, model.typical.penalty.breakpoints()
    tau, kappa, sigma = high / (high - low), high - low, model.typical.penalty.scale / (high - low)
    per_cube = xp.sqrt(sample.count * tau * (1 - tau) / 320)
    nu = per_cube * kappa**3
    width = lambda nu: sigma * (xp.maximum(nu, 0) / per_cube) ** (2 / 3)
    reach = xp.maximum(width(nu + 2) - width(nu), width(nu) - width(nu - 2))
    return xp.where(
        may_vanish(model) & (nu < 4), abs(tau - 0.5) * reach * xp.minimum(1 - nu / 4, 0.5), 0
    )
