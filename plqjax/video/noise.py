"""How a clip's background departs from its low-rank fit, and the odds that a pixel does not.

At each pixel the residual is a mixture of two Gaussians: the pixel's own noise, and the colours of
its neighbours, which sway into it now and then. That is learnt for single pixels and again for the
means of small windows, in which swaying texture cancels and a faint object does not. An object's
colour is uniform over the clip's range, which is the unit of all values here.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from . import gaussians
from .background import Levels
from .filters import batches, dilated, window_mean, window_sum
from .frames import Frames, Pixels
from .gaussians import Colours, Covariances, Gaussians, Mask, dot, outer
from .regions import most_probable

_WINDOW = 2  # the radius of the coarse scale
_CHROMA_FLOOR = 0.01  # codecs store hue more coarsely than a still background reveals
# A window's mean is never known better than a share of the range, and a share of its brightness.
_COARSE_FLOOR, _FLICKER = 0.005, 0.02
# The chances that a pixel of an object looks like the background, and the reverse.
_CAMOUFLAGE, _GLITCH = 0.1, 1e-3
_LEAST_LOG_PEAK = 2.0  # so that 2 deviations in grey are no evidence, however wide the noise
_FIRST_SWAY, _LEAST_SWAY, _MOST_SWAY = 0.01, 0.001, 0.2  # the neighbours' weight in the mixture
# A colour is borrowed if it is in this central share of the neighbours' colours, and twice as far
# out as that among the pixel's own.
_BORROWED = 0.99
_VISITS = (1, 4)  # by borrowed colours: from none that matter, to those of a swaying pixel
_REACH, _LEAST_REACH, _OFFSETS = 1 / 15, 8, 9  # of a sway: over the height, in pixels; per axis
_ROUNDS, _MARGIN = 4, 3  # of learning; pixels about an object that are not learnt from
_SATURATED = 0.02  # of the range, below its top
# A frame's noise is judged by this quantile over some pixels, and may be so many times the usual.
_QUIET, _PROBE_STRIDE, _NOISIEST = 0.3, 7, 4
_UNDERFLOW = 40  # exponents beyond this count as it


class Mixture(NamedTuple):
    own: Gaussians
    neighbours: Gaussians
    sway: Float[np.ndarray, "h w"]

    def densities(self, own: Frames, neighbours: Frames) -> tuple[Frames, Frames]:
        """Of each component with its weight, at these squared distances."""
        boost = np.maximum(_LEAST_LOG_PEAK - self.own.log_peak, 0)
        return (
            (1 - self.sway) * _exp(self.own.log_peak + boost - own / 2),
            self.sway * _exp(self.neighbours.log_peak + boost - neighbours / 2),
        )

    def distances(self, residuals: Pixels) -> tuple[Frames, Frames]:
        return self.own.distance(residuals), self.neighbours.distance(residuals)


def _exp(x: Frames) -> Frames:
    return np.exp(np.clip(x, -_UNDERFLOW, _UNDERFLOW))


def _log_odds(density: Frames) -> Frames:
    return np.log((1 + _CAMOUFLAGE * density) / (density + _GLITCH))


class Evidence(NamedTuple):
    """How far some frames are from the background: squared distances, at each scale."""

    noise: "Noise"
    fine: tuple[Frames, Frames]
    coarse: tuple[Frames, Frames]
    match: Frames  # the log odds that a pixel is off by its window's mean, rather than by 0

    def log_odds(self, inflation: float = 1.0) -> Frames:
        """For an object at each pixel, if the noise is `inflation` times as wide as was learnt."""
        shrink = np.float32(inflation**-2)
        fine, coarse = (
            np.add(*mixture.densities(own * shrink, neighbours * shrink))
            for mixture, (own, neighbours) in zip(self.noise, self[1:3], strict=True)
        )
        # A window speaks only for the pixels that agree with it, which keeps edges sharp.
        return _log_odds(np.minimum(fine, np.maximum(coarse, _exp(-shrink * self.match))))


class Noise(NamedTuple):
    fine: Mixture
    coarse: Mixture

    def evidence(self, residuals: Pixels) -> Evidence:
        own, means = self.fine.own, window_mean(residuals, _WINDOW)
        z, shift = own.whitened(residuals - own.mean), own.whitened(means - own.mean)
        fine = dot(z, z), self.fine.neighbours.distance(residuals)
        return Evidence(self, fine, self.coarse.distances(means), dot(shift, z - shift / 2))

    def outliers(self, residuals: Pixels) -> Mask:
        """The pixels that by themselves are beyond their own noise, and likelier an object's."""
        own, neighbours = self.fine.distances(self.levelled(residuals))
        beyond = own > gaussians.chi_squared_quantile(1 - _GLITCH, residuals.shape[1])
        return beyond & (np.add(*self.fine.densities(own, neighbours)) < 1)

    def levelled(self, residuals: Pixels) -> Pixels:
        """Scaled down in a frame that is noisy throughout, as in a gust or a change of exposure."""
        some = (..., slice(None, None, _PROBE_STRIDE))
        distances = Gaussians(*(x[some] for x in self.fine.own)).distance(residuals[some])
        usual = gaussians.chi_squared_quantile(_QUIET, residuals.shape[1])
        excess = np.quantile(distances.reshape(len(residuals), -1), _QUIET, axis=1) / usual
        return residuals / np.clip(np.sqrt(excess, dtype="f4"), 1, _NOISIEST)[:, None, None, None]


class Sensor(NamedTuple):
    """The camera's range, at whose top it clips."""

    span: float
    top: float
    saturated: Bool[np.ndarray, "channels h w"]  # in most frames

    @classmethod
    def of(cls, pixels: Pixels, levels: Levels) -> "Sensor":
        top = float(np.fmax.reduce(pixels, axis=None))
        return cls(levels.span, top, np.mean(pixels >= top - _SATURATED * levels.span, 0) > 0.5)

    def compare(self, pixels: Pixels, background: Pixels) -> tuple[Pixels, Pixels]:
        """The residuals, which are 0 at a missing pixel, and the background, over the range."""
        top = np.fmax.reduce(pixels, axis=(1, 2, 3), keepdims=True, initial=self.top)
        background = np.minimum(background, top)
        if self.saturated.any():
            # Such a pixel is brighter than it seems, and need not follow when the exposure falls.
            background = np.where(self.saturated & (pixels > background), pixels, background)
        residuals = ((pixels - background) / self.span).astype("f4", copy=False)
        residuals[np.isnan(residuals)] = 0
        return residuals, (background / self.span).astype("f4", copy=False)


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
    return Gaussians.of(first / total, second / total - outer(first / total) + own.covariance)


def _survey(noise: Noise, residuals: Pixels, seen: Mask) -> tuple[Mask, np.ndarray, np.ndarray]:
    """The pixels clear of objects; the neighbours' share of those, at each scale; and how often an
    object arrives at each pixel in a colour that only its neighbours explain."""
    objects, borrowed, clear = np.empty_like(seen), np.empty_like(seen), seen.copy()
    usual = gaussians.chi_squared_quantile(_BORROWED, residuals.shape[1])
    counts = np.zeros((len(noise), *seen.shape[1:]), "f4")
    for batch in batches(seen.shape):
        evidence = noise.evidence(residuals[batch])
        objects[batch] = most_probable(evidence.log_odds())
        clear[batch] &= ~dilated(objects[batch], _MARGIN)
        fine, coarse = (
            noise.fine.densities(*evidence.fine),
            noise.coarse.densities(*evidence.coarse),
        )
        for count, (own, neighbours) in zip(counts, (fine, coarse), strict=True):
            count += np.sum(clear[batch] * neighbours / (own + neighbours + _GLITCH), axis=0)
        borrowed[batch] = (evidence.fine[1] < usual) & (evidence.fine[0] > 2**2 * usual)
    shares = window_sum(counts, _WINDOW) / (window_sum(clear.sum(0, "f4"), _WINDOW) + 1)
    arrivals = np.sum(borrowed[1:] & objects[1:] & ~objects[:-1], axis=0, dtype="f4")
    return clear, shares, window_mean(arrivals, 1)


def learn(residuals: Pixels, picture: Colours, seen: Mask, least: float) -> Noise:
    """The noise about a background that looks like `picture`, from the pixels clear of objects.

    `least` is the least standard deviation.
    """
    identity = np.eye(len(picture), dtype="f4")[..., None, None]
    chroma = identity - np.float32(1 / len(picture))
    floors = (
        least**2 * identity + _CHROMA_FLOOR**2 * chroma,
        _COARSE_FLOOR**2 * identity + outer(_FLICKER * picture),
    )
    scales = residuals, window_mean(residuals, _WINDOW)

    def first(residuals: Pixels, picture: Colours, floor: Covariances) -> Mixture:
        own = gaussians.concentrated(residuals, seen, floor)
        return Mixture(own, _neighbours(picture, own), np.full(seen.shape[1:], _FIRST_SWAY, "f4"))

    noise = Noise(*map(first, scales, (picture, window_mean(picture, _WINDOW)), floors))
    restless = np.zeros(seen.shape[1:], "f4")
    for _ in range(_ROUNDS):
        clear, shares, visits = _survey(noise, residuals, seen)
        # What is taken for an object is not learnt from, so a branch that starts as one would stay
        # one. But it keeps coming back, and then its neighbours' colours are made likely.
        restless = np.maximum(restless, np.interp(visits, _VISITS, (_LEAST_SWAY, _MOST_SWAY)))
        sways = np.clip(shares, restless, _MOST_SWAY).astype("f4")
        fine, coarse = (
            Mixture(gaussians.reweighted(old.own, r, clear, floor), old.neighbours, sway)
            for old, r, floor, sway in zip(noise, scales, floors, sways, strict=True)
        )
        noise = Noise(fine, coarse)
    return noise
