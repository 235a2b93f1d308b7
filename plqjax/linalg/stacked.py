"""Designs for several coefficient vectors laid end to end, and the systems that they lead to."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..runtime.devices import on_one_cpu
from .cholesky import factor, solve_factored, with_relative_shift
from .design import Dense, Design, Explicit

Blocks = Float[Array, "blocks n n"]


class Separate(Design):
    """A block of rows for each vector. With one block of `columns`, they all share it."""

    columns: Float[Array, "#blocks n rows"]
    count: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        _, n, rows = self.columns.shape
        return self.count * rows, self.count * n

    def mv(self, x: Array) -> Array:
        x = x.reshape(self.count, -1)
        if len(self.columns) == 1:
            return (x @ self.columns[0]).ravel()
        return jnp.einsum("kn,knr->kr", x, self.columns).ravel()

    def rmv(self, u: Array) -> Array:
        u = u.reshape(self.count, -1)
        if len(self.columns) == 1:
            return (u @ self.columns[0].T).ravel()
        return jnp.einsum("knr,kr->kn", self.columns, u).ravel()

    def grams(self, d: Array) -> Blocks:
        """Those of the blocks."""
        d = d.reshape(self.count, -1)
        if len(self.columns) == 1:
            return jax.lax.map(Dense(self.columns[0]).gram, d)
        together = None if on_one_cpu() else self.count
        gram = lambda block: Dense(block[0]).gram(block[1], signed=True)
        return jax.lax.map(gram, (self.columns, d), batch_size=together)

    def gram(self, d: Array, signed: bool = False) -> Array:
        return jax.scipy.linalg.block_diag(*self.grams(d))

    def gram_diagonal(self, d: Array) -> Array:
        return Separate(self.columns**2, self.count).rmv(d)


class Differences(Explicit):
    """A block of rows for each vector but the first, applied to its step from the one before."""

    blocks: Separate
    factor: Float[Array, " rows"]
    before: Float[Array, ""]  # the sign of the vector before: −1, or 1 in `magnitudes`

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.blocks.shape
        return rows, columns + self._width

    @property
    def _width(self) -> int:
        return self.blocks.columns.shape[1]

    def mv(self, x: Array) -> Array:
        return self.factor * self.blocks.mv(x[self._width :] + self.before * x[: -self._width])

    def rmv(self, u: Array) -> Array:
        return self._on_both(self.blocks.rmv(self.factor * u), self.before)

    def grams(self, d: Array) -> Blocks:
        return self.blocks.grams(self.factor**2 * d)

    def gram(self, d: Array, signed: bool = False) -> Array:
        identity = jnp.eye(self.shape[1], dtype=d.dtype)
        return jax.vmap(lambda e: self.rmv(d * self.mv(e)))(identity)

    def gram_diagonal(self, d: Array) -> Array:
        return self._on_both(self.blocks.gram_diagonal(self.factor**2 * d), 1.0)

    def scale_rows(self, factor: Array) -> "Differences":
        return Differences(self.blocks, self.factor * factor, self.before)

    def row_norms(self) -> Array:
        squares = 2 * jnp.sum(self.blocks.columns**2, axis=1)
        each = jnp.broadcast_to(squares, (self.blocks.count, squares.shape[1]))
        return abs(self.factor) * jnp.sqrt(each.ravel())

    def _on_both(self, values: Array, before: Array | float) -> Array:
        return jnp.pad(values, (self._width, 0)) + before * jnp.pad(values, (0, self._width))


def chain_solver(own: Blocks, links: Blocks, shift: Array) -> Callable[[Array], Array]:
    """g ↦ H⁻¹g, for the Hessian H of Σ xₖᵀ ownₖ xₖ/2 + Σ (xₖ₊₁ − xₖ)ᵀ linksₖ (xₖ₊₁ − xₖ)/2.

    H is block tridiagonal. Eliminating a block leaves the next with S (S + C)⁻¹ C, as of springs in
    series. Unlike the usual C − C (S + C)⁻¹ C, that does not cancel when a link is very stiff.
    """
    links = jnp.pad(links, ((0, 1), (0, 0), (0, 0)))

    def eliminate(behind: Array, block: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        stiffness, link = block[0] + behind, block[1]
        pivot = with_relative_shift(stiffness + link, shift)
        lower = factor(pivot)
        follow = solve_factored(lower, link)
        series = (stiffness + jnp.diag(shift * jnp.diag(pivot))) @ follow
        return (series + series.T) / 2, (lower, follow)

    lowers, follows = jax.lax.scan(eliminate, jnp.zeros_like(own[0]), (own, links))[1]

    def forward(passed: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        g, lower, follow = block
        return (g + passed) @ follow, solve_factored(lower, g + passed)

    def backward(ahead: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        x = block[0] + block[1] @ ahead
        return x, x

    def solve(g: Array) -> Array:
        g = g.reshape(len(own), -1)
        alone = jax.lax.scan(forward, jnp.zeros_like(g[0]), (g, lowers, follows))[1]
        return jax.lax.scan(backward, jnp.zeros_like(g[0]), (alone, follows), reverse=True)[
            1
        ].ravel()

    return solve
