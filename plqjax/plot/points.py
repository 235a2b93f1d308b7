"""The data under a fitted curve."""

import numpy as np
from matplotlib.axes import Axes

_MOST_POINTS = 5000  # of each kind


def draw_points(ax: Axes, x: np.ndarray, y: np.ndarray, seen: np.ndarray, aside: object) -> None:
    """Those that were `seen`, with a cross for any that were set `aside`."""
    aside = seen & aside  # type: ignore[operator]
    some = lambda rows: np.random.default_rng(0).permutation(np.flatnonzero(rows))[:_MOST_POINTS]
    kept = some(seen & ~aside)
    size = np.clip(50 / np.sqrt(len(kept) + 1), 2, 5)
    ax.plot(x[kept], y[kept], ".", color="0.2", ms=size, label="data")
    if len(outliers := some(aside)):
        ax.plot(x[outliers], y[outliers], "x", color="C3", label="set aside")
