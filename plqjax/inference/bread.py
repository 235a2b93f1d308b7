"""The bread of the sandwich: how the summed scores answer to the coefficients and the shape."""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import jax
import numpy as np

from ..core.tracing import is_traced, namespace
from ..problem.centring import quantiles
from .sample import Sample, Values, negligible, ordered, pseudo_inverse, spectrum

# The relative variance of true curvatures about their expectation: they differ by about a third.
_CREDIBLE = 0.1
_WINSORISED = 0.9  # larger residuals are cut to this quantile, so that no outlier sets a scale
_LEAST_SCALE = 0.25  # of a row, over the mean one
_Z = NormalDist().inv_cdf(0.975)


def bandwidth(level: Values, count: Values) -> Values:
    """Hall and Sheather's rule for 95% intervals: half of a window's width, in probability."""
    from scipy.special import ndtri

    z = (jax.scipy.special.ndtri if is_traced(level) else ndtri)(level)
    height = namespace(z).exp(-(z**2)) / (2 * np.pi)
    return (_Z**2 * 1.5 * height / (2 * z**2 + 1) / count) ** (1 / 3)


def bandwidth_within(level: Values, count: Values) -> Values:
    """The same, halved until the window lies between 0 and 1, as in quantreg."""
    xp, reach = namespace((level, count)), bandwidth(level, count)
    halvings = xp.floor(xp.log2(reach / xp.minimum(level, 1 - level))) + 1
    return reach / 2 ** xp.maximum(halvings, 0)


def secants(
    sample: Sample, slope: Callable[[Values], Values], knots: Values, tail: Values, lean: Values
) -> tuple[Values, Values]:
    """Powell's estimate of each row's curvature, and the number of rows that its window is to hold.

    `tail` is the lesser share of rows on one side of the fit. At an extreme level the rows on the
    kink `lean` to one end of its jump, and the window leans likewise, to the side with no rows.
    """
    xp, r = sample.xp, sample.residual
    fitted = sample.mean(sample.leverage)
    level = xp.minimum(xp.maximum(tail, fitted), 0.5)
    width = 2 * bandwidth(level, sample.count) * (1 - abs(lean))
    held = sample.count * (fitted + width * (1 - fitted))
    off = r[:, None] - knots
    distance = xp.min(abs(off) / (1 - 2 * lean * xp.sign(off)), axis=1)
    distance, within = ordered(distance, sample.weights)
    last = distance[(within[:-1] < held).sum()]
    beyond = xp.where(distance > last + 4 * sample.resolution, distance, np.inf).min()
    half = xp.where(beyond < np.inf, (last + beyond) / 2, last + sample.resolution)
    return (slope(r + half * (1 + 2 * lean)) - slope(r - half * (1 - 2 * lean))) / (2 * half), held


def discounted(sample: Sample, curvature: Values) -> Values:
    """A fit draws residuals to where the loss curves most: at a kink it puts n of them there.

    A row's score really answers to its y by its curvature times one less its leverage. This is
    that, over what it would be in least squares.
    """
    xp, free, sample = sample.xp, 1 - sample.leverage, sample.recentred(curvature)
    hessian = sum((x.rows.T @ x.rows for x in sample.prior_rows()), sample.gram(curvature))
    own = xp.einsum("ij,ij->i", sample.Q @ pseudo_inverse(hessian), sample.Q)
    if (levels := sample.elimination) is not None:
        own = own + levels.entries * levels.picked(levels.variances)
    answer = curvature * (1 - curvature * own * sample.unit_weight)
    return xp.where(free > negligible(free), answer / free, sample.mean(answer) / sample.mean(free))


def credible(sample: Sample, rows: Values) -> tuple[Values, Values, Values]:
    """The first row of each Hessian, shrunk to its expectation as far as few rows back it.

    Also the weight that each keeps, and the relative variance of one row's curvature.
    """
    xp, mean, narrow = sample.xp, sample.mean(rows), _narrowness(sample)
    noise = sample.mean((rows[:, 0] / mean[0] - 1) ** 2)
    # Curvature rises with the noise's density: in proportion at a kink, and not at all for squares.
    rise = sample.mean(narrow * rows[:, 0]) / (sample.mean(narrow**2) + negligible(narrow))
    usual = mean + xp.outer(narrow * xp.clip(rise, 0, mean[0]), np.arange(len(mean)) == 0)
    trust = 1 / (1 + noise * sample.leverage / _CREDIBLE)
    return usual + trust[:, None] * (rows - usual), trust, noise


def _narrowness(sample: Sample) -> Values:
    """How much denser than usual each row's noise is, if rows differ only in their scales.

    The sizes of the residuals are regressed on the columns, and shrunk by James and Stein's rule.
    """
    xp, size, share = sample.xp, abs(sample.residual), sample.mean(sample.leverage)
    size = xp.minimum(size, quantiles(size, sample.weights, _WINSORISED)) + sample.resolution
    size = size / sample.mean(size) - 1
    fitted = sample.fitted(size)
    chance = sample.mean((size - fitted) ** 2) * share / (1 - share)
    trust = xp.fmax(1 - chance / sample.mean(fitted**2), 0)
    density = 1 / xp.fmax(1 + trust * fitted, _LEAST_SCALE)
    return density / sample.mean(density) - 1


class Inverse(NamedTuple):
    matrix: Values  # from the summed scores to the errors
    flat: Values  # whether the curvature leaves a coefficient undetermined
    unseen: Values  # the projection on the directions in the shape that were taken as given


def inverted(
    within: Values, across: Values, shape: Values, held: Values, flat: Values, doubt: Values
) -> Inverse:
    """The inverse of [[within, across], [acrossᵀ, shape]].

    The shape stays put along the range of `held`, and wherever its curvature is under `flat`. What
    is left of that curvature once the coefficients follow is a difference, which is kept above its
    own error: `doubt` times the term that is taken away.
    """
    xp, size = namespace((within, shape)), len(shape)
    values, vectors = spectrum(within)
    singular = ~(values[0] > negligible(values) * abs(values[-1]))
    inverse = vectors / values @ vectors.T
    if not size:
        return Inverse(inverse, singular, shape)
    values, vectors = spectrum(held)
    axes = vectors * (values < negligible(values))
    values, vectors = spectrum(axes.T @ shape @ axes)
    axes = axes @ vectors * (values > flat)
    whiten, following = axes / xp.sqrt(xp.where(values > flat, values, 1)), inverse @ across
    explained, vectors = spectrum(whiten.T @ across.T @ following @ whiten)
    left = xp.maximum(1 - explained, doubt * explained)
    root = whiten @ vectors / xp.sqrt(xp.where(left > 0, left, np.inf))
    root = xp.vstack([-following @ root, root])
    unseen = xp.eye(size, dtype=shape.dtype) - axes @ axes.T
    return Inverse(xp.pad(inverse, (0, size)) + root @ root.T, singular, unseen)
