"""Weighted least squares on columns that are roughly orthonormal."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.precision import TINY
from .cholesky import (
    Square,
    factor,
    gram_rounding,
    solve_factored,
    triangular_inverse,
    with_diagonal,
)
from .design import Dense, Design


def _factored(design: Design, weight: Float[Array, " m"]) -> Square:
    """The Gram matrix's factor, with a ridge at rounding level."""
    gram = design.gram(weight)
    size = jnp.max(jnp.diag(gram)) + TINY
    return factor(with_diagonal(gram, gram_rounding(gram) * size))


def least_squares(design: Design, weight: Float[Array, " m"], r: Float[Array, " m"]) -> Array:
    """The coefficients that fit `r`. They are 0 along any direction that the rows leave open."""
    return solve_factored(_factored(design, weight), design.rmv(weight * r))


def whitener(design: Design, weight: Float[Array, " m"]) -> Square:
    """W for which |W q|² is the leverage of a row q of weight 1, against these rows."""
    return triangular_inverse(_factored(design, weight))


def leverages(design: Dense, whitening: Square) -> Float[Array, " m"]:
    return Dense(whitening @ design.columns).squared_row_norms()
