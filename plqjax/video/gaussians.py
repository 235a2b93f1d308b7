"""A Gaussian distribution of colours at each pixel, and its robust estimation over time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtr, chdtri

from .filters import window_sum
from .frames import Frames, Pixels

Colours = Float[np.ndarray, "channels h w"]
Covariances = Float[np.ndarray, "channels channels h w"]
Mask = Bool[np.ndarray, "t h w"]

# A pixel's covariance is shrunk to that of the window about it, which counts as so many frames.
_POOLING_RADIUS, _POOLED_FRAMES = 2, 10
# The first estimate rests on this share of the frames, so objects may cover a pixel in the rest.
_CLOSEST, _CONCENTRATION_STEPS = 0.35, 3
_KEPT = 0.999  # the probability within the cut-off of later estimates


def outer(x: Colours) -> Covariances:
    return x[:, None] * x[None]


def chi_squared_quantile(probability: float, channels: int) -> float:
    return float(chdtri(channels, 1 - probability))


class Gaussians(NamedTuple):
    mean: Colours
    covariance: Covariances
    whitener: Covariances  # the inverse of its Cholesky factor
    log_peak: Float[np.ndarray, "h w"]  # of the density

    @classmethod
    def of(cls, mean: Colours, covariance: Covariances) -> "Gaussians":
        channels = len(mean)
        matrices = np.moveaxis(covariance, (0, 1), (2, 3)).astype(float)
        # Sums in float32 can leave a nearly singular matrix indefinite.
        ridge = 1e-5 * np.trace(matrices, axis1=2, axis2=3)[..., None, None] * np.eye(channels)
        inverse = np.linalg.inv(np.linalg.cholesky(matrices + ridge))
        log_peak = np.log(np.diagonal(inverse, axis1=2, axis2=3) / np.sqrt(2 * np.pi)).sum(axis=2)
        parts = mean, covariance, np.moveaxis(inverse, (2, 3), (0, 1)), log_peak
        return cls(*(np.ascontiguousarray(x, np.float32) for x in parts))

    def whitened(self, vectors: Pixels) -> Pixels:
        result = np.empty_like(vectors)
        for i, row in enumerate(self.whitener):
            np.multiply(row[0], vectors[:, 0], out=result[:, i])
            for j in range(1, i + 1):
                result[:, i] += row[j] * vectors[:, j]
        return result

    def distance(self, colours: Pixels) -> Frames:
        """The squared Mahalanobis distance from the mean."""
        z = self.whitened(colours - self.mean)
        return channel_dot(z, z)


def channel_dot(a: Pixels, b: Pixels) -> Frames:
    return np.einsum("tchw,tchw->thw", a, b)


def _truncated_estimate(
    residuals: Pixels, used: Mask, share: float, floor: Covariances, before: Covariances
) -> tuple[Colours, Covariances]:
    """The mean and the second moments of those `used`, which are a Gaussian's central `share`."""
    channels = residuals.shape[1]
    consistency = share / float(chdtr(channels + 2, chi_squared_quantile(share, channels)))
    count, kept = used.sum(axis=0, dtype=np.float32), residuals * used[:, None]
    squares = consistency * np.einsum("tahw,tbhw->abhw", kept, residuals)
    pooled = (window_sum(squares, _POOLING_RADIUS) + before) / (
        window_sum(count, _POOLING_RADIUS) + 1
    )
    weight = count + _POOLED_FRAMES
    return kept.sum(axis=0) / weight, (squares + _POOLED_FRAMES * pooled) / weight + floor


def concentrated(residuals: Pixels, seen: Mask, floor: Covariances) -> Gaussians:
    """The minimum covariance determinant estimate about 0, by concentration steps.

    `floor` is added to every covariance.
    """
    zero, distance = np.zeros_like(residuals[0]), channel_dot(residuals, residuals)
    # The background passes through one of a pixel's values, which says nothing of the noise.
    last = np.minimum(1 + _CLOSEST * (seen.sum(axis=0) - 1), len(seen) - 1).astype(int)
    for _ in range(_CONCENTRATION_STEPS if len(zero) > 1 else 1):
        ordered = np.sort(np.where(seen, distance, np.inf), axis=0)
        used = seen & (distance <= np.take_along_axis(ordered, last[None], axis=0))
        found = Gaussians.of(zero, _truncated_estimate(residuals, used, _CLOSEST, floor, floor)[1])
        distance = found.distance(residuals)
    return found


def reweighted(before: Gaussians, residuals: Pixels, usable: Mask, floor: Covariances) -> Gaussians:
    """The estimate from those `usable` residuals that are no outliers under the one `before`."""
    cutoff = chi_squared_quantile(_KEPT, residuals.shape[1])
    used = usable & (before.distance(residuals) < cutoff)
    mean, moments = _truncated_estimate(residuals, used, _KEPT, floor, before.covariance)
    return Gaussians.of(mean, moments - outer(mean))
