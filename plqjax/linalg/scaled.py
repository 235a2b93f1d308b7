"""The user's matrix with its rows and columns scaled, without a copy of it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .design import Dense, Design, Explicit, Predictors, Sparse


class Scaled(Design):
    """diag(left) · matrix · diag(right)."""

    matrix: Predictors
    left: Float[Array, " m"]
    right: Float[Array, " n"]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    def mv(self, x: Array) -> Array:
        A, x = self.matrix, self.right * x
        product = A.mv(x) if isinstance(A, Design) else A @ x
        return jnp.where(self.left == 0, 0, self.left * product)  # a dropped row may overflow

    def rmv(self, u: Array) -> Array:
        A, u = self.matrix, self.left * u
        return self.right * (A.rmv(u) if isinstance(A, Design) else u @ A)

    def gram(self, d: Array, signed: bool = False) -> Array:
        if isinstance(self.matrix, Design):
            return self.matrix.gram(d * self.left**2, signed) * jnp.outer(self.right, self.right)
        return self.formed().gram(d, signed)

    def gram_diagonal(self, d: Array) -> Array:
        if isinstance(self.matrix, Design):
            return self.matrix.gram_diagonal(d * self.left**2) * self.right**2
        return self.formed().gram_diagonal(d)

    def formed(self) -> Design:
        """The same map, multiplied out if the matrix is dense."""
        if isinstance(self.matrix, Design):
            return self
        return _stored(self.matrix * self.left[:, None] * self.right[None])

    def take_columns(self, index: Int[Array, " k"]) -> "Scaled":
        """Some distinct columns, which are made dense."""
        A, (m, n), k, dtype = self.matrix, self.shape, len(index), self.left.dtype
        if isinstance(A, Sparse):
            place = jnp.full(n, k, "int32").at[index].set(jnp.arange(k, dtype="int32"))
            targets = A.rows, place.at[A.columns].get(mode="clip")
            part = jnp.zeros((m, k), dtype).at[targets].add(A.values, mode="drop")
        elif isinstance(A, Design):
            part = jax.lax.map(lambda j: A.mv(jnp.zeros(n, dtype).at[j].set(1)), index).T
        else:
            part = A[:, index]
        return Scaled(part, self.left, self.right[index])


class _ByRows(Design):
    rows: Float[Array, "m n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[0], self.rows.shape[1]

    def mv(self, x: Array) -> Array:
        return self.rows @ x

    def rmv(self, u: Array) -> Array:
        return u @ self.rows

    def gram(self, d: Array, signed: bool = False) -> Array:
        return Dense(self.rows.T).gram(d, signed)

    def gram_diagonal(self, d: Array) -> Array:
        return d @ self.rows**2


def _stored(matrix: Float[Array, "m n"]) -> Design:
    """With its longer axis last: the smaller of its Gram matrices is then twice as quick."""
    return _ByRows(matrix) if matrix.shape[1] > matrix.shape[0] else Dense(matrix.T)


def row_gram(design: Design, d: Float[Array, " n"]) -> Float[Array, "m m"]:
    """Q diag(d) Qᵀ."""
    if isinstance(design, _ByRows):
        return (design.rows * d[None]) @ design.rows.T
    if isinstance(design, Scaled) and isinstance(A := design.matrix, Sparse):
        order = jnp.argsort(A.columns)
        transposed = Sparse(A.values[order], A.columns[order], A.rows[order], A.size[::-1])
        return Scaled(transposed, design.right, design.left).gram(d)
    identity = jnp.eye(design.shape[0], dtype=d.dtype)
    return jax.lax.map(lambda e: design.mv(d * design.rmv(e)), identity)


def scale_rows(design: Design, factor: Float[Array, " m"]) -> Design:
    if isinstance(design, Explicit):
        return design.scale_rows(factor)
    return Scaled(design, factor, jnp.ones(design.shape[1], factor.dtype))
