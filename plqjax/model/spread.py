"""How the scale of the noise differs between rows, as `varying="auto"` chose it."""

from enum import IntEnum
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int

from ..core.tracing import namespace


class Follows(IntEnum):
    """What the spread follows. Stored results hold these values."""

    NOTHING = 0
    FITTED_VALUE = 1
    COLUMN = 2
    FACTOR = 3


class Form(IntEnum):
    """What the log scale is linear in, of a column or the fitted value. These are stored too."""

    RANK = 0
    LOG = 1
    DISTANCE = 2  # of the rank from the middle one


class Spread(eqx.Module):
    """The log of a row's scale, over a typical row's, is linear in its `design`.

    The leaves have the same shapes whichever candidate won.
    """

    follows: Int[Array, ""]
    which: Int[Array, ""]  # column or factor
    form: Int[Array, ""]
    direction: Float[Array, " n"]  # a row times this is the variable that is followed
    knots: Float[Array, " knots"]  # quantiles of that variable
    ranks: Float[Array, " knots"]  # theirs, from 0 to 1
    levels: Float[Array, "k n"]  # picks a factor's columns, or none
    coef: Float[Array, " 2+k"]
    cov: Float[Array, "2+k 2+k"]

    def design(self, A: Any) -> Float[Array, "m 2+k"]:
        xp = namespace((self, A))
        u = transformed(A @ xp.asarray(self.direction), self.form, self.knots, self.ranks)
        return xp.column_stack([xp.ones_like(u), u, A @ xp.asarray(self.levels).T])

    def relative_scale(self, A: Any) -> Float[Array, " m"]:
        xp = namespace((self, A))
        return xp.exp(self.design(A) @ xp.asarray(self.coef))

    def log_scale_variance(self, A: Any) -> Float[Array, " m"]:
        """What the error in `coef` adds to that of each row's log scale."""
        Z, xp = self.design(A), namespace((self, A))
        return xp.sum(Z @ xp.asarray(self.cov) * Z, axis=1)

    def parameters(self) -> Any:
        """How many were estimated, beside the typical scale."""
        xp = namespace(self)
        return xp.sum(xp.asarray(self.coef)[1:] != 0)


def transformed(v: Any, form: Any, knots: Any, ranks: Any) -> Any:
    """Ranks are level beyond the data, and so is the logarithm below them."""
    xp = namespace((v, form, knots, ranks))
    form, knots, ranks = map(xp.asarray, (form, knots, ranks))
    rank = xp.interp(v, knots, ranks)
    log = xp.log(xp.where(knots[0] > 0, xp.maximum(v, knots[0]), 1))
    return xp.where(form == Form.LOG, log, xp.where(form == Form.RANK, rank, abs(rank - 0.5)))
