"""Learning a clip's noise, by turns with finding the objects that must be kept out of it."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .filters import batches, dilated, window_mean, window_sum
from .frames import Pixels
from .gaussians import (
    Colours,
    Covariances,
    Gaussians,
    Mask,
    chi_squared_quantile,
    concentrated,
    outer,
    reweighted,
)
from .noise import GLITCH, WINDOW, Palette, PixelMixture, PixelNoise
from .regions import most_probable
from .sensor import LEAST_NOISE

_ROUNDS, _MARGIN = 4, 3  # of learning; pixels about an object that are not learnt from
_COLOUR_FLOOR = 0.01  # codecs err by more, beside what moves, than a still background reveals
# A window's mean is never known better than a share of the range, and a share of its brightness.
_COARSE_FLOOR, _FLICKER = 0.005, 0.02
_FIRST_SWAY, _LEAST_SWAY, _MOST_SWAY = 0.01, 0.001, 0.2
_REACH, _LEAST_REACH, _OFFSETS = 1 / 15, 8, 9  # of a sway: over the height, in pixels; per axis
_OFF_LINE = 20  # the most objects off the line of the neighbours' colours, for each one on it
# A colour is borrowed if it is in this central share of the neighbours' colours, and twice as far
# out as that among the pixel's own.
_BORROWED = 0.99
_VISITS = (1, 4)  # by borrowed colours: from none that matter, to those of a swaying pixel


def _neighbours(picture: Colours, own: Gaussians) -> Gaussians:
    """The colours near each pixel, less its own.

    They are weighted by their squared distance from it, so that a patch of sky expects the leaves
    beside it, however few they are.
    """
    h, w = picture.shape[1:]
    reach = max(round(_REACH * min(h, w)), _LEAST_REACH)
    padded = lambda x: np.pad(x, [(0, 0)] * (x.ndim - 2) + [(reach, reach)] * 2, "edge")
    colours, spreads = padded(picture.astype(float)), padded(own.covariance)
    total, first, second = np.zeros((h, w)), np.zeros(picture.shape), np.zeros(own.covariance.shape)
    offsets = np.linspace(0, 2 * reach, _OFFSETS).round().astype(int)
    for window in (np.s_[..., a : a + h, b : b + w] for a in offsets for b in offsets):
        apart = colours[window] - picture
        weight = np.sum(apart**2, axis=0) + np.finfo("f4").eps ** 2
        total += weight
        first += weight * apart
        second += weight * (outer(apart) + spreads[window])
    found = Gaussians.of(first / total, second / total - outer(first / total) + own.covariance)
    # They often lie on a line, and so do some objects. Being on it can therefore count only so much
    # against an object, however thin it is.
    along_line = -np.log(2 * np.pi * np.trace(found.covariance)) / 2
    return found._replace(log_peak=np.minimum(found.log_peak, along_line + math.log(_OFF_LINE)))


class _Survey(NamedTuple):
    clear: Mask  # of objects
    shares: Float[np.ndarray, "scales h w"]  # the neighbours', of what is clear
    visits: Float[np.ndarray, "h w"]  # how often an object arrives in a borrowed colour


def _survey(noise: PixelNoise, residuals: Pixels, background: Pixels, seen: Mask) -> _Survey:
    objects, borrowed, clear = np.empty_like(seen), np.empty_like(seen), seen.copy()
    usual = chi_squared_quantile(_BORROWED, residuals.shape[1])
    counts = np.zeros((2, *seen.shape[1:]), "f4")
    for batch in batches(seen.shape):
        evidence = noise.evidence(residuals[batch], background[batch])
        objects[batch] = most_probable(evidence.log_odds())
        clear[batch] &= ~dilated(objects[batch], _MARGIN)
        scales = noise.fine.densities(evidence.fine), noise.coarse.densities(evidence.coarse)
        for count, (own, neighbours) in zip(counts, scales, strict=True):
            count += np.sum(clear[batch] * neighbours / (own + neighbours + GLITCH), axis=0)
        borrowed[batch] = (evidence.fine[1] < usual) & (evidence.fine[0] > 2**2 * usual)
    shares = window_sum(counts, WINDOW) / (window_sum(clear.sum(0, "f4"), WINDOW) + 1)
    arrivals = np.sum(borrowed[1:] & objects[1:] & ~objects[:-1], axis=0, dtype="f4")
    return _Survey(clear, shares, window_mean(arrivals, 1))


def learn(residuals: Pixels, background: Pixels, seen: Mask) -> PixelNoise:
    picture, scales = background.mean(axis=0), (residuals, window_mean(residuals, WINDOW))
    identity = np.eye(len(picture), dtype="f4")[..., None, None]
    least = _COLOUR_FLOOR if len(picture) > 1 else LEAST_NOISE
    flicker = outer(_FLICKER * picture)
    floors = least**2 * identity, max(least, _COARSE_FLOOR) ** 2 * identity + flicker

    def first(residuals: Pixels, picture: Colours, floor: Covariances) -> PixelMixture:
        own = concentrated(residuals, seen, floor)
        return PixelMixture(
            own, _neighbours(picture, own), np.full(seen.shape[1:], _FIRST_SWAY, "f4")
        )

    def joined(fine: PixelMixture, coarse: PixelMixture) -> PixelNoise:
        return PixelNoise(fine, coarse, Palette.of(picture, fine.own))

    mixtures = list(map(first, scales, (picture, window_mean(picture, WINDOW)), floors))
    restless = np.zeros(seen.shape[1:], "f4")
    for _ in range(_ROUNDS):
        clear, shares, visits = _survey(joined(*mixtures), residuals, background, seen)
        # What is taken for an object is not learnt from, so a branch that starts as one would stay
        # one. But it keeps coming back, and then its neighbours' colours are made likely.
        restless = np.maximum(restless, np.interp(visits, _VISITS, (_LEAST_SWAY, _MOST_SWAY)))
        sways = np.clip(shares, restless, _MOST_SWAY).astype("f4")
        mixtures = [
            PixelMixture(reweighted(old.own, r, clear, floor), old.neighbours, sway)
            for old, r, floor, sway in zip(mixtures, scales, floors, sways, strict=True)
        ]
    return joined(*mixtures)
