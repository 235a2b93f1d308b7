"""The rows of a fit, with their weights and clusters.

Arrays here are NumPy's, in float64, or under a trace JAX's. Rows that are left out have weight 0.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from ..core.tracing import is_traced, namespace
from .dependence import Dependence
from .effects import Codes, Elimination, PriorRows, sums

Values = Any  # an array of either kind

_DECIMALS = 6  # of a sum of leverages, which with no priors is then a whole number


@dataclasses.dataclass(frozen=True)
class Sample:
    """Q = A @ basis has orthonormal columns under the weights. A is the fitted values' Jacobian.

    A row stands for `copies` independent observations, each of which counts `factor` times in the
    fit. A frequency weight is the first, and a sampling weight the second. Sampling weights are
    scaled to sum to Kish's effective number of rows, so their units are gone.

    After an `elimination` A is centred, and Q is orthonormal along with the rows of any priors.
    """

    Q: Values
    basis: Values
    residual: Values
    copies: Values
    factor: Values
    dependence: Dependence | None
    resolution: Values  # how near to a kink the solver leaves a residual that is on it
    elimination: Elimination | None = None

    @property
    def clusters(self) -> Codes | None:
        return None if self.dependence is None else self.dependence.clusters

    @property
    def lags(self) -> int:
        return (self.dependence and self.dependence.lags) or 0

    def ways(self) -> list["Sample"]:
        """Itself; or under each of two ways of clustering, and then under both at once."""
        if self.dependence is None or self.dependence.crossed is None:
            return [self]
        each = *map(Dependence, self.dependence.ways), self.dependence.intersection()
        return [dataclasses.replace(self, dependence=None if x.is_by_row else x) for x in each]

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

    @functools.cached_property
    def columns(self) -> Values:
        """The effective number of coefficients."""
        if self.elimination is None:
            return self.Q.shape[1]
        return np.round(np.maximum(self.copies, 1) @ self.leverage, _DECIMALS)

    @property
    def freedom(self) -> Values:
        """The classical degrees of freedom."""
        return self.xp.maximum(self.units - (self.columns if self.clusters is None else 1.0), 1)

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
        own = self.xp.einsum("ij,ij->i", self.Q, self.Q)
        return (own + self.elimination.leverage if self.elimination else own) * self.unit_weight

    def fitted(self, values: Values) -> Values:
        """By least squares."""
        found = self.Q @ (self.weights * values @ self.Q)
        return found + self.elimination.fitted(values) if self.elimination else found

    def recentred(self, curvatures: Values) -> "Sample":
        """With the factor eliminated under those, as a Hessian needs it."""
        if self.elimination is None:
            return self
        levels = self.elimination.under(curvatures)
        return dataclasses.replace(self, Q=levels.centred @ self.basis, elimination=levels)

    def prior_rows(self, following: Values = ()) -> list[PriorRows]:
        """Those of `Elimination`, in the coordinates of Q."""
        n, found = len(self.basis), self.elimination and self.elimination.prior_rows(following)
        moved = lambda rows: np.hstack([rows[:, :n] @ self.basis, rows[:, n:]])
        return [x._replace(rows=moved(x.rows)) for x in found or ()]

    def gram(self, values: Values) -> Values:
        return self.Q.T @ (self.Q * (self.weights * values)[:, None])

    def mean(self, values: Values) -> Values:
        return self.weights @ values / self.count

    def totals(self, values: Values) -> Values:
        """The sum over each cluster."""
        assert self.clusters is not None
        groups = self.clusters.max() + 1
        if is_traced(values):
            return jax.ops.segment_sum(values, self.clusters, groups)
        return sums(self.clusters, np.ones(len(values)), values, groups)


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
