"""Array operations on a tall matrix that neither sort, slice nor factorise along its rows.

That is what lets the rows be sharded: only sums over them cross between devices.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ..core.precision import Scalar, epsilon
from ..linalg.rows import fused
from ..runtime.devices import on_one_cpu

Matrix = Float[Array, "m n"]
Left = Float[Array, "m k"]
Right = Float[Array, "k n"]

CAP = 3  # in a typical size, entries count up to this many times it
_MOST_SLABS, _MOST_UNROLLED = 8, 18  # in a sum; and in all the sums of a kernel
_WORTH_VECTORISING = 30_000  # entries
_BATCHES = range(8, 33)  # of products, that XLA shares out well among its threads
_SPELLED_OUT = 4  # the highest rank at which a product is fused
_ROUNDINGS = 4  # in each step of an elimination
# A pass that leaves this share ends a search; it starts below overflow.
_SETTLED, _HEADROOM = 0.95, 8


def product(U: Left, V: Right) -> Matrix:
    """U @ V. At a low rank it is spelled out, so that it fuses with whatever reads it."""
    if not 0 < len(V) <= _SPELLED_OUT:
        return U @ V
    return sum((U[:, a, None] * V[None, a] for a in range(1, len(V))), U[:, :1] * V[:1])


def _cut(M: Matrix, counts: range, axes: Sequence[int]) -> tuple[int, int] | None:
    """An axis and the first of `counts` that divides it, if M is worth cutting into slabs."""
    cuts = ((axis, count) for count in counts for axis in axes if M.shape[axis] % count == 0)
    return next(cuts, None) if on_one_cpu() and M.size >= _WORTH_VECTORISING else None


def _folded(terms: Sequence[Matrix], axes: Sequence[int]) -> list[Matrix] | None:
    """Each matrix as the sum of a few slabs, by one kernel that stores none of them whole.

    XLA's CPU code takes a long sum one entry at a time. Short sums are unrolled and run side by
    side in vector registers, some four times as fast.
    """
    most = max(min(_MOST_SLABS, _MOST_UNROLLED // len(terms)), 2)
    if (cut := _cut(terms[0], range(most, 1, -1), axes)) is None:
        return None
    axis, count = cut
    slabs = [x.reshape(*x.shape[:axis], count, -1, *x.shape[axis + 1 :]) for x in terms]
    return fused(slabs, axis=axis)


def totals(terms: Sequence[Matrix]) -> Float[Array, " terms"]:
    """The sum of each matrix."""
    return jnp.stack([x.sum() for x in _folded(terms, (0, 1)) or fused(terms, axis=1)])


def across(A: Left, M: Matrix) -> Right:
    """AᵀM. If A is one column, XLA keeps that to one core unless it is a batch of products."""
    if A.shape[1] > 1 or (cut := _cut(M, _BATCHES, (0,))) is None:
        return A.T @ M
    A, M = (x.reshape(cut[1], -1, x.shape[1]) for x in (A, M))
    return jnp.einsum("bmk,bmn->bkn", A, M).sum(axis=0)


def across_each(*pairs: tuple[Left, Matrix]) -> list[Right]:
    """AᵀM for each pair. If every A is one column, they share a pass."""
    if all(A.shape[1] == 1 for A, _ in pairs) and (
        folded := _folded([A * M for A, M in pairs], (0,))
    ):
        return [x.sum(axis=0, keepdims=True) for x in folded]
    return [across(A, M) for A, M in pairs]


def larger(a: Array, b: ArrayLike) -> Array:
    """The maximum, or `a` if either is NaN: one instruction, where `jnp.maximum` takes four."""
    return jnp.where(a < b, b, a)


def smaller(a: Array, b: ArrayLike) -> Array:
    """The minimum, likewise."""
    return jnp.where(a > b, b, a)


def outer_rows(A: Float[Array, "m k"], B: Float[Array, "m k"]) -> Float[Array, "m k*k"]:
    """The outer product of each row of A with the same row of B, flattened."""
    return (A[:, :, None] * B[:, None, :]).reshape(len(A), -1)


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and 0 where the bottom is 0."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))


def whiteners(H: Float[Array, "*b k k"]) -> Float[Array, "*b k k"]:
    """A triangular T with TᵀT = H⁻¹, for H ⪰ 0. Directions that H lacks get a zero row."""
    k = H.shape[-1]
    least = _ROUNDINGS * k * epsilon(H.dtype) * jnp.diagonal(H, axis1=-2, axis2=-1)
    index = jnp.broadcast_to(jnp.arange(k), H.shape[:-1])

    def eliminate(a: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, T = carry
        pivot = rest[..., a, a]
        weight = jnp.where(pivot > least[..., a], jax.lax.rsqrt(pivot), 0)[..., None]
        column, row = rest[..., a, :] * weight, T[..., a, :] * weight
        below = jnp.where(index > a, column, 0)[..., None]
        T = jnp.where((index == a)[..., None], row[..., None, :], T - below * row[..., None, :])
        return rest - below * column[..., None, :], T

    identity = jnp.broadcast_to(jnp.eye(k, dtype=H.dtype), H.shape)
    return jax.lax.fori_loop(0, k, eliminate, (H, identity))[1]


def solve_each(T: Float[Array, "b k k"], x: Float[Array, "b k"]) -> Float[Array, "b k"]:
    """H⁻¹x for each H, given its whitener."""
    return jnp.sum(T * jnp.sum(T * x[:, None, :], axis=2)[:, :, None], axis=1)


def orthonormalised(U: Left) -> Left:
    """Orthonormal columns with the span of U's; a dependent column becomes 0."""
    U = ratio(U, jnp.max(abs(U), axis=0, keepdims=True))
    return U @ whiteners(U.T @ U).T


def principal(U: Left, V: Right) -> tuple[Left, Right]:
    """The same product, with orthonormal rows in V and orthogonal columns, longest first, in U."""
    Q, R = jnp.linalg.qr(V.T)
    U = U @ R.T
    turn = jnp.linalg.eigh(U.T @ U)[1][:, ::-1]
    return U @ turn, (Q @ turn).T


def typical_entry(x: Matrix, above: Scalar | float = np.inf) -> Scalar:
    """The c that is the mean of min(|x|, 3c) over the entries that are neither 0 nor NaN.

    Up to a third of them may be arbitrarily large. It is 0 if there are none. The search for it
    descends from `above`.
    """

    def capped_mean(cap: Scalar) -> Scalar:
        size = abs(smaller(larger(x, -cap), cap))  # clipped first, or XLA stores |x| for the loop
        return ratio(*totals([jnp.where(size > 0, size, 0), (size > 0).astype(x.dtype)]))

    def shrink(carry: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        return capped_mean(CAP * carry[0]), carry[0]

    start = jnp.minimum(jnp.array(jnp.finfo(x.dtype).max / _HEADROOM, x.dtype), above)
    return jax.lax.while_loop(lambda c: c[0] < _SETTLED * c[1], shrink, (start, 2 * start))[0]
