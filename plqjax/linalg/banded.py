"""Matrices in which each row's entries lie within a few adjacent columns."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from . import givens
from .normal import Normal, Structured


class Banded(Structured):
    """Entries that would lie past the last column are 0."""

    entries: list[Float[Array, " m"]]  # each row's first, its second, and so on
    columns: int = eqx.field(static=True)
    # Each row's first column. None is for a square matrix whose rows start on the diagonal.
    first: Int[Array, " m"] | None = None
    rank: Int[Array, " m"] | None = None  # among the rows that start there, if it has two entries

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries[0]), self.columns

    def picked(self, x: Array, offset: int = 0) -> Float[Array, " m"]:
        """For each row, the entry of x that is so far past its first column."""
        if self.first is None:
            return jnp.pad(x[offset:], (0, min(offset, len(x))))
        return x.at[self.first + offset].get(mode="clip")

    def mv(self, x: Array) -> Array:
        terms = [entry * self.picked(x, k) for k, entry in enumerate(self.entries)]
        return sum(terms[1:], terms[0])

    def rmv(self, u: Array) -> Array:
        n, sums = self.columns, [entry * u for entry in self.entries]
        if self.first is not None:
            sums = [jax.ops.segment_sum(x, self.first, n) for x in sums]
        return sum((jnp.pad(x, (k, 0))[:n] for k, x in enumerate(sums[1:], 1)), sums[0])

    def gram_diagonal(self, d: Array) -> Array:
        return dataclasses.replace(self, entries=[x * x for x in self.entries]).rmv(d)

    def scale_rows(self, factor: Array) -> "Banded":
        return dataclasses.replace(self, entries=[x * factor for x in self.entries])

    def scale_columns(self, factor: Array) -> "Banded":
        entries = [x * self.picked(factor, k) for k, x in enumerate(self.entries)]
        return dataclasses.replace(self, entries=entries)

    def row_norms(self) -> Array:
        return jnp.sqrt(sum(x * x for x in self.entries))

    @staticmethod
    def least_ridge(eps: float) -> float:
        return eps**2

    @staticmethod
    def normal(designs: Sequence["Banded"], weights: Sequence[Array], ridge: Array) -> "BandFactor":
        # A row of one entry needs no rotation: it goes straight onto the diagonal.
        pairs = list(zip(designs, weights, strict=True))
        diagonal = sum((x.gram_diagonal(w) for x, w in pairs if len(x.entries) == 1), ridge)
        if not (wide := [(x, w) for x, w in pairs if len(x.entries) > 1]):
            return BandFactor([diagonal])
        reach = max(len(x.entries) for x, _ in wide) - 1
        diagonal = jnp.pad(diagonal, (0, reach), constant_values=1)
        if len(wide) == 1 and wide[0][0].first is None:
            sweep = givens.RowSweep(wide[0][0].entries, wide[0][1], None, diagonal[reach:])
            return BandFactor(givens.eliminated(sweep, diagonal[:reach]))
        sweep, last = _interleaved(wide, diagonal[reach:], reach + 1)
        return BandFactor([x[last] for x in givens.eliminated(sweep, diagonal[:reach])])


def _interleaved(
    parts: list[tuple[Banded, Array]], entering: Array, width: int
) -> tuple[givens.RowSweep, Int[Array, " n"]]:
    """Their rows in one sweep, and each column's last step. An empty row opens each column."""
    n, steps = len(entering), len(entering) + sum(len(weight) for _, weight in parts)
    firsts = [jnp.arange(n, dtype="int32") if x.first is None else x.first for x, _ in parts]
    counts = [jax.ops.segment_sum(jnp.ones_like(first), first, n) for first in firsts]
    last = jnp.cumsum(sum(counts) + 1) - 1
    taken = opening = last - sum(counts)
    blank = jnp.zeros(steps, entering.dtype)
    values = [blank] * (width + 1)
    for (design, weight), first, count in zip(parts, firsts, counts, strict=True):
        places = taken[first] + 1 + (0 if design.rank is None else design.rank)
        for k, each in enumerate([weight, *design.entries]):
            values[k] = values[k].at[places].set(each)
        taken += count
    opens = jnp.zeros(steps, bool).at[opening].set(True)
    return givens.RowSweep(values[1:], values[0], opens, blank.at[opening].set(entering)), last


class BandFactor(Normal):
    rows: givens.FactorRow

    @property
    def pivots(self) -> Array:
        return self.rows[0]

    def solve(self, g: Array) -> Array:
        return givens.substituted(self.rows, g) if len(self.rows) > 1 else g / self.pivots

    def variances(self, designs: Sequence[Banded]) -> list[Array]:  # type: ignore[override]
        """The designs may be wider than those that were factored."""
        width = max(len(self.rows), *(len(x.entries) for x in designs))
        blocks = givens.diagonal_blocks(self.rows, width)
        return [givens.quadratic_form(jax.tree.map(x.picked, blocks), x.entries) for x in designs]
