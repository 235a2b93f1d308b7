"""Fitting a resample whose rows no longer determine every coefficient.

Each direction that the rows leave free gets one extra row, which asks for 0 along it. The fit meets
those exactly, at no cost to any other row, and they weigh too little to move the shape. So it stays
the same kind of problem, with the same solver.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.precision import epsilon
from ..linalg.design import Design
from ..problem.task import Task

# Past this many columns of a sparse matrix or an operator, no n×n matrix is formed, and only a
# column that has become zero is found.
_MOST_COLUMNS = 2000
# Rounding moves an eigenvalue of an n×n Gram matrix by a few times ε√n. This is a safe multiple.
_ROUNDING = 32


class Lost(NamedTuple):
    """What a resample has lost."""

    pins: Float[Array, "k n"] | Float[Array, " n"]  # the extra rows, or their diagonal
    free: Bool[Array, " k"]  # which of them are needed
    undetermined: Bool[Array, " n"]


class Reference(eqx.Module):
    """All the rows, in coordinates where their Gram matrix is the identity."""

    design: Float[Array, "m n"] | Design  # a dense one is already in those coordinates
    root: Float[Array, "n n"] | None  # R, with RᵀR the Gram matrix per unit of weight
    inverse: Float[Array, "n n"] | None
    norms: Float[Array, " n"]  # the root mean square of each column
    regularized: Bool[Array, " n"]  # a regularizer determines these, whatever the rows

    @classmethod
    def of(cls, task: Task) -> "Reference":
        A, n = task.A, task.A.shape[1]
        weight = task.row_weights() / jnp.sum(task.row_weights())
        regularized = task.restrictions.regularized(n)
        if isinstance(A, Design):
            norms = jnp.sqrt(A.gram_diagonal(weight))
        else:
            A = jnp.where(weight[:, None] > 0, A, 0)
            norms = jnp.sqrt(weight @ A**2)
        norms = jnp.where(norms > 0, norms, 1)
        ridge = jnp.where(regularized, norms, 0)
        if not isinstance(A, Design):
            rows = jnp.concatenate([A * jnp.sqrt(weight)[:, None], jnp.diag(ridge)])
            root = jnp.linalg.qr(rows, mode="r")
        elif n <= _MOST_COLUMNS:
            root = jnp.linalg.cholesky(A.gram(weight) + jnp.diag(ridge**2), upper=True)
        else:
            return cls(A, None, None, norms, regularized)
        inverse = jax.scipy.linalg.solve_triangular(root, jnp.eye(n, dtype=root.dtype))
        return cls(A if isinstance(A, Design) else A @ inverse, root, inverse, norms, regularized)

    def loss(self, weights: Float[Array, " m"]) -> Lost:
        """What is lost under `weights`. If that is everything, the fit is left to refuse them."""
        design, weight, eps = self.design, weights / jnp.sum(weights), epsilon(weights.dtype)
        if self.root is None or self.inverse is None:
            assert isinstance(design, Design)
            zero = (design.gram_diagonal(weight) == 0) & ~self.regularized
            zero &= ~zero.all()
            return Lost(self.norms, zero, zero)
        scaled = self.inverse * self.norms[:, None]
        tolerance: float | Array = _ROUNDING * eps * math.sqrt(len(scaled))
        if isinstance(design, Design):
            gram = self.inverse.T @ (design.gram(weight) @ self.inverse)
            # Transforming a Gram matrix magnifies its rounding by the columns' collinearity.
            tolerance = jnp.minimum(tolerance * jnp.max(jnp.sum(scaled**2, axis=1)), eps**0.5)
        else:
            gram = (design.T * weight[None]) @ design
        gram += jnp.where(self.regularized[None], scaled.T, 0) @ scaled
        values, vectors = jnp.linalg.eigh(gram)
        free = values <= tolerance * jnp.maximum(values[-1], 1)
        free &= ~free.all()
        # No more directions can be lost than there are rows.
        free, vectors = free[: len(weights)], vectors[:, : len(weights)]
        moved = jnp.sum((scaled @ jnp.where(free[None], vectors, 0)) ** 2, axis=1)
        undetermined = moved > tolerance * jnp.sum(scaled**2, axis=1)
        pins = jnp.where(free[:, None], vectors.T @ self.root, 0)
        return Lost(pins, free, undetermined)


def pinned(
    task: Task, weights: Float[Array, " m"], loss: Lost
) -> tuple[Float[Array, "m+k n"] | Design, Float[Array, " m+k"], Float[Array, " m+k"]]:
    """The design, the responses and the weights, with the extra rows."""
    faint = epsilon(weights.dtype) ** 0.5 * jnp.sum(weights) / len(loss.free)
    extra = jnp.where(loss.free, faint, 0).astype(weights.dtype)
    A = task.A
    A = _Stacked(A, loss.pins) if isinstance(A, Design) else jnp.concatenate([A, loss.pins])
    return A, jnp.concatenate([task.y, 0 * extra]), jnp.concatenate([weights, extra])


class _Stacked(Design):
    """A design above some dense rows, or above a diagonal."""

    top: Design
    pins: Float[Array, "k n"] | Float[Array, " n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.top.shape[0] + len(self.pins), self.top.shape[1]

    def mv(self, x: Array) -> Array:
        return jnp.concatenate([self.top.mv(x), _times(self.pins, x)])

    def rmv(self, u: Array) -> Array:
        upper, lower = jnp.split(u, self.top.shape[:1])
        return self.top.rmv(upper) + _times(self.pins.T, lower)

    def gram(self, d: Array, signed: bool = False) -> Array:
        upper, lower = jnp.split(d, self.top.shape[:1])
        rows = self.pins if self.pins.ndim == 2 else jnp.diag(self.pins)
        return self.top.gram(upper, signed) + (rows.T * lower[None]) @ rows

    def gram_diagonal(self, d: Array) -> Array:
        upper, lower = jnp.split(d, self.top.shape[:1])
        return self.top.gram_diagonal(upper) + _times(self.pins.T**2, lower)


def _times(matrix: Array, vector: Array) -> Array:
    return matrix @ vector if matrix.ndim == 2 else matrix * vector
