"""Matrices of a few dense columns, beside one for each level of a factor.

The factor's block of the normal matrix is diagonal. Eliminating it leaves the normal matrix of the
dense columns, each centred within the levels (Frisch and Waugh; Lovell).
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .cholesky import (
    Square,
    factor,
    gram_rounding,
    solve_factored,
    triangular_inverse,
    with_diagonal,
    with_relative_shift,
)
from .design import Dense
from .normal import Normal, Structured


class Bordered(Structured):
    """The dense columns come first. Each row has one more entry, in the column of its level."""

    dense: Dense
    levels: Int[Array, " m"]
    entries: Float[Array, " m"]
    count: int = eqx.field(static=True)  # of the levels

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.dense.columns) + self.count

    def mv(self, x: Array) -> Array:
        own, by_level = jnp.split(x, [len(self.dense.columns)])
        return self.dense.mv(own) + self.entries * self.picked(by_level)

    def rmv(self, u: Array) -> Array:
        return jnp.concatenate([self.dense.rmv(u), self.totals(self.entries * u)])

    def gram_diagonal(self, d: Array) -> Array:
        return jnp.concatenate([self.dense.gram_diagonal(d), self.totals(self.entries**2 * d)])

    def scale_rows(self, factor: Array) -> "Bordered":
        dense = self.dense.scale_rows(factor)
        return dataclasses.replace(self, dense=dense, entries=self.entries * factor)

    def scale_columns(self, factor: Array) -> "Bordered":
        own, by_level = jnp.split(factor, [len(self.dense.columns)])
        entries = self.entries * self.picked(by_level)
        return dataclasses.replace(self, dense=self.dense.scale_columns(own), entries=entries)

    def row_norms(self) -> Array:
        return jnp.sqrt(self.dense.squared_row_norms() + self.entries**2)

    def picked(self, by_level: Float[Array, "levels ..."]) -> Float[Array, "m ..."]:
        return by_level.at[self.levels].get(mode="promise_in_bounds")

    def totals(self, by_row: Float[Array, "m ..."]) -> Float[Array, "levels ..."]:
        return jax.ops.segment_sum(by_row, self.levels, self.count, mode="promise_in_bounds")

    def centred(self, means: Float[Array, "levels n"]) -> Dense:
        return Dense(self.dense.columns - self.entries[None] * self.picked(means).T)

    @staticmethod
    def least_ridge(eps: float) -> float:
        return eps

    @staticmethod
    def normal(designs: Sequence["Bordered"], weights: Sequence[Array], ridge: Array) -> Normal:
        pairs = list(zip(designs, weights, strict=True))
        own, by_level = jnp.split(ridge, [len(designs[0].dense.columns)])
        sizes = sum((x.totals(w * x.entries**2) for x, w in pairs), by_level)
        inverse = jnp.where(sizes > 0, 1 / sizes, 0)  # a level with no weight stays where it is
        sums = sum(x.totals(x.dense.columns.T * (w * x.entries)[:, None]) for x, w in pairs)
        means = sums * inverse[:, None]
        gram = sum((x.centred(means).gram(w) for x, w in pairs), Dense(means.T).gram(by_level))
        gram = with_relative_shift(with_diagonal(gram, own), gram_rounding(gram))
        return _BorderedFactor(factor(gram), means, inverse)


class _BorderedFactor(Normal):
    lower: Square
    means: Float[Array, "levels n"]
    inverse: Float[Array, " levels"]  # of the diagonal block

    @property
    def pivots(self) -> Array:
        sizes = jnp.where(self.inverse > 0, 1 / self.inverse, 0)
        return jnp.concatenate([jnp.diag(self.lower) ** 2, sizes])

    def solve(self, g: Array) -> Array:
        own, by_level = jnp.split(g, [len(self.lower)])
        x = solve_factored(self.lower, own - by_level @ self.means)
        return jnp.concatenate([x, by_level * self.inverse - self.means @ x])

    def variances(self, designs: Sequence[Bordered]) -> list[Array]:  # type: ignore[override]
        root = triangular_inverse(self.lower)
        return [
            Dense(root @ x.centred(self.means).columns).squared_row_norms()
            + x.entries**2 * x.picked(self.inverse)
            for x in designs
        ]
