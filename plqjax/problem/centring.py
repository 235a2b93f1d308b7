"""The first fit, which the standard form is centred on and takes its unit from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..precision import epsilon
from .design import Dense, factor, solve_factored, with_diagonal
from .task import Restrictions
from .whitening import Whitened


@jax.jit
def typical(r: Float[Array, " m"], weight: Float[Array, " m"]) -> Float[Array, ""]:
    """The median |r| over up to 128 spread-out rows, or the mean where that is 0."""
    stride = -(-len(r) // 128) | 1
    size, live = abs(r[::stride]), weight[::stride] > 0
    # Counting is cheaper than sorting at this size, to run and to compile.
    rank = jnp.sum((size[None] <= size[:, None]) & live[None], axis=1)
    median = jnp.min(jnp.where(live & (2 * rank > jnp.sum(live)), size, np.inf))
    return jnp.where((median > 0) & (median < np.inf), median, jnp.sum(weight * abs(r)))


def first_fit(
    whitened: Whitened, y: Array, weight: Array, anchored: Array, restrictions: Restrictions
) -> tuple[Array, ...]:
    """Coefficients to centre on; their residuals, with a unit and a size of rounding; and whether
    that is all they are."""
    design, basis, norms, _ = whitened
    n, eps = design.shape[1], epsilon(y.dtype)
    project = _projector(whitened, weight, anchored, restrictions.regularizer is not None)
    start = typical(y, weight)

    # Least squares is refined while it cancels most of y. If outliers are so large that they would
    # swamp the other rows' digits, it is replaced by steps on clipped residuals.
    def refine(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        beta, r, size, clipped, _, passes = carry
        trial = beta + project(jnp.where(clipped, jnp.clip(r, -4 * size, 4 * size), r))
        after = y - design.mv(trial)
        new = typical(after, weight)
        swamped = ~clipped & (new > 30 * start)
        more = swamped | (new < jnp.where(clipped, 0.9, 1e-2) * size)
        keep = lambda old, fresh: jnp.where(swamped, old, fresh)
        return (
            keep(beta, trial),
            keep(r, after),
            keep(size, new),
            clipped | swamped,
            more,
            passes + 1,
        )

    carry = (jnp.zeros(n, y.dtype), y, start, jnp.array(False), jnp.array(True), 0)
    most = 1 if restrictions.regularizer is not None else 2
    going = lambda c: c[4] & (c[5] < jnp.where(c[3], 30, most))
    beta, r, size, *_ = jax.lax.while_loop(going, refine, carry)
    origin = basis.mv(beta)
    noise = 8 * eps * (jnp.sum(abs(origin) * norms) + start)
    if restrictions:
        # A restriction can hold the fit far from least squares, however well that does.
        spread = jnp.minimum(typical(y - jnp.sum(weight * y), weight), start)
        size = jnp.maximum(size, eps**0.25 * spread)
    # A median at rounding level means that most rows fit exactly; the others set the unit.
    size = jnp.where(size > noise, size, jnp.sum(weight * abs(r)))
    exact = jnp.max(jnp.where(weight > 0, abs(r), 0)) <= noise
    unit = jnp.where(exact & (size <= noise), jnp.where(start > 0, start, 1), size)
    return origin, r, unit, noise, exact


def _projector(whitened: Whitened, weight: Array, anchored: Array, regularized: bool) -> Any:
    """r ↦ the β that fits it by least squares, with a ridge on regularized coefficients."""
    design, basis, norms, _ = whitened
    m, n = design.shape
    ridge = jnp.where(anchored, (1e-4 if m > 2 * n else 1.0) * norms**2, 0)
    if not isinstance(basis, Dense):
        normal = lambda v: design.rmv(weight * design.mv(v)) + basis.gram_diagonal(ridge) * v
        solve = lambda g: jax.scipy.sparse.linalg.cg(normal, g, tol=1e-6, maxiter=50)[0]
    elif regularized:
        matrix = basis.gram(ridge)
        lower = factor(with_diagonal(matrix, 1 + 8 * n * epsilon(weight.dtype) * jnp.diag(matrix)))
        solve = lambda g: solve_factored(lower, g)
    else:
        solve = lambda g: g
    return lambda r: solve(design.rmv(weight * r))
