"""From evidence at single pixels to regions. Each frame is treated by itself."""

import numpy as np
from jaxtyping import Int
from scipy import ndimage

from .filters import dilated, eroded, window_mean, window_sum
from .frames import Frames, Pixels
from .gaussians import Mask, channel_dot

# The log odds that each neighbour within a radius adds for its own label. A certain pixel has 7,
# which outweighs their -4 at the corner of an object, but not their -12 about a speck.
_COUPLING, _RADIUS = 0.5, 2
_SWEEPS = 4
_FRINGE, _CONTRAST_RADIUS = 3, 4  # in pixels: the widest blur, and a window that reaches past it
_SIDES = np.pad(ndimage.generate_binary_structure(2, 1)[None], ((1, 1), (0, 0), (0, 0)))


def most_probable(log_odds: Frames, start: Mask | None = None) -> Mask:
    """The labels under an Ising prior, by mean-field iteration."""
    spins = np.tanh(window_mean(log_odds, 1) / 2) if start is None else 2 * start.astype("f4") - 1
    for _ in range(_SWEEPS):
        spins = np.tanh((log_odds + _COUPLING * (window_sum(spins, _RADIUS) - spins)) / 2)
    return spins > 0


def labelled(mask: Mask) -> tuple[Int[np.ndarray, "t h w"], int]:
    """Its connected regions, numbered from 1, and their count."""
    return ndimage.label(mask, _SIDES)


def containing(mask: Mask, seeds: Mask) -> Mask:
    """Those of its regions that hold a seed."""
    labels, count = labelled(mask)
    kept = np.zeros(count + 1, bool)
    kept[labels[seeds & mask]] = True
    return kept[labels]


def without_fringe(mask: Mask, residuals: Pixels, background: Pixels) -> Mask:
    """Cut back to the pixels that are half way to the object's colour: blur spreads an edge."""
    contrast = channel_dot(residuals, residuals)
    # Weighting by the contrast keeps the fringe out of the object's colour.
    weights = (np.sqrt(contrast) * mask)[:, None]
    total = window_sum(weights, _CONTRAST_RADIUS)
    way = window_sum(weights * (background + residuals), _CONTRAST_RADIUS) - total * background
    strong, cut = 2**2 * contrast * total[:, 0] ** 2 >= channel_dot(way, way), mask
    for _ in range(_FRINGE):
        cut = cut & (strong | eroded(cut))
    return mask & eroded(dilated(cut))  # mends the notches that an object's own pattern leaves
