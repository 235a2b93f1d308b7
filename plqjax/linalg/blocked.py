"""Sparse matrices whose band is too wide for scalar loops, such as the differences of an image.

In blocks as wide as the band, the normal matrix is tridiagonal. It gets a Cholesky factor.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .cholesky import factor, solve_factored, triangular_inverse
from .normal import Normal, Structured


class Blocked(Structured):
    """Each row has the same number of entries, some of which may be 0."""

    values: Float[Array, "entries m"]
    places: Int[Array, "entries m"]
    columns: int = eqx.field(static=True)
    block: int = eqx.field(static=True)  # no row reaches further than this past its first column

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.columns

    def mv(self, x: Array) -> Array:
        return jnp.sum(self.values * x[self.places], axis=0)

    def rmv(self, u: Array) -> Array:
        return jnp.zeros(self.columns, u.dtype).at[self.places].add(self.values * u[None])

    def gram_diagonal(self, d: Array) -> Array:
        return dataclasses.replace(self, values=self.values**2).rmv(d)

    def scale_rows(self, factor: Array) -> "Blocked":
        return dataclasses.replace(self, values=self.values * factor[None])

    def scale_columns(self, factor: Array) -> "Blocked":
        return dataclasses.replace(self, values=self.values * factor[self.places])

    def row_norms(self) -> Array:
        return jnp.linalg.norm(self.values, axis=0)

    def pairs(self) -> tuple[Array, tuple[Array, Array]]:
        """The product of each pair of a row's entries, and its place in the rows of blocks."""
        low = jnp.minimum(self.places[:, None], self.places[None])
        high = jnp.maximum(self.places[:, None], self.places[None])
        return self.values[:, None] * self.values[None], (
            low,
            high - low // self.block * self.block,
        )

    @staticmethod
    def least_ridge(eps: float) -> float:
        return eps

    @staticmethod
    def normal(designs: Sequence["Blocked"], weights: Sequence[Array], ridge: Array) -> Normal:
        n, size = len(ridge), designs[0].block
        count = -(-n // size)
        reach, index = size * (count > 1), jnp.arange(count * size, dtype="int32")
        diagonal = jnp.pad(ridge, (0, len(index) - n), constant_values=1)
        upper = jnp.zeros((len(index), size + reach), ridge.dtype)
        upper = upper.at[index, index % size].set(diagonal / 2)
        for design, weight in zip(designs, weights, strict=True):
            products, places = design.pairs()
            upper = upper.at[places].add(products * weight[None, None] / 2)

        def eliminate(passed: Array, rows: Array) -> tuple[Array, tuple[Array, Array]]:
            # Both orders of a pair went to one place, so this doubles only the diagonal.
            lower = factor((rows[:, :size] + rows[:, :size].T).at[:reach, :reach].add(-passed))
            follow = solve_factored(lower, rows[:, size:])
            return rows[:, size:].T @ follow, (lower, follow)

        start = jnp.zeros((reach, reach), ridge.dtype)
        return _BlockFactor(*jax.lax.scan(eliminate, start, upper.reshape(count, size, -1))[1], n)


class _BlockFactor(Normal):
    lowers: Float[Array, "blocks size size"]  # of each block, once those before it are eliminated
    follows: Float[Array, "blocks size reach"]  # minus how its coefficients follow the next block's
    columns: int = eqx.field(static=True)

    @property
    def pivots(self) -> Array:
        return jax.vmap(jnp.diag)(self.lowers).ravel()[: self.columns] ** 2

    def solve(self, g: Array) -> Array:
        count, size, reach = self.follows.shape

        def forward(passed: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            g = block[0].at[:reach].add(-passed)
            return g @ block[2], solve_factored(block[1], g)

        def backward(ahead: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            x = block[0] - block[1] @ ahead
            return x[:reach], x

        zeros, g = jnp.zeros(reach, g.dtype), jnp.pad(g, (0, count * size - len(g)))
        alone = jax.lax.scan(forward, zeros, (g.reshape(count, size), self.lowers, self.follows))[1]
        solved = jax.lax.scan(backward, zeros, (alone, self.follows), reverse=True)[1]
        return solved.ravel()[: self.columns]

    def variances(self, designs: Sequence[Blocked]) -> list[Array]:  # type: ignore[override]
        _, size, reach = self.follows.shape

        def backward(ahead: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            root, across = triangular_inverse(block[0]), -block[1] @ ahead
            own = root.T @ root - across @ block[1].T
            return own[:reach, :reach], jnp.concatenate([own, across], axis=1)

        start = jnp.zeros((reach, reach), self.lowers.dtype)
        inverse = jax.lax.scan(backward, start, (self.lowers, self.follows), reverse=True)[1]
        inverse, pairs = inverse.reshape(-1, size + reach), (x.pairs() for x in designs)
        return [jnp.sum(products * inverse[places], axis=(0, 1)) for products, places in pairs]
