"""Separating a still camera's clip into its background and what moves in front of it."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from ..core.arrays import require
from ..lowrank import rpca
from ..lowrank.result import Decomposition
from ..penalties import Huber, Penalty
from .frames import Frames, read_frames

__all__ = ["Separation", "separate"]

Mask = Bool[np.ndarray, "t h w"]

_HUBER = Huber()
_WITHIN_A_FRAME = np.pad(np.ones((1, 3, 3), bool), ((1, 1), (0, 0), (0, 0)))
_MOST_COMPONENTS = 5


class Separation(eqx.Module):
    """`background + foreground` is the clip in grey, in its own units.

    `mask` is True where something moves. `fit` is the robust PCA of the pixels × frames matrix.
    """

    background: Frames
    foreground: Frames
    mask: Mask
    fit: Decomposition


def separate(
    frames: Any,
    *,
    rank: int | None = None,
    penalty: Penalty = _HUBER,
    clean: bool = True,
    progress: bool = False,
) -> Separation:
    """Find the background of a clip, and mask what moves.

    - `frames`: an array (t, h, w), with colour channels last if it has any; or the path of a
      folder of images or of a video file. Colour is turned to grey, and NaN marks a missing pixel.
    - `rank`: how many images the background is mixed from. By default one, and more only if most
      of the picture changes in a way that one image's brightness does not explain.
    - `clean`: let neighbouring pixels vote on the mask, which removes specks and fills pinholes.
    - `progress`: show a progress bar.
    """
    clip = read_frames(frames)
    if len(clip) < 3:
        raise ValueError(
            f"It takes 3 frames or more to tell a background, and there are {len(clip)}."
        )
    if np.isinf(clip).any():
        index = int(np.argmax(np.isinf(clip).any(axis=(1, 2))))
        complaint = f"Frame {index} has an infinite value: {{}}. Use NaN for a missing pixel."
        require(~np.isinf(clip[index]), clip[index], complaint)

    Y = clip.reshape(len(clip), -1).T
    fit = rpca(Y, 1 if rank is None else rank, penalty, progress=progress)
    least = _least_noise(clip)
    if rank is None and (more := _missed_components(np.asarray(fit.sparse), least)):
        fit = rpca(Y, 1 + more, penalty, progress=progress)
    background, foreground = (np.array(M).T.reshape(clip.shape) for M in (fit.low_rank, fit.sparse))
    return Separation(background, foreground, _mask(foreground, least, clean), fit)


def _least_noise(clip: Frames) -> float:
    """Half a grey level of an 8-bit picture with this contrast, for scenes with no noise."""
    low, high = np.nanquantile(clip.ravel()[:: 1 + 2 * (clip.size // 2_000_000)], [0.001, 0.999])
    return max(float(high - low) / 510, 1e-5 * float(max(-low, high)))


def _missed_components(residual: Float[np.ndarray, "pixels t"], least: float) -> int:
    """How many more components each cut the median residual by a fifth.

    The ghost of a moving object covers too little of the clip to move the median. A change in the
    lighting does.
    """
    pick = lambda count, most: np.random.default_rng(0).permutation(count)[:most]
    sample = residual[np.ix_(pick(len(residual), 3000), pick(residual.shape[1], 300))]
    seen = ~np.isnan(sample)
    if not seen.any() or (level := np.median(abs(sample[seen]))) <= least:
        return 0
    sample = np.where(seen, sample / level, 0)
    rest, level, least = np.clip(sample, -4, 4), 1.0, least / level
    U, values, V = np.linalg.svd(rest, full_matrices=False)
    # With few frames or pixels, any component takes a large share of pure noise.
    most = min(_MOST_COMPONENTS - 1, min(sample.shape) // 8)
    for k in range(most):
        rest = rest - values[k] * np.outer(U[:, k], V[k])
        before, level = level, np.median(abs(rest[seen]))
        if level > 0.8 * before or before <= least:
            return k
    return most


def _noise(size: Frames, least: float) -> Float[np.ndarray, "h w"]:
    """The standard deviation of the background at each pixel, from the residuals' sizes."""
    # A low quantile over time still sees the background at a pixel that is covered half the time.
    seen = np.sum(~np.isnan(size), axis=0)
    low = np.take_along_axis(np.sort(size, axis=0), (0.3 * seen).astype(int)[None], axis=0)[0]
    low = np.where(seen > 0, low, np.median(low[seen > 0]))
    local = ndimage.uniform_filter(low / 0.385, 5)  # 30% of |N(0, 1)| lies below 0.385
    # The noisiest tenth of the picture is more likely to be busy than noisy.
    return np.maximum(np.clip(local, *np.quantile(local, [0.5, 0.9])), least)


def _majority(mask: Mask, side: int) -> Mask:
    return ndimage.uniform_filter(mask.astype(np.float32), (1, side, side)) > 0.5


def _mask(foreground: Frames, least: float, clean: bool) -> Mask:
    size = abs(foreground)
    noise = _noise(size, least)
    beyond = lambda deviations: size > deviations * noise[None]
    if not clean:
        return beyond(4)
    # A region counts if part of it is certain, and then reaches as far as the evidence is fair.
    strong = beyond(6)
    core = _majority(strong, 3)
    # Votes round off corners and erase small objects, so certain pixels beside the core stay.
    edges = strong & ndimage.binary_dilation(core, _WITHIN_A_FRAME)
    regions, count = ndimage.label(_majority(beyond(3), 5) | edges, _WITHIN_A_FRAME)
    keep = np.zeros(count + 1, bool)
    keep[regions[core | _majority(beyond(4), 7)]] = True
    keep[0] = False
    return keep[regions]
