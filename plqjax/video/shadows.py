"""Telling a shadow, or a patch of light, from an object.

Light multiplies the background by a gain that varies slowly. A region counts as relit only on
evidence: it keeps the background's texture, or it is a darker shade of the same colour, and that
colour is vivid or the edge is soft. A sharp, plain region on a plain grey floor could be either,
and stays an object.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .filters import dilated, eroded, pixel_pairs, window_sum
from .frames import Frames, Pixels
from .gaussians import Gaussians, Mask, channel_dot
from .regions import labelled

PerRegion = Float[np.ndarray, " regions"]

_DARKEST, _BRIGHTEST = 0.25, 2.5  # gains
_DEVIATIONS = 3  # what noise can account for
_OFF_COLOUR = 12  # the same for a squared distance in the two dimensions of chroma
# Radians of hue for each unit of the gain, since the sky lights shadows blue; and what is allowed
# when hue is the only evidence.
_TINT, _TRUE_TINT = 0.4, 0.1
_STEP = 0.06  # in the gain, between neighbours in one region
_GREY, _VIVID = 0.05, 0.15  # sines of the angle to grey: a match means nothing; is no coincidence
# A soft region has this much outline, over the root of its area, at this share of its darkness.
_SOFT_OUTLINE, _FADED = 1.0, 0.7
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
    for here, there in pixel_pairs(_LAG):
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
    for here, there in pixel_pairs(_LAG):
        x = background[here] - background[there]
        y = x + residuals[here] - residuals[there]
        misfit = y - (gain[here] + gain[there])[:, None] / 2 * x
        # `even` pixels that are two apart have no edge between them.
        worse = channel_dot(misfit, misfit) - _PLAINER * channel_dot(y, y)
        term = (even[here] & even[there]) * worse
        excess[here] += term
        excess[there] += term
    return window_sum(excess, _LAG) > 0


def _judged(
    labels: np.ndarray,
    count: int,
    rim: Mask,
    true_hue: Mask,
    change: Frames,
    residuals: Pixels,
    background: Pixels,
) -> Bool[np.ndarray, " regions"]:
    """Whether each region of even gain is relit. `rim` is where the mask meets the background."""
    inside = labels > 0
    total = lambda x: np.bincount(labels[inside], x, count + 1)
    area, outline = total(None).clip(1), total(rim[inside])
    gain = 1 + total(change[inside]) / area
    colours = np.moveaxis(background, 1, 0)[:, inside]
    greyness = colours.mean(axis=0) ** 2 / (np.mean(colours**2, axis=0) + _TINY)
    saturation = total(np.sqrt(np.maximum(1 - greyness, 0))) / area
    vivid = (saturation > _VIVID) & (total(true_hue[inside]) > area / 2)
    # A sharp edge is not even, so only a region that fades out has much of an outline.
    fades = total((change * rim)[inside]) > _FADED * (gain - 1) * outline
    soft = (outline > _SOFT_OUTLINE * np.sqrt(area)) & fades & (len(colours) > 1)

    # The slope is the gain under a change of light, 0 under an opaque object, and 1 under one that
    # adds to the picture.
    slope, error, textured, n = _slopes(labels, count, residuals, background)
    from_gain, from_one = abs(slope - gain), abs(slope - 1)
    additive = (from_gain > error) & (from_one < np.maximum(error, from_gain - 2 * error))
    # A hue that has agreed is evidence too, so then less is asked of the texture.
    keeps = (slope - np.where(saturation > _GREY, error / 2, error) > gain / 2) & ~additive
    hides = textured & (slope + error < gain / 2)
    shaded = (gain < 1) & ~hides & (soft | (vivid & ~additive))
    return (n >= _FEWEST_PAIRS) & (keeps | shaded)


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
    precision, brightness = channel_dot(b, b) + _TINY, channel_dot(background, background) + _TINY
    # The gain less 1, and its error.
    change, spread = channel_dot(r, b) / precision, 1 / np.sqrt(precision)
    along = channel_dot(residuals, background) ** 2 / brightness
    across = channel_dot(residuals, residuals) - along
    by_chance = channel_dot(r, r) - change**2 * precision < _OFF_COLOUR
    same_hue = lambda tint: by_chance | (across < (tint * (1 + change)) ** 2 * along)
    possible = mask & same_hue(_TINT) & (change > _DARKEST - 1) & (change < _BRIGHTEST - 1)

    even = possible.copy()
    for here, there in pixel_pairs(1):
        chance = _DEVIATIONS * np.sqrt(spread[here] ** 2 + spread[there] ** 2)
        close = abs(change[here] - change[there]) < _STEP + chance
        even[here] &= close
        even[there] &= close
    opaque = _opaque(even, residuals, background, 1 + change)
    possible, even = possible & ~opaque, even & ~opaque
    labels, count = labelled(even)
    if not count:
        return even

    rim = ~eroded(mask) & (spread < _STEP)  # in more noise than that, a sharp edge looks soft
    found = _judged(labels, count, rim, same_hue(_TRUE_TINT), change, residuals, background)
    if not found.any():
        return found[labels]
    return _with_penumbra(found[labels], possible, abs(change), 2 * spread + _STEP / 2)
