"""Starting factors that gross errors cannot capture.

A plain SVD spends its components on the largest errors, and a local method never gets them back.
So the start is built up from 0 by truncated SVDs of the fit plus its clipped residuals.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ..core.precision import Scalar
from ..penalties import ops
from ..runtime.control import select, when
from .dense import (
    Left,
    Right,
    orthonormalised,
    outer_rows,
    product,
    solve_each,
    typical_entry,
    whiteners,
)
from .observed import ObservedMatrix

_ROUNDS = 6
_SPARE = 4  # extra directions, which speed up the subspace iteration
_CLIP = 2.5  # typical residuals
_LONGEST_STRIDE = 1.5  # makes up for missing entries, short of overshooting
_REWEIGHTINGS = 6


def initial_factors(problem: ObservedMatrix, rank: int) -> tuple[Left, Right]:
    """U, and V with orthonormal rows."""
    (m, n), dtype = problem.Y.shape, problem.Y.dtype
    width = min(rank + _SPARE, m, n)
    # Least squares is meant to follow the large entries.
    some = problem.family.penalty(problem.family.usual()[0])
    reach = np.inf if ops.is_plq(some) and not len(some.breakpoints()) else _CLIP
    stride = jnp.minimum(float(m * n) / problem.count, _LONGEST_STRIDE)

    def refine(index: int, carry: tuple[Left, Right, Scalar]) -> tuple[Left, Right, Scalar]:
        U, directions, level = carry
        V = directions[:rank]
        level = jnp.maximum(typical_entry(problem.residual(U, V), level), jnp.finfo(dtype).tiny)
        R = problem.afresh(U, V, 0)[1]
        trial = index == _ROUNDS
        push = jnp.where(trial, R, stride * jnp.clip(R, -reach * level, reach * level))
        P = orthonormalised(orthonormalised(U @ (V @ directions.T) + push @ directions.T))
        left, values, directions = jnp.linalg.svd((P.T @ U) @ V + P.T @ push, full_matrices=False)
        # Components that noise of this level could have made wait until the level has fallen.
        noise = jnp.where(index < _ROUNDS - 2, level * (m**0.5 + n**0.5), 0)
        values = jnp.where(values >= jnp.minimum(noise, values[0]), values, 0)
        U = P @ (left * values[None])[:, :rank]
        # One last round goes without clipping, and is kept only if Y has exactly this rank.
        exact = lambda: problem.fits(problem.residual(U, directions[:rank]))
        kept = when(jnp.asarray(trial), exact, jnp.array(True))
        return select(kept, (U, directions, level), carry)

    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((n, width)))[0].T
    start = jnp.zeros((m, rank), dtype), jnp.asarray(directions, dtype), jnp.array(np.inf, dtype)
    U, directions, _ = jax.lax.fori_loop(0, _ROUNDS + 1, refine, start)
    return U, directions[:rank]


def initial_coefficients(problem: ObservedMatrix, V: Right) -> Left:
    """U for a fixed V, by reweighted least squares from 0."""
    m, k = len(problem.Y), len(V)

    def reweight(_: int, U: Left) -> Left:
        R = problem.Y - product(U, V)
        level = typical_entry(R)
        weights = problem.observed(jnp.where(abs(R) > level, level / abs(R), 1))
        T = whiteners((weights @ outer_rows(V.T, V.T)).reshape(m, k, k))
        return U + solve_each(T, problem.observed(weights * R) @ V.T)

    return jax.lax.fori_loop(0, _REWEIGHTINGS, reweight, jnp.zeros((m, k), V.dtype))
