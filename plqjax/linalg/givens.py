"""A narrow band's normal matrix H as Uᵀ diag(d) U, by Gentleman's rotations with no square roots.

H is never formed. Its rows may be weighted λ times apart, and errors then grow as √λ, where those
of a Cholesky factor would grow as λ. Each pass is one loop over scalars, so the time is linear.

A row of U is a list: its entry of d, and then its entries to the right of the diagonal's 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.unstable import as_one_kernel

FactorRow = list[Array]
Triangle = list[FactorRow]  # successive rows, cut off after the same column


class RowSweep(NamedTuple):
    """The rows of a matrix, by their first columns. Each column has at least one."""

    entries: list[Float[Array, " steps"]]
    weight: Float[Array, " steps"]
    opens: Bool[Array, " steps"] | None  # whether it is its column's first; None if all are
    entering: Float[Array, " steps"]  # what H's diagonal has besides, at the row's last column


def inserted(triangle: Triangle, row: list[Array], weight: Array) -> Triangle:
    """The factor of a matrix, once weight · row rowᵀ has been added to that."""
    rotated = []
    for pivot, *entries in triangle:
        lead, *row = row
        total = pivot + weight * lead * lead
        inverse = 1 / jnp.where(total > 0, total, 1)
        kept, taken = jnp.where(total > 0, pivot * inverse, 1), weight * lead * inverse
        rotated.append([total, *(kept * u + taken * x for u, x in zip(entries, row, strict=True))])
        row, weight = [x - lead * u for u, x in zip(entries, row, strict=True)], weight * kept
    return rotated


def eliminated(sweep: RowSweep, leading: Array) -> FactorRow:
    """The row of U for each step's column, which is complete at that column's last step.

    `leading` is the start of the diagonal that `entering` continues.
    """

    def step(open_rows: Triangle, row: RowSweep) -> tuple[Triangle, FactorRow]:
        shifted = [[*each, jnp.zeros_like(row.weight)] for each in open_rows[1:]] + [[row.entering]]
        if (opens := row.opens) is not None:
            shifted = jax.tree.map(lambda a, b: jnp.where(opens, a, b), shifted, open_rows)
        open_rows = inserted(shifted, row.entries, row.weight)
        return open_rows, open_rows[0]

    def loop(sweep: RowSweep, leading: Array) -> FactorRow:
        zero, width = jnp.zeros((), leading.dtype), len(sweep.entries)
        start = [[pivot, *[zero] * (width - 1 - k)] for k, pivot in enumerate([zero, *leading])]
        return jax.lax.scan(step, start, sweep)[1]

    return as_one_kernel(loop, sweep, leading)


def substituted(factor: FactorRow, g: Float[Array, " n"]) -> Float[Array, " n"]:
    """H⁻¹g."""

    def forward(owed: list[Array], row: tuple[FactorRow, Array]) -> tuple[list[Array], Array]:
        (pivot, *entries), (first, *later) = row[0], [*owed, 0]
        z = row[1] - first
        return [x + u * z for x, u in zip(later, entries, strict=True)], z / pivot

    def backward(later: list[Array], row: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        x = row[1] - sum(u * x for u, x in zip(row[0][::-1], later[::-1], strict=True))
        return [x, *later][:-1], x

    def loops(factor: FactorRow, g: Array) -> Array:
        zeros = [jnp.zeros((), g.dtype)] * (len(factor) - 1)
        half = jax.lax.scan(forward, zeros, (factor, g))[1]
        return jax.lax.scan(backward, zeros, (factor[1:], half), reverse=True)[1]

    return as_one_kernel(loops, factor, g)


def diagonal_blocks(factor: FactorRow, width: int) -> Triangle:
    """For each column, the block of H⁻¹ that starts there. It is factored, with its order reversed.

    This is Takahashi's recursion, carried out on factors, so that the small variance of a
    difference is not lost beside the large ones of its terms.
    """

    def step(later: Triangle, row: FactorRow) -> tuple[Triangle, Triangle]:
        pivot, *entries = row

        def extended(known: FactorRow) -> FactorRow:
            return [*known, -_along(known, entries)]

        block = [*map(extended, later), [1 / pivot]]
        (variance, *furthest), *rest = block
        return inserted(rest, furthest, variance), block

    def loop(factor: FactorRow) -> Triangle:
        zero = jnp.zeros((), factor[0].dtype)
        return jax.lax.scan(step, [[zero] * k for k in range(width)[:0:-1]], factor, reverse=True)[
            1
        ]

    return as_one_kernel(loop, factor)


def quadratic_form(block: Triangle, row: list[Array]) -> Array:
    """rowᵀ B row, for one of the `diagonal_blocks` and a row that is no longer than that."""
    return sum((each[0] * _along(each, row) ** 2 for each in block), jnp.zeros_like(row[0]))


def _along(known: FactorRow, row: list[Array]) -> Array:
    """The product of a row with one of a block's, whose order is reversed."""
    entries = [*known[:0:-1], jnp.ones_like(known[0])]
    return sum((u * x for u, x in zip(entries, row, strict=False)), jnp.zeros_like(known[0]))
