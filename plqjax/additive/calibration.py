"""How far to smooth a quantile.

The check loss is no model of the noise. At its most likely scale it claims too much information
near a light tail, and too little wherever a tail is heavy. So the priors get the strength beside it
that makes its curvature equal the variance of its scores (Ribatet, Cooley and Davison).
"""

from collections.abc import Sequence

import numpy as np

from ..inference.bread import bandwidth_within
from ..inference.sample import Values
from ..penalties import Penalty, check_loss, ops
from ..problem.centring import quantiles


def is_quantile(loss: Penalty) -> bool:
    """Whether it is a check loss at a given level, and leaves its scale to us."""
    return check_loss.is_check_loss(loss) and set(ops.missing(loss)) == {"scale"}


def prior_strength(loss: Penalty, r: Values, weights: Values) -> float:
    """For noise like `r`, whose density at the quantile is Siddiqui's estimate."""
    tau, sigma = np.array([check_loss.level(loss), check_loss.sigma(loss)], float)
    reach = bandwidth_within(tau, max(weights.sum(), np.count_nonzero(weights)))
    low, high = quantiles(r, weights, tau + reach * np.array([-1, 1]))
    return float(tau * (1 - tau) * (high - low) / (2 * reach * sigma)) if high > low else 1.0


def widest(own: Sequence[Penalty], central: Sequence[Penalty]) -> list[Penalty]:
    """A quantile is taken to vary at least as much as the centre, which the data show better."""
    return [max(pair, key=lambda x: float(x.scale)) for pair in zip(own, central, strict=True)]
