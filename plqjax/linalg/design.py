"""Linear maps from coefficients to rows, with the few products that solvers need."""

import abc
from collections.abc import Hashable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float

from ..core.arrays import fresh
from ..core.precision import cast
from ..runtime.devices import on_one_cpu
from .cholesky import with_diagonal
from .pairs import pairs, symmetric
from .rows import Cut, in_blocks, sum_in_blocks

if TYPE_CHECKING:
    from lineax import AbstractLinearOperator

_CHUNK = 80_000  # matrix entries per piece of a Gram matrix: they stay in the L2 cache
_BATCH = 8  # on one CPU, XLA shares a batch of products among threads, but not a single one
_WORTH_SHARING = 10**6  # multiplications
_MOST_ENTRIES = 200_000_000  # of a matrix that is made dense
_PROBES = 16  # random vectors for an estimate of a diagonal: good enough to scale by


def gram_rows(n: int) -> int:
    """How many rows of a Gram matrix to take at a time."""
    return max(_CHUNK // n, 4 * n)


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
    def gram(self, d: Float[Array, " m"], signed: bool = False) -> Float[Array, "n n"]:
        """Qᵀ diag(d) Q, where d is not negative unless `signed`."""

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
        return x @ self.columns

    def rmv(self, u: Array) -> Array:
        return self.columns @ u

    def gram(self, d: Array, signed: bool = False) -> Array:
        def piece(cut: Cut, d: Array) -> Array:
            columns = cut(self.columns, 1)
            n, m = columns.shape
            if signed or not on_one_cpu() or m * n * n < _WORTH_SHARING:
                return (columns * d[None]) @ columns.T
            scaled = jnp.pad(
                columns * jnp.sqrt(jnp.maximum(d, 0))[None], ((0, 0), (0, -m % _BATCH))
            )
            batch = scaled.reshape(n, _BATCH, -1).transpose(1, 0, 2)
            return jnp.einsum("bik,bjk->bij", batch, batch).sum(axis=0)

        return sum_in_blocks(piece, d, gram_rows(len(self.columns)))

    def gram_diagonal(self, d: Array) -> Array:
        return self.columns**2 @ d

    def scale_rows(self, factor: Array) -> "Dense":
        return Dense(self.columns * factor[None])

    def scale_columns(self, factor: Array) -> "Dense":
        return Dense(self.columns * factor[:, None])

    def row_norms(self) -> Array:
        return jnp.sqrt(self.squared_row_norms())

    def squared_row_norms(self) -> Array:
        m, n = self.shape
        if not in_blocks(m, gram_rows(n)):
            return jnp.sum(self.columns**2, axis=0)
        # A plain sum would first square the whole matrix.
        add = lambda j, total: total + self.columns[j] ** 2
        return jax.lax.fori_loop(0, n, add, jnp.zeros(m, self.columns.dtype))

    def take(self, rows: Array) -> "Dense":
        return Dense(self.columns[:, rows])


class Tabulated(Dense):
    """With the product of each pair of columns: a batch of Gram matrices is then one `matmul`."""

    products: Float[Array, "pairs m"]

    @classmethod
    def for_batch(cls, design: Dense, count: int) -> Dense:
        """`design` itself, if the table would be larger than `count` weighted copies of it."""
        i, j = pairs(n := design.shape[1])
        if len(i) > count * n:
            return design
        return cls(design.columns, design.columns[i] * design.columns[j])

    def gram(self, d: Array, signed: bool = False) -> Array:
        return symmetric(self.products @ d, self.shape[1])


class Diagonal(Explicit):
    entries: Float[Array, " n"]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.entries)

    def mv(self, x: Array) -> Array:
        return self.entries * x

    def rmv(self, u: Array) -> Array:
        return self.entries * u

    def gram(self, d: Array, signed: bool = False) -> Array:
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

    def gram(self, d: Array, signed: bool = False) -> Array:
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
    # The other leaves, such as functions, and the structure.
    rest: tuple[tuple[Hashable, ...], PyTreeDef] = eqx.field(static=True)

    @classmethod
    def of(cls, operator: "AbstractLinearOperator") -> "Operator":
        leaves, structure = jax.tree.flatten(operator)
        arrays = fresh([x for x in leaves if eqx.is_array(x)])
        return cls(arrays, (tuple(None if eqx.is_array(x) else x for x in leaves), structure))

    @property
    def operator(self) -> "AbstractLinearOperator":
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

    def gram(self, d: Array, signed: bool = False) -> Array:
        return gram_by_products(self, d)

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

    def gram(self, d: Array, signed: bool = False) -> Array:
        if isinstance(self.basis, Diagonal):
            return self.matrix.gram(d, signed) * jnp.outer(self.basis.entries, self.basis.entries)
        # Transforming the matrix's own Gram matrix would square its condition number.
        return gram_by_products(self, d)

    def gram_diagonal(self, d: Array) -> Array:
        if isinstance(self.basis, Diagonal):
            return self.basis.gram_diagonal(self.matrix.gram_diagonal(d))
        return _probed_diagonal(self, d)


def gram_by_products(design: Design, d: Array) -> Array:
    identity = jnp.eye(design.shape[1], dtype=d.dtype)
    return jax.lax.map(lambda e: design.rmv(d * design.mv(e)), identity)


def _probed_diagonal(design: Design, d: Array) -> Array:
    def probe(key: Array) -> Array:
        return design.rmv(jnp.sqrt(d) * jax.random.normal(key, d.shape, d.dtype)) ** 2

    return jnp.mean(jax.lax.map(probe, jax.random.split(jax.random.key(0), _PROBES)), axis=0)


# The user's A. A dense one is left as it came, by rows.
Predictors = Array | Design


def as_design(A: Predictors) -> Design:
    return A if isinstance(A, Design) else Dense(A.T)


def as_dense(design: Design, dtype: np.dtype) -> Dense:
    if isinstance(design, Dense):
        return design
    return Dense(jax.lax.map(design.mv, jnp.eye(design.shape[1], dtype=dtype)))


def dense(A: Predictors) -> Float[np.ndarray, "m n"]:
    """`as_numpy`, unless that would be too large."""
    if isinstance(A, Design) and A.shape[0] * A.shape[1] > _MOST_ENTRIES:
        raise ValueError(
            f"This needs `A` as a dense matrix, and shape {A.shape} is too large for that. "
            "plq.fit keeps it as it is, and so does plq.bootstrap, for standard errors."
        )
    return as_numpy(A)


def as_numpy(A: Predictors) -> Float[np.ndarray, "m n"]:
    """A concrete `A` as a dense matrix, in float64."""
    if not isinstance(A, Design):
        return np.asarray(A, np.float64)
    with jax.enable_x64(True):
        placed = jax.tree.map(jnp.asarray, A if isinstance(A, Operator) else cast(A, np.float64))
        return np.stack([placed.mv(e) for e in jnp.eye(A.shape[1])], axis=1)
