"""A few rows that stand for all of them in a quantile regression, near a given fit.

After Portnoy and Koenker, the rows that are clearly above the fit are summed into one row, and
likewise those below. That can only lower the check loss, so the small problem's answer is the whole
problem's if every summed row is still on its side.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.precision import TINY, Scalar
from ..linalg.design import Dense
from ..penalties.prox import bisect
from ..problem.centring import typical
from ..problem.problem import Problem
from .subsampling import pick

_LOG_RANGE, _HALVINGS = 30, 10  # a band's width is sought within e^±30, to a few percent


class WorkingRows(NamedTuple):
    """The rows nearest to the fit, and then the two sums."""

    design: Dense
    residual: Float[Array, " size+2"]
    weight: Float[Array, " size+2"]  # as in the whole problem
    unit: Scalar  # a typical residual among them
    rows: Int[Array, " size"]  # in the whole problem; past its end where the set is not full
    reach: Scalar  # it holds the rows whose |residual| is within this many times their length

    @classmethod
    def of(cls, problem: Problem, r: Array, norms: Array, size: int) -> "WorkingRows":
        """`r` are the residuals of the fit, and `norms` the lengths of the rows."""
        design, weight = problem.design, problem.weight
        assert isinstance(design, Dense)
        # A change in β moves a residual in proportion to the length of its row.
        distance = jnp.where((weight > 0) & (norms > 0), abs(r) / norms, np.inf)
        reach = band(distance, size)
        rows, real = pick(distance <= reach, size)
        index = jnp.where(real, rows, len(r))
        summed = ~_kept(index, len(r))
        sides = jnp.where(jnp.stack([summed & (r > 0), summed & (r <= 0)]), weight[None], 0)

        share = jnp.where(real, weight[rows], 0)
        each = jnp.sum(share) / size + TINY
        unit = typical(r[rows], share, size)
        sums = jnp.stack([design.rmv(side) for side in sides], axis=1) / each
        return cls(
            Dense(jnp.concatenate([design.take(rows).columns, sums], axis=1)),
            jnp.concatenate([r[rows], sides @ r / each]),
            jnp.concatenate([share, jnp.full(2, each)]),
            jnp.where(unit > 0, unit, 1),
            index,
            reach,
        )

    def crossed(self, before: Float[Array, " m"], after: Float[Array, " m"]) -> Bool[Array, " m"]:
        """The summed rows that changed sides. The loss exceeds the set's by their residuals."""
        return ~_kept(self.rows, len(before)) & ((before > 0) != (after > 0))


def _kept(rows: Array, m: int) -> Bool[Array, " m"]:
    return jnp.zeros(m, bool).at[rows].set(True, mode="drop")


def band(distance: Float[Array, " m"], rows: Array | int) -> Scalar:
    """A distance within which just under `rows` rows lie."""
    excess = lambda t: jnp.sum(distance <= jnp.exp(t), dtype="int32").astype(t.dtype) - rows
    far = jnp.asarray(_LOG_RANGE, distance.dtype)
    return jnp.exp(bisect(excess, -far, far, _HALVINGS)[0])
