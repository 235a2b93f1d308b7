"""The axes that a plot draws on."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes


def labelled_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax
