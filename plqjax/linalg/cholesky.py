"""Solving with symmetric positive definite matrices."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.precision import epsilon

Square = Float[Array, "n n"]


def factor(matrix: Square) -> Square:
    """The Cholesky factor of a symmetric matrix; NaN if it is not positive definite."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def solve_factored(lower: Square, rhs: Array) -> Array:
    half = jax.lax.linalg.triangular_solve(lower, rhs, left_side=True, lower=True)
    return jax.lax.linalg.triangular_solve(
        lower, half, left_side=True, lower=True, transpose_a=True
    )


def triangular_inverse(lower: Square) -> Square:
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    return jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def gram_rounding(gram: Square) -> float:
    """A shift of a Gram matrix's unit diagonal that outweighs its rounding errors."""
    return 16 * epsilon(gram.dtype) * (len(gram) + 4)


def with_diagonal(matrix: Square, diagonal: Array | float) -> Square:
    """matrix + diag(diagonal), where the diagonal may be a scalar."""
    added = matrix + jnp.broadcast_to(diagonal, matrix.shape)
    return jnp.where(_on_diagonal(matrix), added, matrix)


def with_relative_shift(gram: Square, shift: Array | float) -> Square:
    """`gram` with its diagonal raised by a share `shift`, and a 1 there for a column of zeros."""
    return jnp.where(_on_diagonal(gram), jnp.where(gram == 0, 1, gram + shift * gram), gram)


def _on_diagonal(matrix: Square) -> Array:
    row, column = (jax.lax.broadcasted_iota(np.int32, matrix.shape, axis) for axis in (0, 1))
    return row == column
