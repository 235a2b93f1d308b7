"""A series on its knots, which are the distinct values of x, and the differences between those."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import cummax, cummin
from jaxtyping import Array, Bool, Float, Int

from ..core.precision import ByRow, Scalar, epsilon
from ..core.tracing import namespace
from ..linalg.banded import Banded
from ..runtime.buckets import MOST_ROWS, padded, padded_length
from ..storage import stored

ByKnot = Float[Array, " n"]
Order = int | Int[Array, ""]
ORDERS = (1, 2, 3)  # to choose among


@stored("Knots")
class Knots(NamedTuple):
    """Arrays that are None would be those of a long series with unit spacing. All may be padded."""

    distinct: Int[Array, ""]  # how many there are
    spacing: Scalar  # a usual gap, which is the unit of the next two
    positions: ByKnot | None
    gaps: ByKnot | None  # to the next knot
    of_row: Int[Array, " m"] | None  # for the rows in order of x
    unsort: Int[Array, " given"] | None  # the place of each of the user's rows among those

    def length(self, rows: int) -> int:
        return rows if self.gaps is None else len(self.gaps)

    def padding(self, like: ByRow) -> ByKnot:
        """1 for each place that holds no knot, and 0 for the rest."""
        places = jnp.arange(self.length(len(like)), dtype="int32")
        return (places >= self.distinct).astype(like.dtype)

    def picker(self, like: ByRow) -> Banded:
        """The design that takes each row to its knot."""
        return Banded([jnp.ones_like(like)], self.length(len(like)), self.of_row)

    def interpolated(self, values: ByKnot, known: Bool[Array, " n"]) -> ByKnot:
        """Linear between the `values` that are `known`, and level beyond them."""
        n, places = len(values), jnp.arange(len(values), dtype="int32")
        left = cummax(jnp.where(known, places, -1))
        right = cummin(jnp.where(known, places, n), reverse=True)
        left, right = jnp.where(left < 0, right, left), jnp.where(right == n, left, right)
        x = places if self.positions is None else jnp.asarray(self.positions)
        run, gap = ((x[k] - x[left]).astype(values.dtype) for k in (places, right))
        return values[left] + (values[right] - values[left]) * run / jnp.where(gap > 0, gap, 1)

    def differences(self, order: Order, like: ByRow) -> tuple[Banded, ByKnot, ByKnot]:
        """The changes in the derivative below that order; the x that each spans; and its weight."""
        n = self.length(len(like))
        live = (jnp.arange(n, dtype="int32") < self.distinct - order).astype(like.dtype)
        if isinstance(order, int):
            entries, span = self._differences(order, live)
        else:
            each = [self._differences(k, live) for k in ORDERS]
            pick = lambda *xs: jnp.select([order == k for k in ORDERS], xs)
            wide = [
                [*entries, *[0 * live] * (ORDERS[-1] + 1 - len(entries))] for entries, _ in each
            ]
            entries, span = list(map(pick, *wide)), pick(*(span for _, span in each))
        return Banded([x * live for x in entries], n), span, live

    def _differences(self, order: int, like: ByKnot) -> tuple[list[ByKnot], ByKnot]:
        """Tibshirani's recursion, for trend filtering on uneven x."""
        one = jnp.ones_like(like)
        ahead = lambda x: x if self.gaps is None else jnp.append(x[1:], x[-1:])
        entries, gaps, span = [one], one if self.gaps is None else self.gaps, one
        for k in range(1, order + 1):
            entries = [x / span for x in entries]
            later = [0 * one, *map(ahead, entries)]
            entries = [a - b for a, b in zip(later, [*entries, 0 * one], strict=True)]
            span, gaps = (span * (k - 1) + gaps) / k, ahead(gaps)
        return entries, span


def on_knots(x: Any, columns: list[Any], dtype: np.dtype, pads: bool) -> tuple[Knots, list[Any]]:
    """Also the columns, in order of x. If it `pads`, series of nearly one length share programs."""
    m = len(columns[0])
    if x is None and m > MOST_ROWS:
        return Knots(np.int32(m), np.ones(()), None, None, None, None), columns  # type: ignore[arg-type]
    x = np.arange(m, dtype=float) if x is None else x
    xp = namespace(x)
    order = xp.argsort(x, stable=True)
    x, unsort = x[order], xp.argsort(order, stable=True).astype("int32")
    steps = xp.diff(x, append=x[-1:])
    # The upper quartile stands up to a far value of x, and to pairs that differ only by rounding.
    spacing = xp.sort(steps)[m - 1 - xp.sum(steps > 0, dtype="int32") // 4]
    spacing = xp.where(spacing == 0, 1, spacing)
    apart = steps > epsilon(dtype) ** (1 / 3) * spacing
    of_row = xp.cumsum(xp.roll(apart, 1), dtype="int32")
    count = of_row[-1] + 1
    n = m if xp is not np else padded_length(int(count)) if pads else int(count)
    places = xp.arange(n, dtype="int32")
    positions = x[xp.minimum(xp.searchsorted(of_row, places), m - 1)] / spacing
    gaps = xp.where(places < count - 1, xp.diff(positions, append=positions[-1:]), 1)
    columns = [namespace((column, order)).asarray(column)[order] for column in columns]
    if pads:
        columns = [padded(column, (padded_length(m),)) for column in columns]
        of_row = np.pad(of_row, (0, padded_length(m) - m))
    return Knots(count, spacing, positions, gaps, of_row, unsort), columns
