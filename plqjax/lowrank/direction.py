"""The Newton direction in both factors at once.

For slopes G, curvatures W and Δ = dU·V + U·dV, it minimises

    −⟨G, Δ⟩ + ⟨W, Δ²⟩/2 − ⟨Λ, dU·dV⟩.

Given dV, each row of dU solves its own k×k system. Eliminating those leaves a system in dV alone,
which conjugate gradients solve without forming it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..core.precision import Scalar, epsilon
from .dense import (
    Left,
    Matrix,
    Right,
    across,
    across_each,
    larger,
    orthonormalised,
    outer_rows,
    product,
    ratio,
    solve_each,
    whiteners,
)

# Near the Laplace limit the reduced system is ill-conditioned, and a step cut short is useless.
_MOST_ITERATIONS = 2000
_LOW_RANK = 6  # up to this rank, one thin product with W is quicker than two plain ones
_MATTERS = 0.02  # the bilinear term's size, beside the weakest component, that is worth a pass
_LEAST_SPARE = 100  # roundings: what is left of an entry's weight, whatever its leverage


class Direction(NamedTuple):
    own: Left  # the step in U if V stays
    following: Left  # what U adds to keep up with dV
    dV: Right
    gain: Scalar  # ⟨G, Δ⟩: twice the decrease that the model predicts


def _weighted(W: Matrix, U: Left, dV: Right, V: Right) -> Left:
    """(W ∘ U·dV)·Vᵀ. At a low rank it is one thin product with W."""
    k = len(V)
    if k > _LOW_RANK:
        return (W * (U @ dV)) @ V.T
    return jnp.sum((W @ outer_rows(V.T, dV.T)).reshape(-1, k, k) * U[:, None, :], axis=2)


def _weighted_back(W: Matrix, U: Left, dU: Left, V: Right) -> Right:
    """Uᵀ·(W ∘ dU·V)."""
    k = len(V)
    if k > _LOW_RANK:
        return U.T @ (W * (dU @ V))
    return jnp.sum(across(outer_rows(U, dU), W).reshape(k, k, -1) * V[None], axis=1)


def newton_direction(
    G: Matrix,
    W: Matrix,
    dual: Matrix,
    U: Left,
    V: Right,
    residual: Scalar,
    accuracy: Scalar,
    move_V: bool,
) -> Direction:
    """U and V are as `principal` leaves them, and `residual` is the residuals' typical size."""
    (m, n), k = G.shape, len(V)
    VV, UU = outer_rows(V.T, V.T), outer_rows(U, U)
    rows = whiteners((W @ VV).reshape(m, k, k))
    descent = G @ V.T
    own = solve_each(rows, descent)
    gain = jnp.sum(own * descent)
    if not move_V:
        return Direction(own, jnp.zeros_like(U), jnp.zeros_like(V), gain)

    # The last term is kept off the factors' own spans, where it vanishes at a solution anyway.
    # Steps that leave UV as it is then have no curvature at all, rather than a negative one.
    P = orthonormalised(U)
    off_U = lambda dU: dU - P @ (P.T @ dU)
    off_V = lambda dV: dV - (dV @ V.T) @ V
    # It is of the order of the residuals over the weakest component, and often not worth a pass.
    matters = residual * (m**0.5 + n**0.5) > _MATTERS * jnp.linalg.norm(U[:, -1])

    def to_rows(dV: Right) -> Left:
        plain = _weighted(W, U, dV, V)
        return jax.lax.cond(matters, lambda: plain - off_U(dual @ off_V(dV).T), lambda: plain)

    def to_columns(dU: Left) -> Right:
        plain = _weighted_back(W, U, dU, V)
        return jax.lax.cond(matters, lambda: plain - off_V(across(off_U(dU), dual)), lambda: plain)

    # The reduced system's diagonal blocks. The heaviest entries mostly pin their own row, and
    # their leverage discounts that.
    inverses = jnp.einsum("mab,mac->mbc", rows, rows).reshape(m, -1)
    spare = larger(1 - W * product(inverses, VV.T), _LEAST_SPARE * epsilon(W.dtype))
    whole, discounted, pull = across_each((UU, W), (UU, W * spare), (U, G))
    H, columns = whole.T.reshape(n, k, k), whiteners(discounted.T.reshape(n, k, k))

    def reduced(dV: Right) -> tuple[Right, Left]:
        direct, following = jnp.sum(H * dV.T[:, None, :], axis=2).T, -solve_each(rows, to_rows(dV))
        return off_V(direct + to_columns(following)), following

    precondition = lambda x: off_V(solve_each(columns, x.T).T)
    b = off_V(pull - to_columns(own))
    dV, following = _conjugate_gradients(reduced, precondition, b, accuracy, m)
    return Direction(own, following, dV, gain + jnp.vdot(b, dV))


def _conjugate_gradients(
    apply: Callable[[Right], tuple[Right, Left]],
    precondition: Callable[[Right], Right],
    b: Right,
    accuracy: Scalar,
    m: int,
) -> tuple[Right, Left]:
    """A rough x with apply(x)[0] = b, cut short where the curvature is not positive.

    With it comes apply(x)[1], which is linear in x too, and has `m` rows.
    """

    def advance(carry: tuple) -> tuple:
        (x, beside), residual, search, energy, count = carry
        image, other = apply(search)
        curvature = jnp.vdot(search, image)
        convex = curvature > 0
        length = jnp.where(convex, ratio(energy, curvature), jnp.where(count == 0, 1, 0))
        residual = residual - length * image
        z = precondition(residual)
        remaining = jnp.where(convex, jnp.vdot(residual, z), 0)
        found = x + length * search, beside + length * other
        return found, residual, z + remaining / energy * search, remaining, count + 1

    z = precondition(b)
    first = jnp.vdot(b, z)
    unfinished = lambda c: (c[3] > accuracy**2 * first) & (c[4] < _MOST_ITERATIONS)
    start = (jnp.zeros_like(b), jnp.zeros((m, len(b)), b.dtype)), b, z, first, jnp.int32(0)
    return jax.lax.while_loop(unfinished, advance, start)[0]
