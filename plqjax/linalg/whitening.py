"""A basis for the coefficients in which the columns are orthonormal.

This is shifted Cholesky QR, repeated until it holds. Unlike Householder QR it needs only Gram
matrices, so it runs on sharded rows, and a well-conditioned matrix is done in one pass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.precision import edge, resolution
from ..runtime.control import Flag
from ..runtime.devices import on_one_cpu
from .cholesky import Square, factor, gram_rounding, with_relative_shift
from .design import Dense, Design, Diagonal, Explicit, Predictors, Product, as_design, gram_rows
from .normal import Structured
from .rows import Cut, in_blocks, sum_in_blocks

_MOST_PASSES = 6
# A regularized column gets a row of its own, which keeps the condition number this far inside what
# counts as singular. It stands for the curvature of the regularizer.
_RIDGE_MARGIN = 300
# Up to this many columns, BLAS's threads cost more than they give: they spin, and starve XLA's.
_SERIAL_COLUMNS = 128
_UNAVOIDABLE = 20  # times the shift: the error that is left in the best of passes


class Whitened(NamedTuple):
    """design = A @ basis."""

    design: Design
    basis: Explicit
    norms: Float[Array, " n"]  # the root mean square of each column of A
    dependent: Flag  # whether columns that are not zero depend on each other


class _Pass(NamedTuple):
    design: Design
    basis: Square  # transposed, as `Dense` holds matrices
    norms: Float[Array, " n"]
    rough: Flag
    sound: Flag
    number: Array


def scale_columns(A: Predictors, weight: Array) -> Whitened:
    """Unit columns only, for when no n×n matrix can be afforded."""
    matrix = as_design(A)
    norms = jnp.sqrt(matrix.gram_diagonal(weight))
    basis = Diagonal(1 / jnp.where(norms > 0, norms, 1))
    if isinstance(matrix, Structured):
        return Whitened(matrix.scale_columns(basis.entries), basis, norms, jnp.array(False))
    return Whitened(Product(matrix, basis), basis, norms, jnp.array(False))


def whiten(A: Predictors, weight: Array, regularized: Bool[Array, " n"] | None) -> Whitened:
    """Orthonormal columns under `weight`. Those that are `regularized` may be dependent."""
    (m, n), dtype = A.shape, weight.dtype
    # Dividing by the largest entry keeps squares from overflowing.
    size = jnp.ones(n, dtype) if isinstance(A, Design) else jnp.max(abs(A), axis=0)
    size = jnp.where(size == 0, 1, size)

    def improved(last: _Pass, gram: Square, from_start: bool) -> _Pass:
        norms = jnp.where(last.number == 0, jnp.sqrt(jnp.diag(gram)) * size, last.norms)
        unit = jnp.where(norms > 0, norms, 1)
        if regularized is not None:
            rows = (
                last.basis
                * jnp.where(regularized, _RIDGE_MARGIN * resolution(dtype) * unit, 0)[None]
            )
            gram += rows @ rows.T
        change, rough = _inverse_factor(gram)
        basis = change @ last.basis
        design: Design
        if isinstance(A, Design):
            design = Product(A, Dense(basis))
        else:
            assert isinstance(last.design, Dense)
            design = Dense(basis @ A.T if from_start else change @ last.design.columns)
        sound = jnp.max(abs(basis) * unit[None]) < 1 / resolution(dtype)
        return _Pass(design, basis, norms, rough, sound, last.number + 1)

    def scaled_gram(cut: Cut, weight: Array) -> Square:
        assert not isinstance(A, Design)
        rows = cut(A) * (1 / size)[None] * jnp.sqrt(weight)[:, None]
        return rows.T @ rows

    scaled = A if isinstance(A, Design) else Dense(A.T * (1 / size)[:, None])
    yes = jnp.array(True)
    state = _Pass(scaled, jnp.diag(1 / size), size, yes, yes, jnp.int32(0))
    # Short data take every pass in the one loop. For tall data that would be one copy more.
    if isinstance(A, Design):
        state = improved(state, A.gram(weight), True)
    elif in_blocks(m, gram_rows(n)) or not on_one_cpu():
        state = improved(state, sum_in_blocks(scaled_gram, weight, gram_rows(n)), True)
    state = jax.lax.while_loop(
        lambda last: last.rough & last.sound & (last.number < _MOST_PASSES),
        lambda last: improved(last, last.design.gram(weight), False),
        state,
    )
    return Whitened(state.design, Dense(state.basis), state.norms, state.rough | ~state.sound)


def _inverse_factor(gram: Square) -> tuple[Square, Flag]:
    """L⁻¹ for L Lᵀ ≈ gram, and whether rounding leaves the result too far from orthonormal."""
    n, shift = len(gram), gram_rounding(gram)
    length = jnp.sqrt(jnp.diag(gram))
    inverse_length = 1 / jnp.where(length > 0, length, 1)
    lower = factor(
        with_relative_shift(gram * inverse_length[:, None] * inverse_length[None], shift)
    )
    solve = lambda rhs: jax.lax.linalg.triangular_solve(lower, rhs, left_side=True, lower=True)
    identity = jnp.eye(n, dtype=gram.dtype)
    serial = on_one_cpu() and n <= _SERIAL_COLUMNS
    inverse = jax.lax.map(solve, identity).T if serial else solve(identity)
    error = shift * jnp.max(jnp.sum(inverse**2, axis=1))
    return inverse * inverse_length[None], error > max(edge(gram.dtype), _UNAVOIDABLE * shift)
