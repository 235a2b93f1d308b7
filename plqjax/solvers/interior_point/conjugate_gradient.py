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

from ...precision import epsilon
from ...problem.design import solve_factored
from .blocks import Block
from .system import factored

_LARGEST_FACTOR = 6000


def conjugate_gradient(
    blocks: Sequence[Block], curvatures: Sequence[Array], shift: Array, accuracy: Array
) -> Callable[[Array], Array]:
    parts = [(block.design, d) for block, d in zip(blocks, curvatures, strict=True)]
    diagonal = reduce(jnp.add, [design.gram_diagonal(d) for design, d in parts])
    n, dtype = len(diagonal), diagonal.dtype

    def t2(v: Array) -> Array:
        return sum((design.rmv(d * design.mv(v)) for design, d in parts), shift * diagonal * v)

    def jacobi(v: Array) -> Array:
        return v / diagonal

    def solve(g: Array, preconditioner: Callable[[Array], Array], most: int) -> Array:
        return cg(t2, g, tol=100 * epsilon(dtype), atol=accuracy, maxiter=most, M=preconditioner)[0]

    if n > _LARGEST_FACTOR:
        return lambda g: solve(g, jacobi, 2 * n)
    probe = jnp.sqrt(diagonal) * jax.random.normal(jax.random.key(0), (n,), dtype)
    left = probe - t2(cg(t2, probe, tol=1e-3, maxiter=12, M=jacobi)[0])
    easy = left @ jacobi(left) < 1e-4 * n
    unused = lambda: jnp.zeros((n, n), dtype)
    lower = jax.lax.cond(easy, unused, lambda: factored(blocks, curvatures, shift))
    by_factor = lambda g: solve(g, lambda v: solve_factored(lower, v), 4)
    return lambda g: jax.lax.cond(easy, lambda g: solve(g, jacobi, 300), by_factor, g)
