"""Noise whose quantiles are known."""

from collections.abc import Callable

import numpy as np
from scipy import stats

_GRID = np.linspace(-80, 80, 160_001)
_WIDE = 0.9 * stats.norm.cdf(_GRID) + 0.1 * stats.norm.cdf(_GRID / 10)

# Quantile functions, each with a median of 0.
NOISES: dict[str, Callable[[np.ndarray | float], np.ndarray]] = {
    "Gaussian": stats.norm.ppf,
    "t3": stats.t(3).ppf,
    "a tenth wide": lambda q: np.interp(q, _WIDE, _GRID),
    "Cauchy": stats.cauchy.ppf,
    "Gumbel": lambda q: stats.gumbel_r.ppf(q) - stats.gumbel_r.median(),
    "lognormal": lambda q: stats.lognorm(1).ppf(q) - 1,
}


def held(limits: np.ndarray, truth: np.ndarray | float) -> float:
    """The share of intervals, in percent. One that is withheld is a miss."""
    lower, upper = np.asarray(limits).T[-2:]
    return 100 * float(np.mean((lower <= truth) & (truth <= upper)))
