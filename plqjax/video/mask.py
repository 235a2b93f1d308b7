"""The mask of what moves, given a clip's frames and their background."""

from typing import NamedTuple

import numpy as np

from . import regions, shadows
from .filters import batches
from .frames import Pixels
from .gaussians import Mask
from .learning import learn
from .noise import Distances, PixelNoise
from .sensor import Sensor

_INFLATION = 1.75  # part of a region must stand out even if the noise is this much wider
_SHADOW = -3.0  # the log odds of an object, at a pixel that seems relit


class Detector(NamedTuple):
    sensor: Sensor
    noise: PixelNoise

    @classmethod
    def trained(cls, sensor: Sensor, pixels: Pixels, background: Pixels) -> "Detector":
        seen = ~np.isnan(pixels[:, 0])
        return cls(sensor, learn(*sensor.compare(pixels, background), seen))

    def mask(self, pixels: Pixels, background: Pixels, clean: bool) -> Mask:
        found = np.empty(pixels[:, 0].shape, bool)
        for batch in batches(found.shape):
            residuals, scaled = self.sensor.compare(pixels[batch], background[batch])
            levelled = self.noise.levelled(residuals)
            if clean:
                found[batch] = _objects(self.noise.evidence(levelled, scaled), residuals, scaled)
            else:
                found[batch] = self.noise.outliers(levelled, scaled) & ~np.isnan(pixels[batch, 0])
        return found


def _objects(evidence: Distances, residuals: Pixels, background: Pixels) -> Mask:
    certain = regions.most_probable(evidence.log_odds(_INFLATION))
    if not certain.any():
        return certain
    log_odds = evidence.log_odds()
    mask = regions.containing(regions.most_probable(log_odds), certain)
    relit = shadows.relit(mask, residuals, background, evidence.noise.fine.own)
    if relit.any():
        log_odds = np.where(relit, _SHADOW, np.where(mask, log_odds, np.minimum(log_odds, 0)))
        mask = regions.most_probable(log_odds, start=mask & ~relit)
        mask = regions.containing(mask, certain & ~relit)
    return regions.without_fringe(mask, residuals, background)
