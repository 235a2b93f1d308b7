"""The rows of a fit, with their weights and clusters.

Arrays here are NumPy's, in float64, or under a trace JAX's. Rows that are left out have weight 0.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from ..core.arrays import as_labels, is_missing
from ..core.tracing import is_traced, namespace

Values = Any  # an array of either kind


@dataclasses.dataclass(frozen=True)
class Sample:
    """Q = A @ basis has orthonormal columns under the weights. A is the fitted values' Jacobian.

    A row stands for `copies` independent observations, each of which counts `factor` times in the
    fit. A frequency weight is the first, and a sampling weight the second. Sampling weights are
    scaled to sum to Kish's effective number of rows, so their units are gone.
    """

    Q: Values
    basis: Values
    residual: Values
    copies: Values
    factor: Values
    clusters: Int[np.ndarray, " m"] | None  # numbered from 0
    resolution: Values  # how near to a kink the solver leaves a residual that is on it

    @property
    def xp(self) -> Any:
        return namespace((self.Q, self.residual))

    @functools.cached_property
    def weights(self) -> Values:
        return self.copies * self.factor

    @functools.cached_property
    def count(self) -> Values:
        """The effective number of rows."""
        return self.weights.sum()

    @functools.cached_property
    def observations(self) -> Values:
        return self.copies.sum()

    @functools.cached_property
    def units(self) -> Values:
        """The number of independent observations or clusters."""
        return self.observations if self.clusters is None else (self.totals(self.copies) > 0).sum()

    @property
    def freedom(self) -> Values:
        """The classical degrees of freedom."""
        return self.xp.maximum(self.units - (self.Q.shape[1] if self.clusters is None else 1.0), 1)

    @property
    def unequal(self) -> Values:
        """Whether some observations count for more than others."""
        return self.factor.max() > 1 + 1e-4

    @functools.cached_property
    def unit_weight(self) -> Values:
        """The weight of one observation, which for a fraction of a copy is that fraction."""
        return self.xp.minimum(self.copies, 1) * self.factor

    @functools.cached_property
    def leverage(self) -> Values:
        """That of one observation, in least squares."""
        return self.xp.einsum("ij,ij->i", self.Q, self.Q) * self.unit_weight

    def gram(self, values: Values) -> Values:
        return self.Q.T @ (self.Q * (self.weights * values)[:, None])

    def mean(self, values: Values) -> Values:
        return self.weights @ values / self.count

    def totals(self, values: Values) -> Values:
        """The sum over each cluster."""
        assert self.clusters is not None
        groups, m = self.clusters.max() + 1, len(values)
        if is_traced(values):
            return jax.ops.segment_sum(values, self.clusters, groups)
        from scipy.sparse import csc_array

        return csc_array((np.ones(m), self.clusters, np.arange(m + 1)), (groups, m)) @ values


def may_hold(flag: Values) -> bool:
    """False if `flag` is known to be, so that work can be skipped."""
    return is_traced(flag) or bool(np.any(flag))


def ordered(values: Values, weights: Values) -> tuple[Values, Values]:
    """The values in rising order, and the weight up to each. Those with no weight come last."""
    xp = namespace((values, weights))
    values = xp.where(weights > 0, values, xp.max(xp.where(weights > 0, values, -np.inf)))
    order = xp.argsort(values)
    return values[order], xp.cumsum(weights[order])


def spectrum(matrix: Values) -> tuple[Values, Values]:
    """`eigh`, which takes what is not finite for 0 rather than raise."""
    xp = namespace(matrix)
    return xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0))


def negligible(like: Values) -> float:
    """A share that a long computation in this dtype cannot tell from 0: 4e-10, 7e-5."""
    return float(np.finfo(like.dtype).eps) ** 0.6


def pseudo_inverse(matrix: Values) -> Values:
    """Of a symmetric matrix."""
    (values, vectors), xp = spectrum(matrix), namespace(matrix)
    kept = abs(values) > negligible(values) * abs(values).max()
    return vectors / xp.where(kept, values, np.inf) @ vectors.T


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
