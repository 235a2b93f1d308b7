"""The plot of a smooth."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..plot.canvas import labelled_axes
from ..plot.points import draw_points
from .axis import Positions

if TYPE_CHECKING:
    from .result import Smooth

_GRID, _MOST_KNOTS = 400, 5000


def plot_smooth(fit: "Smooth", ax: Any) -> Any:
    knots, y, ax = jax.device_get(fit._knots), np.asarray(fit._y), labelled_axes(ax, "x", "y")
    at = np.arange(len(y)) if knots.positions is None else knots.positions * knots.spacing
    x, at = at if knots.of_row is None else at[knots.of_row], at[: knots.distinct]
    aside = False if fit._aside is None else np.asarray(fit._aside)
    draw_points(ax, fit._axis.labels(x), y, (np.asarray(fit._weights) > 0) | aside, aside)
    grid = np.union1d(at[:: -(-len(at) // _MOST_KNOTS)], np.linspace(at[0], at[-1], _GRID))
    grid = np.unique(np.round(grid)) if fit._axis.clock == "periods" else grid
    along, points = fit._axis.labels(grid), Positions(grid)
    ax.plot(along, fit.predict(points), color="C0", label="fit")
    band = np.asarray(fit.interval(points)).T
    ax.fill_between(along, *band, color="C0", alpha=0.35, lw=0, zorder=2, label="95% confidence")
    ax.legend(fontsize="small")
    return ax
