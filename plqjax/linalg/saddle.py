"""Saddle-point systems with diagonal blocks, solved in the smaller of their two dimensions."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from ..core.precision import ByRow, epsilon, root_epsilon
from .cholesky import factor, solve_factored, with_diagonal
from .design import Design
from .scaled import row_gram

_LARGEST_FACTOR = 4000  # rows of a matrix to factorise; conjugate gradients take over from there
_CG_STEPS = 1000
_SHIFT = 16  # roundings, relative to the diagonal: it keeps a singular Gram matrix definite

Columns = Float[Array, " n"]


def saddle_solver(
    A: Design, p: Columns, q: ByRow
) -> Callable[[Columns, ByRow], tuple[Columns, ByRow]]:
    """(a, b) ↦ the (x, u) with x/p − Aᵀu = a and A x + u/q = b. Where p or q is 0, x or u is."""
    m, n = A.shape
    if n <= m:
        solve = _inverse(p, lambda x: A.rmv(q * A.mv(x)), lambda: A.gram(q, signed=True))

        def by_columns(a: Columns, b: ByRow) -> tuple[Columns, ByRow]:
            x = solve(a + A.rmv(q * b))
            return x, q * (b - A.mv(x))

        return by_columns
    solve = _inverse(q, lambda u: A.mv(p * A.rmv(u)), lambda: row_gram(A, p))

    def by_rows(a: Columns, b: ByRow) -> tuple[Columns, ByRow]:
        u = solve(b - A.mv(p * a))
        return p * (a + A.rmv(u)), u

    return by_rows


def _inverse(
    d: Array, product: Callable[[Array], Array], gram: Callable[[], Array]
) -> Callable[[Array], Array]:
    """That of diag(1/d) + G, for a G that is given by its `product` and as a matrix."""
    root = jnp.sqrt(d)
    if len(d) > _LARGEST_FACTOR:
        system, tol = lambda v: v + root * product(root * v), root_epsilon(d.dtype)
        return lambda rhs: root * cg(system, root * rhs, tol=tol, maxiter=_CG_STEPS)[0]
    matrix = gram() * root[:, None] * root[None]
    # LAPACK reads by columns, so the transpose, which is the same matrix, needs no copy.
    lower = factor(with_diagonal(matrix, 1 + _SHIFT * epsilon(d.dtype) * matrix).T)
    return lambda rhs: root * solve_factored(lower, root * rhs)
