"""T₂ by preconditioned conjugate gradients, which need only products with the design.

T₂'s diagonal is a good preconditioner until the last few steps, when about n rows come to outweigh
all the others. From then on a Cholesky factor serves instead, if n is small enough to afford one.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array

from ...core.precision import epsilon
from ...linalg.cholesky import solve_factored
from ...problem.terms import Term
from .kkt import t2_cholesky

_LARGEST_FACTOR = 6000
_ROUNDINGS = 100  # the least relative residual to ask for
# The diagonal serves if this many steps leave this share of a random right-hand side.
_PROBE_STEPS, _PROBE_SHARE = 12, 0.01
_DIAGONAL_STEPS, _FACTOR_STEPS = 300, 4


def conjugate_gradient(
    terms: Sequence[Term], curvatures: Sequence[Array], shift: Array, accuracy: Array
) -> Callable[[Array], Array]:
    parts = [(term.design, d) for term, d in zip(terms, curvatures, strict=True)]
    diagonal = reduce(jnp.add, [design.gram_diagonal(d) for design, d in parts])
    diagonal = jnp.where(diagonal == 0, 1, diagonal)  # a column of padding
    n, dtype = len(diagonal), diagonal.dtype

    def t2(v: Array) -> Array:
        return sum((design.rmv(d * design.mv(v)) for design, d in parts), shift * diagonal * v)

    def jacobi(v: Array) -> Array:
        return v / diagonal

    def solve(g: Array, preconditioner: Callable[[Array], Array], most: int) -> Array:
        return cg(
            t2, g, tol=_ROUNDINGS * epsilon(dtype), atol=accuracy, maxiter=most, M=preconditioner
        )[0]

    if n > _LARGEST_FACTOR:
        return lambda g: solve(g, jacobi, 2 * n)
    probe = jnp.sqrt(diagonal) * jax.random.normal(jax.random.key(0), (n,), dtype)
    left = probe - t2(cg(t2, probe, tol=_PROBE_SHARE / 10, maxiter=_PROBE_STEPS, M=jacobi)[0])
    easy = left @ jacobi(left) < _PROBE_SHARE**2 * n
    unused = lambda: jnp.zeros((n, n), dtype)
    lower = jax.lax.cond(easy, unused, lambda: t2_cholesky(terms, curvatures, shift))
    by_factor = lambda g: solve(g, lambda v: solve_factored(lower, v), _FACTOR_STEPS)
    return lambda g: jax.lax.cond(easy, lambda g: solve(g, jacobi, _DIAGONAL_STEPS), by_factor, g)
