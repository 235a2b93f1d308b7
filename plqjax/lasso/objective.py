"""A regression with an elastic net, as working sets see it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..core.precision import ByRow, Scalar
from ..linalg.design import Design
from ..problem.task import Vector


class Lasso(NamedTuple):
    """Minimise Σ ρᵢ(y − design @ x) + l1·|x| + l2·x²/2.

    ρᵢ(r) is the supremum of u·r − M·u²/2 over lowᵢ ≤ u ≤ highᵢ. Each row has been multiplied by
    its `root`, the square root of its share of the weight, and the columns then have length 1.
    An infinite l1 holds a coefficient at 0.
    """

    design: Design
    y: ByRow
    root: ByRow
    low: ByRow
    high: ByRow
    M: Scalar
    l1: Vector
    l2: Vector

    def slope(self, r: ByRow) -> ByRow:
        return jnp.clip(r / jnp.maximum(self.M, jnp.finfo(r.dtype).tiny), self.low, self.high)

    def cost(self, x: Vector) -> Scalar:
        return jnp.sum(jnp.where(x == 0, 0, self.l1 * abs(x) + self.l2 * x**2 / 2))

    def times(self, strength: Scalar) -> "Lasso":
        """With a multiple of the regularizer. Infinity holds all that it acts on at 0."""
        held = jnp.where(self.l1 + self.l2 > 0, np.inf, jnp.zeros_like(self.l1))
        finite = strength < np.inf
        return self._replace(
            l1=jnp.where(finite, strength * self.l1, held),
            l2=jnp.where(finite, strength * self.l2, 0),
        )
