"""The normal matrix H = Σ Dᵀ diag(w) D of some designs, factored as their structure allows."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .cholesky import Square, solve_factored, triangular_inverse
from .design import Dense, Explicit, gram_by_products


class Normal(eqx.Module):
    @property
    @abc.abstractmethod
    def pivots(self) -> Float[Array, " n"]:
        """What is left of each diagonal entry, once the columns before it are eliminated.

        Their product is the determinant.
        """

    @abc.abstractmethod
    def solve(self, g: Float[Array, " n"]) -> Float[Array, " n"]:
        """H⁻¹g."""

    @abc.abstractmethod
    def variances(self, designs: Sequence[Explicit]) -> list[Array]:
        """dᵀH⁻¹d for each row d of each design. Times the row's weight, that is its leverage."""


class Structured(Explicit):
    """A sparse matrix that knows how to factor the normal matrix of others of its kind."""

    def gram(self, d: Array, signed: bool = False) -> Array:
        return gram_by_products(self, d)

    @abc.abstractmethod
    def scale_columns(self, factor: Float[Array, " n"]) -> "Structured": ...

    @staticmethod
    @abc.abstractmethod
    def normal(designs: Sequence, weights: Sequence[Array], ridge: Array) -> Normal: ...

    @staticmethod
    @abc.abstractmethod
    def least_ridge(eps: float) -> float:
        """The share of H's diagonal that is lost to rounding."""


Factorable = Dense | Structured


def normal_matrix(
    designs: Sequence[Explicit], weights: Sequence[Array], ridge: Float[Array, " n"]
) -> Normal:
    """H + diag(ridge), for designs of one kind and weights that are not negative."""
    if isinstance(designs[0], Structured):
        return designs[0].normal(designs, weights, ridge)
    pairs = zip(designs, weights, strict=True)
    scaled = [design.scale_rows(jnp.sqrt(weight)) for design, weight in pairs]
    columns = [*(design.columns for design in scaled), jnp.diag(jnp.sqrt(ridge))]  # type: ignore[attr-defined]
    return _DenseNormal(jnp.linalg.qr(jnp.concatenate(columns, axis=1).T, mode="r").T)


def least_ridge(design: Explicit, eps: Any) -> Any:
    """The share of H's diagonal that `normal_matrix` loses to rounding."""
    return design.least_ridge(eps) if isinstance(design, Structured) else eps**2


def normal_diagonal(designs: Sequence[Explicit], weights: Sequence[Array]) -> Float[Array, " n"]:
    parts = [design.gram_diagonal(weight) for design, weight in zip(designs, weights, strict=True)]
    return sum(parts[1:], parts[0])


class _DenseNormal(Normal):
    """From a QR factorisation of the rows, which keeps its digits beside a stiff prior."""

    lower: Square

    @property
    def pivots(self) -> Array:
        return jax.lax.square(jnp.diag(self.lower))

    def solve(self, g: Array) -> Array:
        return solve_factored(self.lower, g)

    def variances(self, designs: Sequence[Explicit]) -> list[Array]:
        root = triangular_inverse(self.lower)
        return [Dense(root @ design.columns).squared_row_norms() for design in designs]  # type: ignore[attr-defined]
