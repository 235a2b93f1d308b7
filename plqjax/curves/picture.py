"""The plot of a curve."""

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np

from ..plot.canvas import labelled_axes
from ..plot.points import draw_points

if TYPE_CHECKING:
    from .result import Curve

_GRID = 300


def plot_curve(curve: "Curve", ax: Any) -> Any:
    y, fitted = np.ravel(curve._y), np.ravel(curve._fitted)
    x = fitted if curve._x is None else np.ravel(curve._x).astype(float)
    ax = labelled_axes(ax, "fitted value" if curve._x is None else "x", "y")
    seen = np.isfinite(x) & np.isfinite(y)
    if curve._x is None:
        ax.axline((x[seen][0],) * 2, slope=1, color="C0", label="fit")
    else:
        _draw_curve(curve, ax, np.unique(x[seen]))
    draw_points(ax, x, y, seen, False if curve.set_aside is None else np.ravel(curve.set_aside))
    ax.legend(fontsize="small")
    return ax


def _draw_curve(curve: "Curve", ax: Any, x: np.ndarray) -> None:
    """`x` is sorted. The axis is logarithmic if that spaces it more evenly, as for dilutions."""
    gaps = lambda x: np.max(np.diff(x), initial=0) / (np.ptp(x) or 1)
    positive, grid = x[x > 0], np.linspace(x[0], x[-1], _GRID)
    if x[0] >= 0 and len(positive) > 2 and 2 * gaps(np.log(positive)) < gaps(x):
        grid = np.union1d(np.geomspace(positive[0], x[-1], _GRID), np.linspace(x[0], positive[0]))
        ax.set_xscale("log") if x[0] else ax.set_xscale("symlog", linthresh=positive[0])
    at: Any = grid
    try:
        fitted = curve.predict(grid)
    except (TypeError, ValueError, IndexError):
        fitted = None
    if np.shape(fitted) != grid.shape:  # `f` takes only the data's shape
        fitted, at = curve.predict(curve._x), curve._x
    order = np.argsort(np.ravel(at))
    along = np.ravel(at)[order]
    ax.plot(along, np.ravel(fitted)[order], color="C0", label="fit")
    bands = {"confidence": 0.35}
    if curve.converged and not curve._has_sigma and curve._solution.varying is None:
        bands["prediction"] = 0.12
    for kind, alpha in bands.items():
        with contextlib.suppress(ValueError):  # the notes say why there is none
            limits = np.reshape(curve.interval(at, kind=kind), (-1, 2))[order]  # type: ignore[arg-type]
            ax.fill_between(along, *limits.T, color="C0", alpha=alpha, lw=0, label=f"95% {kind}")
