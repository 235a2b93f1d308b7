"""Telling a shadow, or a patch of light, from an object.

Light multiplies the background by a gain that varies slowly. A region counts as relit only on
evidence: it keeps the background's texture, or it is a darker shade of a colour that is far from
grey. A plain dark region on a plain grey floor could be either, and stays an object.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .filters import dilated, pairs, window_sum
from .frames import Frames, Pixels
from .gaussians import Gaussians, Mask, dot
from .regions import labelled

PerRegion = Float[np.ndarray, " regions"]

_DARKEST, _BRIGHTEST = 0.25, 2.5  # gains
_DEVIATIONS = 3  # what noise can account for
_OFF_COLOUR = 12  # the same for a squared distance in the two dimensions of chroma
_TINT = 0.25  # radians of hue for each unit of the gain: the sky lights shadows blue
_STEP = 0.06  # in the gain, between neighbours in one region
_VIVID = 0.15  # the sine of a colour's angle to grey, beyond which a match is no coincidence
_LAG, _FEWEST_PAIRS = 2, 20  # texture is the difference between pixels this far apart
_FLAT = 0.1  # texture with less than this share of the noise's variance tells nothing
_PLAINER = 1.5  # a ratio of sums of squares that noise seldom gives, in one window
_PENUMBRA = 6  # pixels
_TINY = 1e-12


class _Slopes(NamedTuple):
    """Each region's texture, regressed on the background's."""

    slope: PerRegion
    error: PerRegion  # by which noise could move it
    textured: Bool[np.ndarray, " regions"]
    pairs: PerRegion


def _slopes(labels: np.ndarray, count: int, residuals: Pixels, background: Pixels) -> _Slopes:
    sums = np.zeros((4, count + 1))
    for here, there in pairs(_LAG):
        within = (labels[here] == labels[there]) & (labels[here] > 0)
        x, change = (
            np.moveaxis(v[here] - v[there], 1, 0)[:, within] for v in (background, residuals)
        )
        y, region = x + change, labels[here][within]
        terms = (x * x).sum(axis=0), (x * y).sum(axis=0), (y * y).sum(axis=0), None
        sums += [np.bincount(region, term, count + 1) for term in terms]
    xx, xy, yy, n = sums
    slope = xy / (xx + _TINY)
    unexplained = np.maximum(yy - slope * xy, 0)
    # Pairs share their pixels, so half as many are independent.
    error = _DEVIATIONS * np.sqrt(2 * unexplained / (n * xx + _TINY))
    return _Slopes(slope, error, xx > _FLAT * unexplained + _TINY, n)


def _opaque(even: Mask, residuals: Pixels, background: Pixels, gain: Frames) -> Mask:
    """Where a plain colour explains the window about a pixel far better than the background's
    texture does. That parts an object from a shadow that is as dark."""
    excess = np.zeros_like(gain)
    for here, there in pairs(_LAG):
        x = background[here] - background[there]
        y = x + residuals[here] - residuals[there]
        misfit = y - (gain[here] + gain[there])[:, None] / 2 * x
        # `even` pixels that are two apart have no edge between them.
        term = (even[here] & even[there]) * (dot(misfit, misfit) - _PLAINER * dot(y, y))
        excess[here] += term
        excess[there] += term
    return window_sum(excess, _LAG) > 0


def _with_penumbra(relit: Mask, possible: Mask, change: Frames, slack: Frames) -> Mask:
    """Grown over the pixels about it, for as long as the change in their light does not rise."""
    depth = np.where(relit, change, -np.inf)
    for _ in range(_PENUMBRA):
        near = dilated(depth)
        new = possible & ~relit & (change < near + slack)
        relit, depth = relit | new, np.where(new, np.minimum(change, near), depth)
    return relit


def relit(mask: Mask, residuals: Pixels, background: Pixels, noise: Gaussians) -> Mask:
    """The part of `mask` that is the background in another light."""
    r, b = noise.whitened(residuals), noise.whitened(background)
    precision, brightness = dot(b, b) + _TINY, dot(background, background) + _TINY
    change, spread = dot(r, b) / precision, 1 / np.sqrt(precision)  # the gain less 1, and its error
    along = dot(residuals, background) ** 2 / brightness
    same_hue = (dot(r, r) - change**2 * precision < _OFF_COLOUR) | (
        dot(residuals, residuals) - along < (_TINT * (1 + change)) ** 2 * along
    )
    possible = mask & same_hue & (change > _DARKEST - 1) & (change < _BRIGHTEST - 1)

    even = possible.copy()
    for here, there in pairs(1):
        chance = _DEVIATIONS * np.sqrt(spread[here] ** 2 + spread[there] ** 2)
        close = abs(change[here] - change[there]) < _STEP + chance
        even[here] &= close
        even[there] &= close
    opaque = _opaque(even, residuals, background, 1 + change)
    possible, even = possible & ~opaque, even & ~opaque
    labels, count = labelled(even)
    if not count:
        return even

    region = labels[even]
    mean = lambda x: np.bincount(region, x, count + 1) / np.bincount(region).clip(1)
    greyness = background.sum(axis=1)[even] ** 2 / (background.shape[1] * brightness[even])
    gain, vivid = 1 + mean(change[even]), mean(np.sqrt(np.maximum(1 - greyness, 0))) > _VIVID
    # The slope is the gain under a change of light, 0 under an opaque object, and 1 under one that
    # adds to the picture.
    slope, error, textured, n = _slopes(labels, count, residuals, background)
    from_gain, from_one = abs(slope - gain), abs(slope - 1)
    additive = (from_gain > error) & (from_one < np.maximum(error, from_gain - 2 * error))
    keeps = slope - error > gain / 2
    hides = textured & (slope + error < gain / 2)
    found = (n >= _FEWEST_PAIRS) & ~additive & (keeps | (vivid & (gain < 1) & ~hides))
    if not found.any():
        return found[labels]
    return _with_penumbra(found[labels], possible, abs(change), 2 * spread + _STEP / 2)
