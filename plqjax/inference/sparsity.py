"""The density of the residuals at a kink, whose reciprocal is known as the sparsity."""

import bisect
import warnings
from statistics import NormalDist

import numpy as np
from jaxtyping import Float

from ..core.status import ConvergenceWarning
from ..penalties import Quantile
from ..regression.fit import fit
from .sample import Place, Sample, Unavailable

_TIED = (
    "too many residuals are tied for their density to be estimated. For a discrete y, use a smooth "
    "penalty such as Huber(1.345), or add uniform noise as wide as its steps"
)
# With fewer rows expected beyond the fit, it is an extreme value, whose error is far from normal.
_FEWEST_BEYOND = 4
# Beside the fitted rows the density has a dip or a peak, so a window's bias is of the first order
# in its width, not the second. It is therefore narrower than Hall and Sheather's, by this factor.
_NARROWING = 0.5
# An estimated τ settles where residuals happen to crowd, and a window has to look past that peak.
_PAST_PEAK = 1.4
# The other rows in a window push it off the fit, and its density with it. To hold it there, the
# fitted rows count double in placing it, unless they are so few that their subgradients are noise.
_EMPHASIS, _FEW_FITTED = 2, 8


def bandwidth(level: float, count: float) -> float:
    """Hall and Sheather's rule for 95% intervals: half of a window's width, in probability."""
    normal = NormalDist()
    z = normal.inv_cdf(level)
    curvature = 1.5 * normal.pdf(z) ** 2 / (2 * z**2 + 1)
    return (normal.inv_cdf(0.975) ** 2 * curvature / count) ** (1 / 3)


def tail(sample: Sample, level: float) -> float:
    """The share of rows on the thinner side of the fit. Its n interpolated rows are on both."""
    return min(max(min(level, 1 - level), sample.Q.shape[1] / sample.observations), 0.5)


def window_count(sample: Sample, level: float) -> float:
    """The weight that a window should hold, beside the n rows that the fit itself puts there."""
    spare = sample.count * (1 - sample.Q.shape[1] / sample.observations)
    return 2 * _NARROWING * bandwidth(tail(sample, level), sample.count) * spare


def require_estimable(sample: Sample, level: float, kink: Place) -> None:
    """Raise `Unavailable` if the residuals cannot show their density at `kink`."""
    n, on = sample.Q.shape[1], sample.on(kink)
    beyond = min(level, 1 - level) * sample.observations
    # A panel's fit has an extreme row in each unit, and its slopes average over those.
    if round(beyond) < _FEWEST_BEYOND and not sample.has_dummies:
        raise Unavailable(
            f"too few rows (about {beyond:.0f}) lie beyond the fit on one side. Use more rows, or "
            "a level nearer to the median"
        )
    if on.sum() > n and sample.weights @ on > n + window_count(sample, level) / (2 * _NARROWING):
        raise Unavailable(_TIED)


def window(
    sample: Sample, level: float, kink: Place, fitted: float, sought: bool
) -> tuple[Place, Place]:
    """The ends of the window in which to count residuals, to estimate their density at `kink`.

    It sits where the fit would if the kink were spread evenly over it, so that a share `level` of
    the rows stays below. At an extreme level most of it is therefore on the side that has no rows.
    About `fitted` of its rows are there because the fit put them there. The place was `sought`
    if the level was estimated.
    """
    from scipy.optimize import brentq

    side = 1 if level <= 0.5 else -1
    r = side * np.where(sample.on(kink), 0, sample.residual - kink)
    values, index = np.unique(r, return_inverse=True)
    weight = np.bincount(index, sample.weights)
    emphasis, under = _EMPHASIS if fitted >= _FEW_FITTED else 1, weight[values < 0].sum()
    wanted = max(min(level, 1 - level), np.finfo(float).eps) * sample.count
    if sample.on(kink).any():
        wanted = under + emphasis * max(wanted - under, np.finfo(float).eps)
    counted, below = np.cumsum(weight), np.cumsum(np.where(values == 0, emphasis, 1) * weight)
    # The integral of that cumulative weight from 0, which keeps far outliers out of the sums.
    gaps, zero = below[:-1] * np.diff(values), min(np.searchsorted(values, 0), len(values) - 1)
    area = np.concatenate([-np.cumsum(gaps[:zero][::-1])[::-1], [0], np.cumsum(gaps[zero:])])

    def ends(k: int) -> tuple[float, float]:
        high = (values[k] + values[k + 1]) / 2
        top = area[k] + below[k] * (high - values[k])
        excess = lambda low: (top - np.interp(low, values, area)) / (high - low) - wanted
        if excess(values[0]) >= 0:
            return high - (top - area[0]) / wanted, high
        if excess(values[k]) <= 0:
            return values[k], high
        return brentq(excess, values[0], values[k], xtol=sample.resolution, disp=False), high

    def held(k: int) -> float:
        first = np.searchsorted(values, ends(k)[0])
        return counted[k] - (counted[first - 1] if first else 0)

    first, last = int(np.searchsorted(below, wanted)), len(values) - 2
    if first > last:
        raise Unavailable(_TIED)
    target = fitted + window_count(sample, level) * (_PAST_PEAK if sought else 1)
    low, high = ends(bisect.bisect_left(range(last), target, first, key=held))
    if high - low <= 2 * sample.resolution:
        raise Unavailable(_TIED)
    return (kink + low, kink + high) if side == 1 else (kink - high, kink - low)


def from_nearby_fits(sample: Sample, level: float) -> Float[np.ndarray, " m"]:
    """Hendricks and Koenker's estimate in each row, from the distance between two quantile fits."""
    reach = bandwidth(level, sample.count)
    while reach >= min(level, 1 - level):
        reach /= 2
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        low, high = (
            fit(sample.Q, sample.residual, Quantile(nearby), weights=sample.weights)
            for nearby in (level - reach, level + reach)
        )
    gap = sample.Q @ (np.asarray(high.coef) - np.asarray(low.coef))
    usual = sample.quantile(gap, 0.5)
    if not (low.converged and high.converged and usual > sample.resolution):
        raise Unavailable(_TIED)
    # Where the two fits all but cross, one row would otherwise seem to carry all information.
    return np.where(gap > sample.resolution, 2 * reach / np.maximum(gap, usual / 10), 0)
