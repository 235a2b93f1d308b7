"""A basis for the coefficients in which the columns are orthonormal.

This is shifted Cholesky QR, repeated until it holds. Unlike Householder QR it needs only Gram
matrices, so it runs on sharded rows, and a well-conditioned matrix is done in one pass.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..devices import on_one_cpu
from ..precision import epsilon
from .design import (
    Dense,
    Design,
    Diagonal,
    Explicit,
    Product,
    as_design,
    factor,
    gram_rows,
    matmul,
    sum_over_rows,
    with_diagonal,
)

_MOST_PASSES = 6


class Whitened(NamedTuple):
    """design = A @ basis."""

    design: Design
    basis: Explicit
    norms: Float[Array, " n"]  # the root mean square of each column of A
    singular: Bool[Array, ""]


def largest_condition(dtype: Any) -> float:
    """Past this condition number, after scaling, columns count as dependent: 3e12, or 3e5."""
    return epsilon(dtype) ** -0.8


def scale_columns(A: Any, weight: Array, anchored: Bool[Array, " n"]) -> Whitened:
    """Unit columns only, for when no n×n matrix can be afforded."""
    matrix = as_design(A)
    norms = jnp.sqrt(matrix.gram_diagonal(weight))
    basis = Diagonal(1 / jnp.where(norms > 0, norms, 1))
    return Whitened(Product(matrix, basis), basis, norms, jnp.any((norms == 0) & ~anchored))


def whiten(A: Any, weight: Array, anchored: Bool[Array, " n"]) -> Whitened:
    """Orthonormal columns under `weight`. Columns `anchored` by a regularizer may be dependent."""
    dtype, n = weight.dtype, A.shape[1]
    if isinstance(A, Design):
        size = jnp.ones(n, dtype)
        gram = A.gram(weight)
    else:
        # Dividing by the largest entry keeps squares from overflowing.
        size = jnp.max(abs(A), axis=0)
        size = jnp.where(size == 0, 1, size)
        inverse = 1 / size

        def piece(cut: Any, weight: Array) -> Array:
            rows = cut(A) * inverse[None] * jnp.sqrt(weight)[:, None]
            return matmul(rows.T, rows)

        gram = sum_over_rows(piece, weight, gram_rows(n))
    norms = jnp.sqrt(jnp.diag(gram)) * size
    unit = jnp.where(norms > 0, norms, 1)
    # A faint ridge row for each anchored column stands for the curvature of the regularizer.
    ridge = jnp.where(anchored, 300 / largest_condition(dtype), 0) * unit

    def improve(gram: Array, basis: Array) -> tuple[Array, Array]:
        rows = basis * ridge[None]
        return _inverse_factor(gram + matmul(rows, rows.T))

    # Bases are held transposed, as `Dense` holds matrices.
    change, rough = improve(gram, jnp.diag(1 / size))
    basis = change / size[None]
    design = Product(A, Dense(basis)) if isinstance(A, Design) else Dense(matmul(basis, A.T))

    def again(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        design, basis, _, passes = carry
        change, rough = improve(design.gram(weight), basis)
        basis = matmul(change, basis)
        if isinstance(design, Dense):
            return Dense(matmul(change, design.columns)), basis, rough, passes + 1
        return Product(A, Dense(basis)), basis, rough, passes + 1

    sound = lambda basis: jnp.max(abs(basis) * unit[None]) < largest_condition(dtype)
    unfinished = lambda c: c[2] & (c[3] < _MOST_PASSES) & sound(c[1])
    design, basis, rough, _ = jax.lax.while_loop(unfinished, again, (design, basis, rough, 1))
    return Whitened(design, Dense(basis), norms, rough | ~sound(basis))


@jax.jit
def _inverse_factor(gram: Array) -> tuple[Array, Array]:
    """L⁻¹ for L Lᵀ ≈ gram, and whether rounding leaves the result too far from orthonormal."""
    n, eps = len(gram), epsilon(gram.dtype)
    length = jnp.sqrt(jnp.diag(gram))
    length = jnp.where(length > 0, length, 1)
    shift = 16 * eps * (n + 4)
    lower = factor(with_diagonal(gram / length[:, None] / length[None], shift))
    solve = lambda rhs: jax.scipy.linalg.solve_triangular(lower, rhs, lower=True)
    identity = jnp.eye(n, dtype=gram.dtype)
    # Many right-hand sides at once wake BLAS's threads, which then spin and starve XLA's.
    inverse = jax.lax.map(solve, identity).T if on_one_cpu() and n <= 128 else solve(identity)
    error = shift * jnp.max(jnp.sum(inverse**2, axis=1))
    return inverse / length[None], error > max(eps**0.4, 20 * shift)
