"""Equal values of y, onto which a likelihood with a free scale can collapse.

The commonest value is taken for a code for missing data if a fit to the other rows is far from it;
or if it is a *spike*, far commoner than any other value, on rows that seem picked at random. It is
no code if it holds too many rows for that, or if censoring at an end of the range explains it. A
row of great weight is a tie, as its copies would be.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.precision import TINY, ByRow, Scalar, sliver
from ..linalg.least_squares import least_squares
from ..problem.centring import median, typical
from ..problem.problem import Problem
from ..runtime.control import Flag
from ..solvers.subsampling import spread_rows
from .outliers import SUSPECT

_LOOKED_AT = 256  # observations, among which a value that 2% of them share is nearly sure to repeat
_FEWEST = 5  # observations that are more than chance
_ALONE = 4  # a spike is this many times as common as the next value
_LEAST_CODED, _MOST_CODED = 0.02, 0.35  # shares of the rows
# y is tied if one value has this share. At an end of its range less will do, since the fit of a
# skewed density can settle on that end.
_TIED, _TIED_AT_END = 0.15, 0.05
_APART = 10  # two values this many spreads from all others are both codes
_CLEAR = 4  # standard deviations


class Ties(NamedTuple):
    value: Scalar  # the commonest
    share: Scalar  # 0 if it repeats no more than by chance
    end: Scalar  # −1 if it is the least value, 1 if it is the greatest, and otherwise 0
    spike: Flag
    many: Flag  # enough to collapse onto
    many_more: Flag  # whether the next value has enough for that too
    resolution: Scalar  # the least scale by which the rows can be judged

    @classmethod
    def of(cls, y: ByRow, weights: ByRow, columns: Scalar, most: int = _LOOKED_AT) -> "Ties":
        """`weights` are frequencies. The commonest value is sought among at `most` so many."""
        seen = y[spread_rows(weights, size := min(most, _LOOKED_AT))]
        counts = jnp.sum(seen[:, None] == seen[None], axis=1)
        first = seen[jnp.argmax(counts)]
        second = seen[jnp.argmax(jnp.where(seen == first, -1, counts))]

        values, live, total = jnp.stack([first, second])[:, None], weights > 0, jnp.sum(weights)
        equal = live[None] & (y[None] == values)
        counts = equal.astype(y.dtype) @ weights
        gap = jnp.min(jnp.where(live[None] & ~equal, abs(y[None] - values), np.inf))
        real = (counts >= _FEWEST) & (gap < np.inf)
        share, next_share = jnp.where(real, counts / total, 0)
        spike = (share >= _LEAST_CODED) & (counts[0] >= _ALONE * counts[1])
        spike &= total - counts[0] > 2 * columns
        below, above = (jnp.any(live & side).astype(y.dtype) for side in (y < first, y > first))
        many = share >= jnp.where(below != above, _TIED_AT_END, _TIED)

        rest = ((seen != first) & (seen != second)).astype(y.dtype) / size
        spread = typical(seen - median(seen, rest, size), rest, size)
        # The gap round a code says nothing of the noise.
        coded = (share <= _MOST_CODED) & (spike | ((spread > 0) & (gap > _APART * spread)))
        resolution = jnp.where(many & ~coded, gap, 0)
        many_more = next_share >= _TIED * (1 - share)
        return cls(first, share, below - above, spike, many, many_more, resolution)

    def is_code(self, problem: Problem, on: Bool[Array, " m"], z: Float[Array, " m"]) -> Flag:
        """`on` marks the rows with the value, and `z` is in scales from the resistant fit."""
        design, weight, n = problem.design, jnp.where(on, problem.weight, 0), problem.extent[1]
        share = jnp.sum(weight)
        fitted = design.mv(least_squares(design, problem.weight, on.astype(share.dtype) - share))
        # The count times this R² is χ²ₙ if the rows were picked at random.
        explained = problem.mean(fitted**2) / (share * (1 - share) + TINY)
        at_random = explained * problem.total_weight < n + _CLEAR * jnp.sqrt(2 * n)
        # A row whose fitted value is beyond a floor or a ceiling belongs on it.
        far = jnp.where(self.end == 0, abs(z), self.end * z) > SUSPECT
        unexplained = 2 * jnp.sum(jnp.where(far, weight, 0)) > share
        # Repeats of one row have equal y as a matter of course.
        square, mean = share * jnp.sum(design.gram_diagonal(weight)), design.rmv(weight)
        varied = mean @ mean < (1 - sliver(share.dtype)) * square
        possible = (self.share >= _LEAST_CODED) & (self.share <= _MOST_CODED) & varied
        return possible & (unexplained | (self.spike & at_random & (self.end == 0)))
