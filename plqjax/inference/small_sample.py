"""The error of the coefficients when a row or a cluster is no small part of the evidence.

A fit draws residuals to where the penalty curves most: at a kink it puts n of them exactly there.
So each row's curvature is discounted by its leverage, which leaves how its score really answers to
its y. That is unbiased but noisy, so it is shrunk to its mean where few rows back it, and the noise
that remains costs degrees of freedom.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .sample import Irregular, Sample
from .scores import Curvature

# A relative variance in an estimate of curvature at which it and the pooled one count equally. A
# coefficient's own is trusted once it is good to about a third, as densities commonly differ by
# that much. A row's has to be ten times steadier, since noise in a matrix biases its inverse.
_COEFFICIENT_VARIANCE = 0.1
_ROW_VARIANCE = 0.01
# A coefficient's curvature is taken to be at least this share of the pooled one.
_LEAST_RATIO = 0.25
# The τ-quantile of k rows, whose leverage is 1/k, is their least if 1/k ≥ τ; this allows for
# rounding. It matters to a coefficient that is one such level, or the difference of two, and not
# near the median, where the least of one or two rows is also their middle.
_EXTREME, _FEW_LEVELS, _CENTRAL = 0.95, 2.5, 0.45
_WINSORISED = 0.95  # larger residuals are cut to this quantile, so that no outlier sets a scale
_SINGULAR = 1e-9  # an eigenvalue this far below the largest is rounding
_FLAT = (
    "too few rows lie where the penalty curves to determine every coefficient. Use more rows, or "
    "a penalty that curves more widely"
)


class Error(NamedTuple):
    """To first order, the coefficients' error is Σ weight · influence · score."""

    influence: Float[np.ndarray, "m n"]
    noise: Float[np.ndarray, " n"]  # the relative variance of each coefficient's curvature
    bias: Float[np.ndarray, " n"]
    unfitted: Float[np.ndarray, " m"]  # the share of a row's curvature that the fit did not cause

    def freedom(self, of_meat: Float[np.ndarray, " n"], most: float) -> Float[np.ndarray, " n"]:
        """Satterthwaite's degrees of freedom, given the reciprocal of the meat's.

        Noise that was independent of the error would count twice. But a fit that errs lands where
        the density is lower, so its interval is wider when it has to be, and once is what covers.
        """
        return 1 / np.maximum(of_meat + self.noise, 1 / most)


def inverse_curvature(curvature: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    values, vectors = np.linalg.eigh(curvature)
    if not values[0] > _SINGULAR * values[-1]:
        raise Irregular(_FLAT)
    return vectors / values @ vectors.T


def linearise(sample: Sample, curvature: Curvature, alike: bool) -> Error:
    """The error to first order. If the noise is `alike` in all rows, the curvature is pooled."""
    free, unfitted = 1 - sample.leverage, _unfitted(sample, curvature.rows)
    mean = sample.mean(curvature.rows * unfitted * free) / sample.mean(free)
    if not mean > _SINGULAR * sample.mean(abs(curvature.rows)):
        raise Irregular(_FLAT)
    expected = curvature.expected
    relative = np.where(free > _SINGULAR, curvature.rows * unfitted / mean, expected)
    variance = sample.mean((relative - expected) ** 2 / expected)
    noise = np.full(sample.Q.shape[1], variance / sample.count)
    if alike:
        influence = sample.Q @ (inverse_curvature(sample.gram(expected)) @ sample.basis.T) / mean
    else:
        # The mean would hide a unit's own scale, and how an uneven density passes the large error
        # of a clustered intercept on to the slopes.
        uneven = curvature.kinks and (sample.has_dummies or sample.groups) and not np.ptp(expected)
        usual = _by_spread(sample) if uneven else expected
        shrunk = usual + (relative - usual) / (1 + variance * sample.leverage / _ROW_VARIANCE)
        influence = sample.Q @ (inverse_curvature(sample.gram(shrunk)) @ sample.basis.T)
        # What the rows' shrinkage hid from a coefficient is restored, to first order, by a ratio.
        share = influence**2 * sample.factor[:, None]
        share /= sample.copies @ share
        own = np.maximum(variance * (sample.copies @ share**2) - noise, 0)
        trust = 1 / (1 + own / _COEFFICIENT_VARIANCE)
        ratio = (sample.copies * relative) @ share / ((sample.copies * shrunk) @ share)
        influence /= mean * np.maximum(1 + trust * (ratio - 1), _LEAST_RATIO)
        noise += trust**2 * own
    bias = curvature.score * (sample.weights * sample.leverage) @ influence
    return Error(influence, noise, bias, unfitted)


def _by_spread(sample: Sample) -> Float[np.ndarray, " m"]:
    """Each row's density over the mean one, if the noise differs between rows only in its scale.

    A unit's residuals all show its scale, though few or none lie in a window. Their sizes are
    regressed on the columns, and shrunk by James and Stein's rule.
    """
    size = abs(sample.residual)
    size = np.minimum(size, sample.quantile(size, _WINSORISED))
    if not size.any():
        return np.ones_like(size)
    size = size / sample.mean(size) - 1
    fitted = sample.Q @ (sample.weights * size @ sample.Q)
    share = sample.mean(sample.leverage)
    variance = sample.mean((size - fitted) ** 2) / (1 - share)
    trust = max(1 - variance * share / max(sample.mean(fitted**2), np.finfo(float).tiny), 0)
    density = 1 / np.maximum(1 + trust * fitted, _LEAST_RATIO)
    return density / sample.mean(density)


def _unfitted(sample: Sample, curvature: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """1 − each row's leverage under `curvature`, over the same for least squares."""
    if np.ptp(curvature) <= _SINGULAR * np.max(abs(curvature)):
        return np.ones_like(curvature)
    values, vectors = np.linalg.eigh(sample.gram(curvature))
    kept = abs(values) > _SINGULAR * values[-1]
    leverage = (sample.Q @ vectors[:, kept]) ** 2 @ (1 / values[kept])
    leverage *= curvature * sample.unit_weight
    return (1 - leverage) / np.maximum(1 - sample.leverage, _SINGULAR)


def pooled(
    sample: Sample, error: Error, score: Float[np.ndarray, " m"], curvature: Curvature
) -> Float[np.ndarray, "n n"]:
    """The covariance if the variance of each row's score is in proportion to its information."""
    variance = sample.mean(score**2 / curvature.expected) / sample.mean(1 - sample.leverage)
    return variance * sample.sum_of_squares(error.influence * np.sqrt(curvature.expected)[:, None])


def less_excess(cov: Float[np.ndarray, "n n"], curvature: Curvature) -> Float[np.ndarray, "n n"]:
    """`cov`, which is that of a vertex, for a fit between vertices. That halves it at most."""
    share = np.minimum(curvature.excess / np.maximum(np.diag(cov), np.finfo(float).tiny), 0.5)
    return cov * np.sqrt(np.outer(1 - share, 1 - share))


def extreme(sample: Sample, curvature: Curvature) -> Bool[np.ndarray, " n"]:
    """The dummies whose estimate is the least or the greatest residual of a few rows."""
    if curvature.tail >= _CENTRAL or not sample.indicators.any():
        return np.zeros_like(sample.indicators)
    # This is a matter of the design alone: noise in the curvature must not let one through.
    share = (sample.Q @ sample.basis.T * sample.factor[:, None]) ** 2
    share /= sample.copies @ share
    leverage = (sample.copies * sample.leverage) @ share
    levels = leverage / (sample.copies @ share**2)
    return sample.indicators & (leverage > _EXTREME * curvature.tail) & (levels < _FEW_LEVELS)


def effective_rows(sample: Sample, terms: Float[np.ndarray, "m n"]) -> Float[np.ndarray, " n"]:
    """How many equal terms would make a sum of squares as uneven as each column's."""
    share = (terms * sample.factor[:, None]) ** 2
    share /= sample.copies @ share
    return 1 / (sample.copies @ share**2)


def variability(sample: Sample, score: Float[np.ndarray, " m"]) -> float:
    """The relative variance of a squared score, over that of a squared normal variable."""
    return (sample.mean(score**4) / sample.mean(score**2) ** 2 - 1) / 2
