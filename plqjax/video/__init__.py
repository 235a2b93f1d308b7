"""Separating a still camera's clip into its background and what moves in front of it."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Shaped

from ..core.arrays import is_count
from ..lowrank.result import Decomposition
from ..penalties import Huber, Penalty
from .frames import Frames, open_clip
from .gaussians import Mask
from .pipeline import FEWEST_FRAMES, separated

__all__ = ["Separation", "separate"]

_HUBER = Huber()


class Separation(eqx.Module):
    """What `separate` returns. The arrays are NumPy's; a long clip's map temporary files.

    Attributes:
        background: Shape (t, h, w), in grey and in the clip's own units.
        foreground: The clip in grey, less `background`.
        mask: True where something moves. Shadows that can be told from objects are left out.
        fit: The robust PCA of the grey pixels × frames matrix. If only some frames were fitted, it
            is that fit's projection of them all.
    """

    background: Frames
    foreground: Frames
    mask: Mask
    fit: Decomposition

    @property
    def colour_background(self) -> Shaped[np.ndarray, "t h w 3"] | None:
        """Shape (t, h, w, 3), in the clip's dtype, or None for a clip with no colour channels.

        It is built when it is first read. Pickles and copies keep it. It is no leaf of the pytree,
        so that stored leaf files still fit, and is None after `jax.tree.map`.
        """
        if callable(build := vars(self).get("_colours")):
            object.__setattr__(self, "_colours", build())
        return vars(self).get("_colours")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_colours": self.colour_background}


def separate(
    frames: Any,
    *,
    rank: int | None = None,
    penalty: Penalty = _HUBER,
    clean: bool = True,
    fit_frames: int | None = None,
    progress: bool = False,
) -> Separation:
    """Find the background of a clip, and mask what moves.

    Args:
        frames: An array (t, h, w), with grey or RGB and perhaps alpha last if it has channels; or
            the path of a folder of images or of a video file. NaN marks a missing pixel.
        rank: How many images the background of each channel is mixed from. By default one, and
            more only if most of the picture changes in a way that its brightness does not explain.
        penalty: That of the robust PCA.
        clean: Judge each pixel with its neighbours, which removes specks, pinholes and shadows.
            Otherwise each is judged by itself.
        fit_frames: The most frames to fit, spread over the clip. The rest are projected on that
            fit. By default as many as hold 17 million pixels, and at least 32.
        progress: Show progress bars.
    """
    if fit_frames is not None and not (is_count(fit_frames) and fit_frames >= FEWEST_FRAMES):
        raise ValueError(
            f"`fit_frames` must be a whole number from {FEWEST_FRAMES} up, not {fit_frames!r}."
        )
    clip = open_clip(frames)
    if clip.shape[0] < FEWEST_FRAMES:
        raise ValueError(
            f"It takes {FEWEST_FRAMES} frames or more to tell a background, and there are "
            f"{clip.shape[0]}."
        )
    background, foreground, mask, fit, colours = separated(
        clip, rank, penalty, clean, fit_frames, progress
    )
    result = Separation(background, foreground, mask, fit)
    object.__setattr__(result, "_colours", colours)
    return result
