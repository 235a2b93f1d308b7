"""Matplotlib views of penalties, fits and videos.

Each function draws on `ax`, or on a new figure if that is None, and returns the axes.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        'plqjax.plot needs matplotlib. In a clone of plqjax, run: pip install ".[all]"'
    ) from error

from .clips import frames
from .noise import density, penalty, qq, residuals
from .paths import cross_validation, path
from .solves import history, value_surface

__all__ = [
    "cross_validation",
    "density",
    "frames",
    "history",
    "path",
    "penalty",
    "qq",
    "residuals",
    "value_surface",
]
