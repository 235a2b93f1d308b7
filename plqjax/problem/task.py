"""A regression problem as the user posed it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ..penalties import density
from ..penalties.base import Penalty
from ..precision import cast
from .design import Design, Operator, matmul


class Restrictions(eqx.Module):
    """All that acts on the coefficients, in their own units."""

    regularizer: Penalty | None
    bounds: tuple[Float[Array, " n"], Float[Array, " n"]] | None
    constraints: tuple[Float[Array, "k n"], Float[Array, " k"]] | None

    def __bool__(self) -> bool:
        return any(part is not None for part in (self.regularizer, self.bounds, self.constraints))

    def costs(self, coef: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.zeros_like(coef) if self.regularizer is None else self.regularizer._value(coef)

    def cost(self, coef: Float[Array, " n"]) -> Float[Array, ""]:
        return jnp.sum(self.costs(coef))

    def regularized(self, n: int) -> Bool[Array, " n"]:
        acted_on = jnp.zeros(n, bool)
        for term in self.regularizer._terms() if self.regularizer is not None else ():
            acted_on |= term.strength > 0
        return acted_on

    def bounded(self, n: int) -> Bool[Array, " n"]:
        if self.bounds is None:
            return jnp.zeros(n, bool)
        return (self.bounds[0] > -np.inf) | (self.bounds[1] < np.inf)

    def stops(self) -> list[Any]:
        """The values at which a coefficient can stick: bounds, and the regularizer's kinks."""
        stops: list[Any] = list(self.bounds or ())
        for term in self.regularizer._terms() if self.regularizer is not None else ():
            for kink in () if term.penalty._is_smooth() else term.penalty._places() or [0.0]:
                stops.append(jnp.where(term.strength > 0, (kink - term.shift) / term.gain, np.inf))
        return stops

    def clip(self, coef: Float[Array, " n"]) -> Float[Array, " n"]:
        return coef if self.bounds is None else jnp.clip(coef, *self.bounds)


class Task(eqx.Module):
    """The arguments of `fit`, converted to arrays and checked for shape."""

    A: Float[Array, "m n"] | Design
    y: Float[Array, " m"]
    weights: Float[Array, " m"] | None
    penalty: Penalty
    restrictions: Restrictions
    marginal: bool = eqx.field(static=True)

    def data(self) -> list[Any]:
        """The arrays whose dtype sets the precision."""
        if isinstance(self.A, Operator):
            return [self.A.operator.in_structure()]
        return jax.tree.leaves((self.A, self.y))

    def astype(self, dtype: DTypeLike) -> "Task":
        """Every number in `dtype`, JAX's integers and booleans included."""
        floating = lambda tree: jax.tree.map(lambda x: jnp.asarray(x, dtype), tree)
        limits = self.restrictions
        return Task(
            cast(self.A, dtype) if isinstance(self.A, Design) else floating(self.A),
            floating(self.y),
            floating(self.weights),
            cast(self.penalty, dtype),
            Restrictions(
                cast(limits.regularizer, dtype), *floating((limits.bounds, limits.constraints))
            ),
            self.marginal,
        )

    def row_weights(self) -> Float[Array, " m"]:
        return jnp.ones_like(self.y) if self.weights is None else self.weights

    def predict(self, coef: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.A.mv(coef) if isinstance(self.A, Design) else matmul(self.A, coef)

    def transposed(self, u: Float[Array, " m"]) -> Float[Array, " n"]:
        """Aᵀu."""
        return self.A.rmv(u) if isinstance(self.A, Design) else matmul(u, self.A)

    def residual(self, coef: Float[Array, " n"]) -> Float[Array, " m"]:
        """y − A @ coef, and 0 on rows of weight 0, whose values must not count."""
        r = self.y - self.predict(coef)
        return r if self.weights is None else jnp.where(self.weights > 0, r, 0)

    def objective(self, coef: Float[Array, " n"], penalty: Penalty, r: Any = None) -> Array:
        """The negative log-likelihood plus the regularizer. `r` saves recomputing the residual."""
        weights = self.row_weights()
        normalizer = density.log_normalizer(penalty)
        normalizer = jnp.where(normalizer == np.inf, 0, normalizer)
        loss = jnp.sum(weights * penalty._value(self.residual(coef) if r is None else r))
        return loss + jnp.sum(weights) * normalizer + self.restrictions.cost(coef)
