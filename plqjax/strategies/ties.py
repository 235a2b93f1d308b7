"""Equal values of y, onto which a likelihood with a free scale can collapse.

The commonest value is a *spike* if it is far commoner than any other. A spike is taken for a code
for missing data, unless it holds too many rows for that, or the predictors explain it, as they do a
floor.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.control import Flag
from ..core.precision import TINY, Scalar, sliver
from ..linalg.least_squares import least_squares
from ..model.centring import typical
from ..model.problem import Problem
from .subsampling import spread_rows

_LOOKED_AT = 256  # rows, among which a value that 2% of them share is nearly sure to repeat
_FEWEST, _FEWEST_ROWS = 5, 3  # observations, in so many rows, that are more than chance
_ALONE = 4  # a spike is this many times as common as the next value
_LEAST_CODED, _MOST_CODED = 0.02, 0.35  # shares of the rows
# y is tied if one value has this share. At an end of its range less will do, since the fit of a
# skewed density can settle on that end.
_TIED, _TIED_AT_END = 0.15, 0.05
_DOMINANT = 0.4  # with this share on one value, the M-scale is about to collapse
_CLEAR = 4  # standard deviations


class Ties(NamedTuple):
    value: Scalar  # the commonest
    share: Scalar
    spike: Flag
    many: Flag  # enough to collapse onto
    resolution: Scalar  # the least scale by which rows can be judged, if there are `many`

    @classmethod
    def of(cls, y: Float[Array, " m"], weights: Float[Array, " m"], extent: Array) -> "Ties":
        """`weights` are frequencies."""
        rows, real = spread_rows(extent[0], min(_LOOKED_AT, len(y)))
        seen, weight = y[rows], jnp.where(real, weights[rows], 0)
        counts = jnp.where(weight > 0, (seen[:, None] == seen[None]).astype(y.dtype) @ weight, 0)
        first = seen[jnp.argmax(counts)]
        second = seen[jnp.argmax(jnp.where(seen == first, -1, counts))]

        values, live, total = jnp.stack([first, second])[:, None], weights > 0, jnp.sum(weights)
        equal = y[None] == values
        count, next_count = equal.astype(y.dtype) @ weights
        gap = jnp.min(jnp.where(live[None] & ~equal, abs(y[None] - values), np.inf))
        at_end = ~jnp.any(live & (y < first)) | ~jnp.any(live & (y > first))
        share = count / total
        real = (count >= _FEWEST) & (jnp.sum(live & equal[0]) >= _FEWEST_ROWS) & (gap < np.inf)
        spike = real & (share >= _LEAST_CODED) & (count >= _ALONE * next_count)
        spike &= total - count > 2 * extent[1]
        others = typical(y - first, jnp.where(equal.any(axis=0), 0, weights) / total, extent[0])
        others = jnp.minimum(others, abs(second - first))
        resolution = jnp.where(~spike & (share >= _DOMINANT), jnp.maximum(gap, others), gap)
        many = real & (share >= jnp.where(at_end, _TIED_AT_END, _TIED))
        return cls(first, share, spike, many, resolution)

    @property
    def ordinary(self) -> Flag:
        """Whether too many rows have the value for them to be errors."""
        return self.share > _MOST_CODED

    def is_code(self, problem: Problem, on: Bool[Array, " m"], far: Bool[Array, " m"]) -> Flag:
        """`on` marks the spike's rows, and `far` those that the resistant fit does not explain."""
        design, weight, n = problem.design, jnp.where(on, problem.weight, 0), problem.extent[1]
        share = jnp.sum(weight)
        fitted = design.mv(least_squares(design, problem.weight, on.astype(share.dtype) - share))
        # The count times this R² is χ²ₙ if the rows were picked at random.
        explained = problem.mean(fitted**2) / (share * (1 - share) + TINY)
        at_random = explained * problem.total_weight < n + _CLEAR * jnp.sqrt(2 * n)
        unexplained = 2 * jnp.sum(jnp.where(far, weight, 0)) > share
        # Repeats of one row have equal y as a matter of course.
        norms = design.gram_diagonal(weight)
        repeats = jnp.sum(norms * share - design.rmv(weight) ** 2) <= sliver(
            share.dtype
        ) * share * jnp.sum(norms)
        return self.spike & ~self.ordinary & (at_random | unexplained) & ~repeats
