"""The columns of `s(x)`: a natural cubic spline, as a line and some curves with one prior.

The knots are at quantiles of the distinct values, and the roughness is the integral of the squared
second derivative, as in mgcv's `bs="cr"`. In Demmler and Reinsch's basis the columns are orthogonal
at the data, and the roughness is the sum of the squared coefficients of all but the line.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_triangular

from ..core.precision import ByRowOnHost
from ..storage import stored

KNOTS, FEWEST_KNOTS = 20, 3


@stored("Spline")
class Spline(NamedTuple):
    knots: Float[np.ndarray, " k"]
    values: Float[np.ndarray, "k k-1"]  # of each column there. Each has a mean of 0 at the data

    @classmethod
    def of(cls, x: ByRowOnHost, count: int) -> "Spline":
        knots = np.quantile(np.unique(x), np.linspace(0, 1, count))
        cardinal = cls(knots, np.eye(count))
        columns, gaps = cardinal.at(x), np.diff(cardinal._scaled(knots))
        # The second derivative is a broken line, and these are the integrals of its hats' products.
        hats = np.diag(gaps[:-1] + gaps[1:]) / 3 + np.diag(gaps[1:-1], -1) / 6
        rises = np.diff(np.diff(np.eye(count), axis=0) / gaps[:, None], axis=0)
        roughness = solve_triangular(np.linalg.cholesky(hats), rises, lower=True)
        line = (knots - x.mean()) / x.std()
        straight, curves = np.column_stack([np.ones(count), line]), np.linalg.pinv(roughness)
        curves -= straight @ ((columns @ straight).T @ (columns @ curves)) / len(x)
        _, sizes, axes = np.linalg.svd(np.linalg.qr(columns @ curves, mode="r"))
        curves = curves @ axes.T * np.sqrt(len(x)) / np.median(sizes)
        return cls(knots, np.column_stack([line, curves]))

    def at(self, x: ByRowOnHost) -> Float[np.ndarray, "m columns"]:
        """Beyond the knots, each goes on in a straight line."""
        spline, u = (
            CubicSpline(self._scaled(self.knots), self.values, bc_type="natural"),
            self._scaled(x),
        )
        inside = np.clip(u, 0, 1)
        return spline(inside) + (u - inside)[:, None] * spline(inside, 1)

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        return (x - self.knots[0]) / np.ptp(self.knots)
