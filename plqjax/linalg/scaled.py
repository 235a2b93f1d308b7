"""The user's matrix with its rows and columns scaled, without a copy of it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .design import Dense, Design, Predictors, Sparse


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
        if not isinstance(self.matrix, Design):
            return self.formed().gram(d, signed)
        return self.matrix.gram(d * self.left**2, signed) * jnp.outer(self.right, self.right)

    def gram_diagonal(self, d: Array) -> Array:
        if not isinstance(self.matrix, Design):
            return jnp.sum(d[:, None] * self._entries() ** 2, axis=0)
        return self.matrix.gram_diagonal(d * self.left**2) * self.right**2

    def formed(self) -> Design:
        """The same map, multiplied out if the matrix is dense."""
        return self if isinstance(self.matrix, Design) else Dense(self._entries().T)

    def take_columns(self, index: Int[Array, " k"]) -> Dense:
        """Some distinct columns, as a dense matrix."""
        A, (m, n), k, dtype = self.matrix, self.shape, len(index), self.left.dtype
        if isinstance(A, Sparse):
            place = jnp.full(n, k, "int32").at[index].set(jnp.arange(k, dtype="int32"))
            targets = place.at[A.columns].get(mode="clip"), A.rows
            columns = jnp.zeros((k, m), dtype).at[targets].add(A.values, mode="drop")
        elif isinstance(A, Design):
            columns = jax.lax.map(lambda j: A.mv(jnp.zeros(n, dtype).at[j].set(1)), index)
        else:
            columns = A[:, index].T
        return Dense(columns * self.left[None] * self.right[index][:, None])

    def _entries(self) -> Float[Array, "m n"]:
        assert not isinstance(self.matrix, Design)
        return self.matrix * self.left[:, None] * self.right[None]


def row_gram(design: Design, d: Float[Array, " n"]) -> Float[Array, "m m"]:
    """Q diag(d) Qᵀ."""
    if isinstance(design, Dense):
        half = design.columns * jnp.sqrt(d)[:, None]
        return half.T @ half
    if isinstance(design, Scaled) and isinstance(A := design.matrix, Sparse):
        order = jnp.argsort(A.columns)
        transposed = Sparse(A.values[order], A.columns[order], A.rows[order], A.size[::-1])
        return Scaled(transposed, design.right, design.left).gram(d)
    identity = jnp.eye(design.shape[0], dtype=d.dtype)
    return jax.lax.map(lambda e: design.mv(d * design.rmv(e)), identity)
