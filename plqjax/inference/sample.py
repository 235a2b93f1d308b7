"""The rows of a fit on the host, in float64, and estimates of their density at a kink."""

import dataclasses
import warnings
from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..arrays import as_numeric
from ..fitting import fit
from ..penalties import Quantile
from ..status import ConvergenceWarning

_TIED = "too many residuals are tied for their density to be estimated"


class Unavailable(Exception):
    """A figure would not be valid. The message says why."""


@dataclasses.dataclass(frozen=True)
class Sample:
    """The rows that have weight. Q = A @ basis has orthonormal columns under the weights."""

    Q: Float[np.ndarray, "m n"]
    basis: Float[np.ndarray, "n n"]
    residual: Float[np.ndarray, " m"]
    weights: Float[np.ndarray, " m"]
    clusters: Int[np.ndarray, " m"] | None  # numbered from 0
    resolution: float  # how near to a kink the solver leaves a residual that is on it

    @property
    def count(self) -> float:
        return float(self.weights.sum())

    def gram(self, values: Float[np.ndarray, " m"]) -> Float[np.ndarray, "n n"]:
        return self.Q.T @ (self.Q * (self.weights * values)[:, None])

    def half_width(self, kink: float) -> float:
        """Half of the window in which to count residuals, to estimate their density at `kink`."""
        side = np.sign(np.where(self.on(kink), 0, kink - self.residual))
        level = (1 + self.weights @ side / self.count) / 2
        reach = self._bandwidth(level, kink)
        ends = np.quantile(
            self.residual,
            [level - reach, level + reach],
            weights=self.weights,
            method="inverted_cdf",
        )
        if ends[1] - ends[0] <= 2 * self.resolution:
            raise Unavailable(_TIED)
        return float(ends[1] - ends[0]) / 2

    def on(self, kink: float) -> np.ndarray:
        return abs(self.residual - kink) <= self.resolution

    def density(self, kink: float) -> Float[np.ndarray, " m"]:
        """Powell's estimate: each row's share in the density at `kink`."""
        width = self.half_width(kink)
        inside = abs(self.residual - kink) <= width
        # The fit itself put up to n rows on the kink, which says nothing about the density.
        placed = min(self.weights @ self.on(kink), self.Q.shape[1])
        return inside / (2 * width) * self.unplaced(inside, placed)

    def unplaced(self, inside: np.ndarray, placed: float) -> float:
        """The share of the rows `inside` a window that the fit did not put there."""
        if self.weights @ inside <= 2 * placed:
            raise Unavailable("too few rows lie near the fit for their density to be estimated")
        return 1 - placed / (self.weights @ inside)

    def density_at_quantile(self, tau: float) -> Float[np.ndarray, " m"]:
        """Hendricks and Koenker's estimate, from the distance between two nearby quantile fits."""
        reach = self._bandwidth(tau, 0.0)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            low, high = (
                fit(self.Q, self.residual, Quantile(level), weights=self.weights)
                for level in (tau - reach, tau + reach)
            )
        gap = self.Q @ (np.asarray(high.coef) - np.asarray(low.coef))
        usual = np.quantile(gap, 0.5, weights=self.weights, method="inverted_cdf")
        if not (low.converged and high.converged and usual > self.resolution):
            raise Unavailable(_TIED)
        # Where the two fits all but cross, one row would otherwise seem to carry all information.
        return np.where(gap > self.resolution, 2 * reach / np.maximum(gap, usual / 10), 0)

    def _bandwidth(self, level: float, kink: float) -> float:
        """Hall and Sheather's rule for 95% intervals, in probability."""
        tail = min(level, 1 - level)
        if tail * self.count < max(5, self.Q.shape[1]):
            raise Unavailable(
                f"too few rows (about {tail * self.count:.0f}) lie beyond the fit on one side"
            )
        normal = NormalDist()
        z = normal.inv_cdf(level)
        curvature = 1.5 * normal.pdf(z) ** 2 / (2 * z**2 + 1)
        reach = (normal.inv_cdf(0.975) ** 2 * curvature / self.count) ** (1 / 3)
        while reach >= tail:
            reach /= 2
        on = self.on(kink)
        if on.sum() > self.Q.shape[1] and self.weights @ on > self.Q.shape[1] + reach * self.count:
            raise Unavailable(_TIED)
        return reach

    def unsupported(self) -> np.ndarray:
        """Which coefficients rest on one row or cluster, whose residual cannot show its noise."""
        leverage = np.sum(self.Q**2, axis=1)
        if self.clusters is None:
            lone = (leverage * np.minimum(self.weights, 1) > 0.99)[:, None]
            directions = (self.Q * np.sqrt(self.weights)[:, None])[lone[:, 0]]
        else:
            directions = np.zeros((0, self.Q.shape[1]))
            for group in np.flatnonzero(np.bincount(self.clusters, self.weights * leverage) > 0.99):
                values, vectors = np.linalg.eigh(self.gram(self.clusters == group))
                directions = np.concatenate([directions, vectors.T[values > 0.99]])
        share = np.sum((self.basis @ directions.T) ** 2, axis=1) / np.sum(self.basis**2, axis=1)
        return share > 0.05


def cluster_numbers(clusters: Any, m: int) -> Int[np.ndarray, " m"]:
    """Labels of any kind as 0, 1, ..., in order of appearance."""
    labels = np.asarray(clusters, object)
    if labels.shape not in ((m,), (m, 1)):
        raise ValueError(
            f"`clusters` must have one label for each of the {m} rows of `A`, but has shape "
            f"{labels.shape}."
        )
    numbers: dict[Any, int] = {}
    for row, label in enumerate(labels.ravel()):
        if label not in numbers and _is_missing(label):
            raise ValueError(
                f"`clusters` has a missing label at row {row}. Drop or label that row."
            )
        numbers.setdefault(label, len(numbers))
    return np.array([numbers[label] for label in labels.ravel()])


def _is_missing(label: Any) -> bool:
    try:
        return bool(np.isnan(as_numeric(np.array(label, object), "`clusters`")))
    except ValueError:
        return False  # text or a date
