"""How a clip's background departs from its low-rank fit, and the odds that a pixel does not.

At each pixel the residual is a mixture of two Gaussians: the pixel's own noise, and the colours of
its neighbours, which sway into it now and then. There is one such mixture for single pixels, and
one for the means of small windows, in which swaying texture cancels and a faint object does not.
All values are in units of the clip's range, so a uniform colour has density 1.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .filters import window_mean
from .frames import Frames, Pixels
from .gaussians import Colours, Gaussians, Mask, channel_dot, chi_squared_quantile

WINDOW = 2  # the radius of the coarse scale
# The chances that a pixel of an object looks like the background, and the reverse.
_CAMOUFLAGE, GLITCH = 0.1, 1e-3
_LEAST_LOG_PEAK = 2.0  # so that 2 deviations in grey are no evidence, however wide the noise
_GREY_SHARE, _NEARLY_GREY = 0.1, 0.02  # of objects; and their spread about the greys
# A frame's noise is judged by this quantile over some pixels, and may be so many times the usual.
_QUIET, _PROBE_STRIDE, _NOISIEST = 0.3, 7, 4
_UNDERFLOW = 40  # exponents beyond this count as it

OwnAndNeighbours = tuple[Frames, Frames]  # for a pixel's own noise, and for its neighbours' colours


def _exp(x: Frames) -> Frames:
    return np.exp(np.clip(x, -_UNDERFLOW, _UNDERFLOW))


class PixelMixture(NamedTuple):
    own: Gaussians
    neighbours: Gaussians
    sway: Float[np.ndarray, "h w"]  # the neighbours' weight

    def distances(self, residuals: Pixels) -> OwnAndNeighbours:
        return self.own.distance(residuals), self.neighbours.distance(residuals)

    def densities(self, distances: OwnAndNeighbours, inflation: float = 1.0) -> OwnAndNeighbours:
        """Of each component with its weight, if distances count for 1 / `inflation` of theirs."""
        boost, rate = np.maximum(_LEAST_LOG_PEAK - self.own.log_peak, 0), inflation**-2 / 2
        return (
            (1 - self.sway) * _exp(self.own.log_peak + boost - rate * distances[0]),
            self.sway * _exp(self.neighbours.log_peak + boost - rate * distances[1]),
        )


class Palette(NamedTuple):
    """The distribution of an object's colour: uniform, but for a share that lies along the greys.

    Without that, any shade of grey would be good evidence for a background of greys.
    """

    axis: Float[np.ndarray, " channels"]  # of the greys, or of a clip that has one tint throughout
    variance: Float[np.ndarray, "h w"]  # about it

    @classmethod
    def of(cls, picture: Colours, own: Gaussians) -> "Palette":
        colours = picture.reshape(len(picture), -1).astype(float)
        spreads, axes = np.linalg.eigh(colours @ colours.T / colours.shape[1])
        tinted = spreads[:-1].sum() < _NEARLY_GREY**2 < spreads[-1]
        axis = (axes[:, -1] if tinted else np.full(len(axes), len(axes) ** -0.5)).astype("f4")
        across = np.trace(own.covariance) - np.einsum("a,abhw,b->hw", axis, own.covariance, axis)
        return cls(axis, _NEARLY_GREY**2 + across / 2)

    def density(self, colours: Pixels) -> Frames | float:
        if len(self.axis) == 1:
            return 1.0
        across = channel_dot(colours, colours) - np.einsum("c,tchw->thw", self.axis, colours) ** 2
        peak = _GREY_SHARE / (2 * np.pi * math.sqrt(3) * self.variance)
        return 1 - _GREY_SHARE + peak * _exp(-across / (2 * self.variance))


class Distances(NamedTuple):
    """How far some frames are from the background."""

    noise: "PixelNoise"
    fine: OwnAndNeighbours  # squared distances
    coarse: OwnAndNeighbours
    match: Frames  # the log odds that a pixel is off by its window's mean, rather than by 0
    objects: Frames | float  # the density of its colour, if it is an object's

    def log_odds(self, inflation: float = 1.0) -> Frames:
        """For an object at each pixel, if the noise is `inflation` times as wide as was learnt."""
        fine = np.add(*self.noise.fine.densities(self.fine, inflation)) / self.objects
        coarse = np.add(*self.noise.coarse.densities(self.coarse, inflation)) / self.objects
        # A window speaks only for the pixels that agree with it, which keeps edges sharp.
        ratio = np.minimum(fine, np.maximum(coarse, _exp(-self.match / inflation**2)))
        return np.log((1 + _CAMOUFLAGE * ratio) / (ratio + GLITCH))


class PixelNoise(NamedTuple):
    fine: PixelMixture
    coarse: PixelMixture
    palette: Palette

    def evidence(self, residuals: Pixels, background: Pixels) -> Distances:
        own, means = self.fine.own, window_mean(residuals, WINDOW)
        z, shift = own.whitened(residuals - own.mean), own.whitened(means - own.mean)
        return Distances(
            self,
            fine=(channel_dot(z, z), self.fine.neighbours.distance(residuals)),
            coarse=self.coarse.distances(means),
            match=channel_dot(shift, z - shift / 2),
            objects=self.palette.density(background + residuals),
        )

    def outliers(self, residuals: Pixels, background: Pixels) -> Mask:
        """The pixels that by themselves are beyond their own noise, and likelier an object's."""
        distances = self.fine.distances(residuals)
        beyond = distances[0] > chi_squared_quantile(1 - GLITCH, residuals.shape[1])
        density = np.add(*self.fine.densities(distances))
        return beyond & (density < self.palette.density(background + residuals))

    def levelled(self, residuals: Pixels) -> Pixels:
        """Scaled down in a frame that is noisy throughout, as in a gust or a change of exposure."""
        some = (..., slice(None, None, _PROBE_STRIDE))
        distances = Gaussians(*(x[some] for x in self.fine.own)).distance(residuals[some])
        usual = chi_squared_quantile(_QUIET, residuals.shape[1])
        excess = np.quantile(distances.reshape(len(residuals), -1), _QUIET, axis=1) / usual
        return residuals / np.clip(np.sqrt(excess, dtype="f4"), 1, _NOISIEST)[:, None, None, None]
