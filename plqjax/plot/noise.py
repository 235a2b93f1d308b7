"""A penalty, its density, and residuals beside that."""

import re
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import as_numeric, require_finite
from ..penalties import Penalty, ops
from ..penalties.density import has_density
from .canvas import labelled_axes

_MOST_POINTS = 2000


def penalty(p: Penalty, *, span: tuple[float, float] | None = None, ax: Axes | None = None) -> Axes:
    """The penalty against the residual, with a dot where its formula changes.

    Args:
        p: a penalty with its shape given, such as `sol.penalty`.
        span: the least and the greatest residual to show. None picks them.
        ax: the axes to draw on, or None for a new figure.
    """
    with jax.enable_x64(True):
        ready = ops.ready(_one(p), np.float64)
        points = np.array([point * ready.scale for point in ready.breakpoints()])
        if span is None and has_density(ready):
            span = _bulk(p)
        elif span is None:
            span = points.min(initial=0) - 3 * ready.scale, points.max(initial=0) + 3 * ready.scale
        points = points[(span[0] <= points) & (points <= span[1])]
        r = np.union1d(_abscissae(ready, span), points)
        values = np.asarray(p(r))
    ax = labelled_axes(ax, "residual", "penalty")
    ax.plot(r, values, marker="o", ms=4, markevery=list(np.searchsorted(r, points)), label=_name(p))
    return ax


def density(p: Penalty, *, span: tuple[float, float] | None = None, ax: Axes | None = None) -> Axes:
    """The density proportional to exp(−penalty).

    Args:
        p: a penalty with its shape given, such as `sol.penalty`.
        span: the least and the greatest residual to show. None picks them.
        ax: the axes to draw on, or None for a new figure.
    """
    r = _abscissae(_one(p), _bulk(p) if span is None else span)
    ax = labelled_axes(ax, "residual", "density")
    ax.plot(r, np.exp(_in_float64(_one(p).log_prob, r)), label=_name(p))
    return ax


def residuals(r: Any, p: Penalty, *, ax: Axes | None = None) -> Axes:
    """A histogram of residuals under a penalty's density. The legend counts those out of view.

    Args:
        r: the residuals, y − A @ coef.
        p: the fitted penalty.
        ax: the axes to draw on, or None for a new figure.
    """
    r = _sorted(r)
    low, high = _fenced(*np.quantile(r, [0, 0.25, 0.75, 1]))
    counts, edges = np.histogram(r, int(np.clip(2 * np.sqrt(len(r)), 10, 80)), (low, high))
    hidden = len(r) - counts.sum()
    label = f"residuals ({hidden} out of view)" if hidden else "residuals"
    ax = labelled_axes(ax, "residual", "density")
    ax.stairs(counts / len(r) / np.diff(edges), edges, fill=True, color="0.8", label=label)
    density(p, span=(edges[0], edges[-1]), ax=ax)
    ax.margins(y=0.25)
    ax.legend(fontsize="small", frameon=False, loc="upper left")
    return ax


def qq(r: Any, p: Penalty, *, ax: Axes | None = None) -> Axes:
    """A Q–Q plot of residuals against a penalty's density. They follow the line if it fits.

    Args:
        r: the residuals, y − A @ coef.
        p: the fitted penalty.
        ax: the axes to draw on, or None for a new figure.
    """
    r = _sorted(r)
    ranks = np.arange(len(r))
    if len(r) > _MOST_POINTS:
        # Thinning evenly in log-odds keeps every point of the tails.
        odds = np.geomspace(0.5 / len(r), 2 * len(r), _MOST_POINTS)
        ranks = np.unique((len(r) * odds / (1 + odds)).astype(int))
    expected = _in_float64(_one(p).icdf, (ranks + 0.5) / len(r))
    ax = labelled_axes(ax, "quantile of the density", "residual")
    ax.plot(expected, r[ranks], ".", ms=4, label=_name(p))
    ax.axline((expected[0], expected[0]), slope=1, color="0.4", lw=0.8)
    return ax


def _one(p: Any) -> Penalty:
    if not isinstance(p, Penalty):
        raise ValueError(f"`p` must be a penalty, such as sol.penalty, not {type(p).__name__}.")
    if ops.array_parameters(p):
        raise ValueError(
            "`p` is a batch, or varies by row. Pick one penalty with "
            "jax.tree.map(lambda x: x[i] if x.ndim else x, p)."
        )
    return p


def _in_float64(function: Any, x: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(function(np.asarray(x, np.float64)))


def _bulk(p: Penalty) -> tuple[float, float]:
    """Most of the mass; of heavy tails, only as much as leaves the peak visible."""
    low, high = _fenced(*_in_float64(p.icdf, np.array([0.01, 0.25, 0.75, 0.99])))
    return low - (high - low) / 10, high + (high - low) / 10


def _fenced(low: float, first: float, third: float, high: float) -> tuple[float, float]:
    """A range, cut to four interquartile ranges beyond the quartiles."""
    reach = 4 * (third - first) if third > first else np.inf
    return max(low, first - reach), min(high, third + reach)


def _abscissae(p: Penalty, span: tuple[float, float]) -> np.ndarray:
    """Evenly spaced points, and more that close in on the minimum and on each breakpoint."""
    with jax.enable_x64(True):
        ready = ops.ready(p, np.float64)
        knots = np.asarray(ops.knots(ready) * ready.scale)
    steps = (span[1] - span[0]) * np.geomspace(1e-9, 0.02, 120)
    r = np.append(np.linspace(*span, 600), np.add.outer(knots, np.r_[-steps, 0, steps]))
    return np.unique(r[(min(span) <= r) & (r <= max(span))])


def _name(p: Penalty) -> str:
    return re.sub(r"\d+\.\d+(e[-+]\d+)?", lambda number: f"{float(number[0]):.3g}", repr(p))


def _sorted(r: Any) -> np.ndarray:
    r = np.asarray(as_numeric(r, "`r`"), np.float64).ravel()
    require_finite(r, "`r`")
    if not r.size:
        raise ValueError("`r` holds no residuals.")
    return np.sort(r)
