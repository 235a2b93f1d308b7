"""The frames of a separated video."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .canvas import labelled_axes


def frames(separation: Any, index: int | list[int] = 0, *, ax: Axes | None = None) -> Axes:
    """Frames of a clip, a row each, beside their background, foreground and mask.

    Args:
        separation: The result of `plqjax.video.separate`.
        index: Which frames.
        ax: The axes to draw on, or None for new ones.
    """
    rows = np.atleast_1d(index)
    count, _, width = separation.mask.shape
    if rows.dtype.kind not in "iu" or not np.all((-count <= rows) & (rows < count)):
        raise ValueError(f"`index` must pick among the {count} frames, but is {index!r}.")
    background, foreground = separation.background[rows], separation.foreground[rows]
    frame = background + foreground
    low, high = np.nanmin(frame), np.nanmax(frame)
    grey = lambda image: image / (high - low or 1)
    panels = [
        grey(frame - low),
        grey(background - low),
        grey(abs(foreground)),
        separation.mask[rows],
    ]
    gap = max(width // 40, 1)
    spaced = lambda panel: np.pad(1.0 * panel, ((0, 0), (0, gap), (0, gap)), constant_values=np.nan)
    tiles = np.concatenate([spaced(panel) for panel in panels], axis=2)
    ax = labelled_axes(ax, "", "frame")
    ax.imshow(np.concatenate(tiles)[:-gap, :-gap], cmap="gray", vmin=0, vmax=1)
    names = ["frame", "background", "|foreground|", "mask"]
    ax.set_xticks((np.arange(4) + 0.5) * (width + gap), names)
    ax.set_yticks((np.arange(len(rows)) + 0.5) * tiles.shape[1], [str(row) for row in rows])
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    ax.spines[:].set_visible(False)
    return ax
