"""The rows of a fit on the host, in float64, with their weights and clusters."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..core.arrays import as_labels, is_missing

# A design is taken for a panel if it has this many dummies, or fewer that each have few rows. An
# ordinary regression with some binary columns has neither.
_MANY_UNITS, _FEWEST_UNITS, _FEW_PERIODS = 10, 4, 25
FOLLOWS = 1e-6  # a coefficient that follows a shift by less than this does so by rounding

# A residual at which the penalty changes: one for all rows, or one for each.
Place = float | np.ndarray


class Unavailable(Exception):
    """A figure would not be valid. The message says why."""


class Irregular(Unavailable):
    """The fit's own error is far from normal, though the data may suit another penalty."""


@dataclasses.dataclass(frozen=True)
class Sample:
    """The rows that have weight. Q = A @ basis has orthonormal columns under the weights.

    A row stands for `copies` independent observations, each of which counts `factor` times in the
    fit. A frequency weight is the first, and a sampling weight the second. Sampling weights are
    scaled to sum to Kish's effective number of rows, so their units are gone.
    """

    Q: Float[np.ndarray, "m n"]
    basis: Float[np.ndarray, "n n"]
    residual: Float[np.ndarray, " m"]
    copies: Float[np.ndarray, " m"]
    factor: Float[np.ndarray, " m"]
    clusters: Int[np.ndarray, " m"] | None  # numbered from 0
    resolution: float  # how near to a kink the solver leaves a residual that is on it
    given_weight: float  # the sum of the weights as the fit had them
    sampling: bool  # whether those weights are a survey's, so that their sum counts nothing
    positions: Int[np.ndarray, " m"]  # of the rows in the caller's data
    indicators: Bool[np.ndarray, " n"]  # the columns whose entries are 0 or of one size

    @functools.cached_property
    def weights(self) -> Float[np.ndarray, " m"]:
        return self.copies * self.factor

    @property
    def count(self) -> float:
        """The effective number of rows."""
        return float(self.weights.sum())

    @property
    def observations(self) -> float:
        return float(self.copies.sum())

    @property
    def groups(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def has_dummies(self) -> bool:
        """Whether the columns include the levels of several units, as a panel's do."""
        units = int(self.indicators.sum())
        return units >= min(_MANY_UNITS, max(_FEWEST_UNITS, self.observations / _FEW_PERIODS))

    @property
    def unequal(self) -> bool:
        """Whether some observations count for more than others."""
        return bool(np.any(self.factor != 1))

    @property
    def freedom(self) -> float:
        """The classical degrees of freedom."""
        return max(self.groups - 1 if self.groups else self.observations - self.Q.shape[1], 1)

    @property
    def unit_weight(self) -> Float[np.ndarray, " m"]:
        """The weight of one observation, which for a fraction of a copy is that fraction."""
        return np.minimum(self.copies, 1) * self.factor

    @functools.cached_property
    def leverage(self) -> Float[np.ndarray, " m"]:
        """That of one observation, in least squares."""
        return np.einsum("ij,ij->i", self.Q, self.Q) * self.unit_weight

    @functools.cached_property
    def constant(self) -> Float[np.ndarray, " n"]:
        """How far each coefficient moves if 1 is added to y: 1 for an intercept, 0 for a slope."""
        return self.basis @ (self.weights @ self.Q)

    @property
    def levels(self) -> Bool[np.ndarray, " n"]:
        """The coefficients that follow a shift of y, as an intercept or a unit's level does."""
        # Compared with the coefficient's own error, so that a column's units do not matter.
        return abs(self.constant) > FOLLOWS * np.linalg.norm(self.basis, axis=1)

    def gram(self, values: Float[np.ndarray, " m"]) -> Float[np.ndarray, "n n"]:
        return self.Q.T @ (self.Q * (self.weights * values)[:, None])

    def mean(self, values: Float[np.ndarray, " m"]) -> float:
        return float(self.weights @ values) / self.count

    def quantile(self, values: Float[np.ndarray, " m"], level: float) -> float:
        return float(np.quantile(values, level, weights=self.weights, method="inverted_cdf"))

    def on(self, kink: Place) -> Bool[np.ndarray, " m"]:
        return abs(self.residual - kink) <= self.resolution

    def totals(self, values: Float[np.ndarray, "m k"]) -> Float[np.ndarray, "groups k"]:
        """The sum over each cluster."""
        assert self.clusters is not None
        sums = [np.bincount(self.clusters, column) for column in values.T]
        return np.reshape(sums, (values.shape[1], self.clusters.max() + 1)).T

    def sum_of_squares(
        self, terms: Float[np.ndarray, "m k"], kept: Float[np.ndarray, "#sums #k"] | float = 1.0
    ) -> Float[np.ndarray, "k k"]:
        """An estimate of the covariance of Σ weight · terms, each square divided by `kept`."""
        if self.clusters is None:
            independent = terms * (np.sqrt(self.copies) * self.factor)[:, None]
        else:
            independent = self.totals(terms * self.weights[:, None])
        independent /= np.sqrt(kept)
        return independent.T @ independent


def cluster_numbers(clusters: Any, m: int) -> Int[np.ndarray, " m"]:
    """Labels of any kind as 0, 1, ..., in order of appearance."""
    labels = as_labels(clusters, "`clusters`")
    if labels.shape not in ((m,), (m, 1)):
        raise ValueError(
            f"`clusters` must have one label for each of the {m} rows of `A`, but has shape "
            f"{labels.shape}."
        )
    numbers: dict[Any, int] = {}
    for row, label in enumerate(labels.ravel()):
        if is_missing(label):
            raise ValueError(
                f"`clusters` has a missing label at row {row}. Drop or label that row."
            )
        numbers.setdefault(label, len(numbers))
    return np.array([numbers[label] for label in labels.ravel()])
