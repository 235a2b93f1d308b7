"""Linear maps from coefficients to rows, with the few products that solvers need."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import fresh
from ..devices import on_one_cpu

# GPUs would otherwise multiply float32 matrices with 10-bit mantissas.
matmul = lambda a, b: jnp.matmul(a, b, precision="highest")

_CHUNK = 80_000  # matrix entries per piece of a Gram matrix: they stay in the L2 cache


def gram_rows(n: int) -> int:
    """How many rows of a Gram matrix to take at a time."""
    return max(_CHUNK // n, 4 * n)


def _in_blocks(m: int, size: int) -> bool:
    return on_one_cpu() and m >= 4 * size


def sum_over_rows(
    piece: Callable[[Callable[..., Array], Array], Any], weight: Array, size: int
) -> Any:
    """The sum of `piece(cut, weight)` over blocks of `size` rows, which `cut(array, axis)` takes.

    Each term must be linear in the weight.
    """
    m = len(weight)
    if not _in_blocks(m, size):
        return piece(lambda array, axis=0: array, weight)

    def block(k: Any) -> Any:
        # The last block overlaps the one before, with no weight on the rows that they share.
        start = jnp.minimum(k * size, m - size)
        cut = lambda array, axis=0: jax.lax.dynamic_slice_in_dim(array, start, size, axis)
        return piece(cut, jnp.where(start + jnp.arange(size) >= k * size, cut(weight), 0))

    block = jax.jit(block)
    zero = jax.tree.map(jnp.zeros_like, block.eval_shape(jnp.int32(0)))
    add = lambda k, total: jax.tree.map(jnp.add, total, block(k))
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(-(-m // size)), add, zero)


class Design(eqx.Module):
    """An m×n matrix Q."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def mv(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """Q x."""

    @abc.abstractmethod
    def rmv(self, u: Float[Array, " m"]) -> Float[Array, " n"]:
        """Qᵀu."""

    @abc.abstractmethod
    def gram(self, d: Float[Array, " m"]) -> Float[Array, "n n"]:
        """Qᵀ diag(d) Q."""

    @abc.abstractmethod
    def gram_diagonal(self, d: Float[Array, " m"]) -> Float[Array, " n"]: ...


class Explicit(Design):
    """A matrix whose entries are at hand."""

    @abc.abstractmethod
    def scale_rows(self, factor: Float[Array, " m"]) -> "Explicit": ...

    @abc.abstractmethod
    def row_norms(self) -> Float[Array, " m"]: ...

    def magnitudes(self) -> "Explicit":
        return jax.tree.map(jnp.abs, self)


class Dense(Explicit):
    """Stored by columns: on CPU both products then stream through memory."""

    columns: Float[Array, "n m"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[1], self.columns.shape[0]

    def mv(self, x: Array) -> Array:
        return matmul(x, self.columns)

    def rmv(self, u: Array) -> Array:
        return matmul(self.columns, u)

    def gram(self, d: Array) -> Array:
        piece = lambda cut, d: matmul(cut(self.columns, 1) * d[None], cut(self.columns, 1).T)
        return sum_over_rows(piece, d, gram_rows(len(self.columns)))

    def gram_diagonal(self, d: Array) -> Array:
        return matmul(self.columns**2, d)

    def scale_rows(self, factor: Array) -> "Dense":
        return Dense(self.columns * factor[None])

    def row_norms(self) -> Array:
        m, n = self.shape
        if not _in_blocks(m, gram_rows(n)):
            return jnp.sqrt(jnp.sum(self.columns**2, axis=0))
        # A plain sum would first square the whole matrix.
        add = lambda j, total: total + self.columns[j] ** 2
        return jnp.sqrt(jax.lax.fori_loop(0, n, add, jnp.zeros(m, self.columns.dtype)))

    def take(self, rows: Array) -> "Dense":
        return Dense(self.columns[:, rows])


class Diagonal(Explicit):
    entries: Float[Array, " n"]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.entries)

    def mv(self, x: Array) -> Array:
        return self.entries * x

    def rmv(self, u: Array) -> Array:
        return self.entries * u

    def gram(self, d: Array) -> Array:
        return jnp.diag(self.gram_diagonal(d))

    def gram_diagonal(self, d: Array) -> Array:
        return self.entries**2 * d

    def scale_rows(self, factor: Array) -> "Diagonal":
        return Diagonal(self.entries * factor)

    def row_norms(self) -> Array:
        return abs(self.entries)


class Sparse(Design):
    """Coordinate form, sorted by row, with no two entries at one place. Padding is 0."""

    values: Float[Array, " entries"]
    rows: Array
    columns: Array
    size: tuple[int, int] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def mv(self, x: Array) -> Array:
        terms = self.values * x.at[self.columns].get(mode="clip")
        return jax.ops.segment_sum(terms, self.rows, self.size[0])

    def rmv(self, u: Array) -> Array:
        terms = self.values * u.at[self.rows].get(mode="clip")
        return jax.ops.segment_sum(terms, self.columns, self.size[1])

    def gram(self, d: Array) -> Array:
        weighted = self.values * d.at[self.rows].get(mode="clip")

        def partners(offset: Array) -> Array:
            """Whether the entry `offset` places on is in the same row."""
            inside = jnp.arange(len(self.rows), dtype="int32") + offset < len(self.rows)
            return inside & (jnp.roll(self.rows, -offset) == self.rows) & (self.rows < self.size[0])

        def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            half, offset = carry
            terms = jnp.where(partners(offset), weighted * jnp.roll(self.values, -offset), 0)
            return half.at[self.columns, jnp.roll(self.columns, -offset)].add(terms), offset + 1

        start = (jnp.zeros((self.size[1],) * 2, d.dtype), jnp.int32(1))
        half, _ = jax.lax.while_loop(lambda carry: partners(carry[1]).any(), add, start)
        return with_diagonal(half + half.T, self.gram_diagonal(d))

    def gram_diagonal(self, d: Array) -> Array:
        return eqx.tree_at(lambda s: s.values, self, self.values**2).rmv(d)


class Operator(Design):
    """A lineax operator, split so that its arrays are the only leaves."""

    arrays: list[Array]
    rest: Any = eqx.field(static=True)  # the other leaves, such as functions, and the structure

    @classmethod
    def of(cls, operator: Any) -> "Operator":
        leaves, structure = jax.tree.flatten(operator)
        arrays = fresh([x for x in leaves if eqx.is_array(x)])
        return cls(arrays, (tuple(None if eqx.is_array(x) else x for x in leaves), structure))

    @property
    def operator(self) -> Any:
        (others, structure), arrays = self.rest, iter(self.arrays)
        return structure.unflatten([next(arrays) if x is None else x for x in others])

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.out_size(), self.operator.in_size()

    def mv(self, x: Array) -> Array:
        return self.operator.mv(x.astype(self.operator.in_structure().dtype)).astype(x.dtype)

    def rmv(self, u: Array) -> Array:
        like = jax.ShapeDtypeStruct(self.shape[1:], u.dtype)
        return jax.linear_transpose(lambda x: self.mv(x), like)(u)[0]

    def gram(self, d: Array) -> Array:
        return _gram_by_products(self, d)

    def gram_diagonal(self, d: Array) -> Array:
        return _probed_diagonal(self, d)


class Product(Design):
    """A matrix that is never formed: `matrix` times a change of basis."""

    matrix: Design
    basis: Explicit

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def mv(self, x: Array) -> Array:
        return self.matrix.mv(self.basis.mv(x))

    def rmv(self, u: Array) -> Array:
        return self.basis.rmv(self.matrix.rmv(u))

    def gram(self, d: Array) -> Array:
        if isinstance(self.basis, Diagonal):
            return self.matrix.gram(d) * jnp.outer(self.basis.entries, self.basis.entries)
        # Transforming the matrix's own Gram matrix would square its condition number.
        return _gram_by_products(self, d)

    def gram_diagonal(self, d: Array) -> Array:
        if isinstance(self.basis, Diagonal):
            return self.basis.gram_diagonal(self.matrix.gram_diagonal(d))
        return _probed_diagonal(self, d)


def _gram_by_products(design: Design, d: Array) -> Array:
    identity = jnp.eye(design.shape[1], dtype=d.dtype)
    return jax.lax.map(lambda e: design.rmv(d * design.mv(e)), identity)


def _probed_diagonal(design: Design, d: Array) -> Array:
    """An estimate from 16 random vectors: good enough to scale by."""

    def probe(key: Array) -> Array:
        return design.rmv(jnp.sqrt(d) * jax.random.normal(key, d.shape, d.dtype)) ** 2

    return jnp.mean(jax.lax.map(probe, jax.random.split(jax.random.key(0), 16)), axis=0)


def as_design(A: Any) -> Design:
    return A if isinstance(A, Design) else Dense(A.T)


def factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The Cholesky factor of a symmetric matrix; NaN if it is not positive definite."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def solve_factored(lower: Float[Array, "n n"], rhs: Array) -> Array:
    return jax.scipy.linalg.cho_solve((lower, True), rhs)


def with_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    """matrix + diag(diagonal), where the diagonal may be a scalar."""
    added = jnp.broadcast_to(diagonal, matrix.shape)
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + added, matrix)
