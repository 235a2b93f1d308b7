"""The mask of what moves, given a clip's frames and their background."""

from typing import NamedTuple

import numpy as np

from . import regions, shadows
from .background import Levels
from .filters import batches
from .frames import Pixels
from .gaussians import Mask
from .noise import Noise, Sensor, learn

_INFLATION = 1.5  # part of a region must stand out even if the noise is this much wider
_SHADOW = -3.0  # the log odds of an object, at a pixel that seems relit


class Detector(NamedTuple):
    sensor: Sensor
    noise: Noise

    @classmethod
    def trained(cls, pixels: Pixels, background: Pixels, levels: Levels) -> "Detector":
        sensor = Sensor.of(pixels, levels)
        residuals, scaled = sensor.compare(pixels, background)
        seen, least = ~np.isnan(pixels[:, 0]), levels.least_noise / levels.span
        return cls(sensor, learn(residuals, scaled.mean(axis=0), seen, least))

    def mask(self, pixels: Pixels, background: Pixels, clean: bool) -> Mask:
        found = np.empty(pixels[:, 0].shape, bool)
        for batch in batches(found.shape):
            residuals, scaled = self.sensor.compare(pixels[batch], background[batch])
            found[batch] = (
                self._objects(residuals, scaled) if clean else self.noise.outliers(residuals)
            )
        return found

    def _objects(self, residuals: Pixels, background: Pixels) -> Mask:
        evidence = self.noise.evidence(self.noise.levelled(residuals))
        certain = regions.most_probable(evidence.log_odds(_INFLATION))
        if not certain.any():
            return certain
        log_odds = evidence.log_odds()
        mask = regions.containing(regions.most_probable(log_odds), certain)
        relit = shadows.relit(mask, residuals, background, self.noise.fine.own)
        if relit.any():
            log_odds = np.where(relit, _SHADOW, np.where(mask, log_odds, np.minimum(log_odds, 0)))
            mask = regions.most_probable(log_odds, start=mask & ~relit)
            mask = regions.containing(mask, certain & ~relit)
        return regions.without_fringe(mask, residuals)
