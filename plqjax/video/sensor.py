"""The range of a clip's values, and its residuals in units of that."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .filters import window_sum
from .frames import Pixels

LEAST_NOISE = 1 / 510  # over the range: half a level of an 8-bit picture, for scenes with none
_SAMPLE = 10**6  # values
_EXTREME = 0.001  # the share of them that may lie beyond each end of the range
_LEAST_SPAN = 0.005  # of their size, which keeps the least noise above rounding errors
_SATURATED = 0.02  # of the range, below its top


def some_values(values: np.ndarray) -> np.ndarray:
    """Up to about a million of those that are not missing."""
    if values.size > _SAMPLE:
        values = values.flat[np.random.default_rng(0).integers(values.size, size=_SAMPLE)]
    return values[~np.isnan(values)]


def span_of(values: np.ndarray) -> float:
    """Their range, but for a few extreme ones. It is positive even for a blank clip."""
    some = some_values(values)
    low, high = np.quantile(some, [_EXTREME, 1 - _EXTREME]) if some.size else (0, 0)
    return float(max(high - low, _LEAST_SPAN * max(-low, high))) or 1.0


class Sensor(NamedTuple):
    """A camera, which clips at the top of its range."""

    span: float
    top: float
    saturated: Bool[np.ndarray, "channels h w"]  # in most frames

    @classmethod
    def of(cls, pixels: Pixels) -> "Sensor":
        span, top = span_of(pixels), float(np.fmax.reduce(pixels, axis=None))
        return cls(span, top, np.mean(pixels >= top - _SATURATED * span, axis=0) > 0.5)

    def compare(self, pixels: Pixels, background: Pixels) -> tuple[Pixels, Pixels]:
        """The residuals and the background, over the range. A missing pixel has its neighbours'."""
        top = np.fmax.reduce(pixels, axis=(1, 2, 3), keepdims=True, initial=self.top)
        background = np.minimum(background, top)
        if self.saturated.any():
            # Such a pixel is brighter than it seems, and need not follow when the exposure falls.
            background = np.where(self.saturated & (pixels > background), pixels, background)
        residuals = ((pixels - background) / self.span).astype("f4", copy=False)
        if (missing := np.isnan(residuals)).any():
            residuals[missing] = 0
            nearby = window_sum(residuals, 1) / window_sum((~missing).astype("f4"), 1).clip(1)
            residuals[missing] = nearby[missing]
        return residuals, (background / self.span).astype("f4", copy=False)
