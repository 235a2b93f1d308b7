"""Second-order expansions in the shape, by forward-mode autodiff: θ is short."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.control import together
from ..core.precision import Scalar
from .base import Penalty
from .coordinates import Coordinates, Family


class Expansion(NamedTuple):
    value: Scalar
    gradient: Coordinates
    hessian: Float[Array, "p p"]

    def plus(self, other: "Expansion") -> "Expansion":
        return Expansion(*map(jnp.add, self, other))


def pairs(p: int) -> tuple[np.ndarray, np.ndarray]:
    """Every i ≤ j, the p equal pairs first."""
    i, j = np.triu_indices(p, 1)
    return np.r_[:p, i], np.r_[:p, j]


def assembled(value: Scalar, first: Array, second: Float[Array, " pairs"], p: int) -> Expansion:
    """From the first derivatives, and the second along each of the `pairs`."""
    (i, j), place = pairs(p), np.zeros((p, p), "int32")
    place[i, j] = place[j, i] = np.arange(len(i))
    second = jax.lax.optimization_barrier(second)  # or its sums are redone for each entry
    return Expansion(value, first[:p], second.at[place].get(mode="promise_in_bounds"))


def _along(f: Callable[[Array], Array], x: Array, a: Array, b: Array, ab: Array) -> list[Array]:
    """f at x + s·a + t·b + s·t·ab, and its derivatives in s, in t and in both."""
    (value, in_s), (in_t, in_both) = jax.jvp(lambda x, a: jax.jvp(f, (x,), (a,)), (x, a), (b, ab))
    return [value, in_s, in_t, in_both]


def taylor(f: Callable[[Array], Scalar], x: Float[Array, " p"]) -> Expansion:
    axes, (i, j) = np.eye(len(x), dtype=x.dtype), pairs(len(x))
    along = jax.vmap(lambda a, b: _along(f, x, a, b, jnp.zeros_like(x)), out_axes=[None, 0, 0, 0])
    value, first, _, second = along(axes[i], axes[j])
    return assembled(value, first, second, len(x))


class Jet(NamedTuple):
    """The parameters at one θ, with their derivatives along each of the `pairs` of coordinates.

    It applies the chain rule, so that θ's logarithms and logits are differentiated only once.
    """

    family: Family
    entries: list[Float[Array, "pairs p"]]

    @classmethod
    def at(cls, family: Family, theta: Coordinates) -> "Jet":
        if not family.size:
            return cls(family, [])
        axes, (i, j) = np.eye(family.size, dtype=theta.dtype), pairs(family.size)
        seeds = jnp.broadcast_to(theta, axes[i].shape), axes[i], axes[j], 0 * axes[i]
        return cls(family, together(*jax.vmap(lambda *x: _along(family.values, *x))(*seeds)))

    @property
    def penalty(self) -> Penalty:
        return self.family.filled(self.entries[0][0]) if self.entries else self.family.template

    def expand(self, f: Callable[[Penalty], Scalar]) -> Expansion:
        if not self.entries:
            none = jnp.zeros((0, 0), self.family.dtype)
            return Expansion(f(self.penalty), none.ravel(), none)
        values, *tangents = self.entries
        along = lambda *x: _along(lambda v: f(self.family.filled(v)), values[0], *x)
        value, first, _, second = jax.vmap(along, out_axes=[None, 0, 0, 0])(*tangents)
        return assembled(value, first, second, self.family.size)

    def jacobian(self, f: Callable[[Penalty], Float[Array, " m"]]) -> Float[Array, "p m"]:
        values, first = self.entries[0][0], self.entries[1][: self.family.size]
        along = lambda a: jax.jvp(lambda v: f(self.family.filled(v)), (values,), (a,))[1]
        return jax.vmap(along)(first)
