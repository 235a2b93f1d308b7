"""How the scale of the noise differs between rows, as `varying="auto"` chose it."""

import dataclasses
import re
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.tracing import namespace

_FURTHEST = 20  # in the log scale, so that a wild row cannot overflow


class Follows(IntEnum):
    """What the spread follows. Stored results hold these values."""

    NOTHING = 0
    FITTED_VALUE = 1
    COLUMN = 2
    FACTOR = 3


class Transform(IntEnum):
    """What the log scale is linear in, of a column or the fitted value. These are stored too."""

    RANK = 0
    LOG = 1
    DISTANCE = 2  # of the rank from the middle one


_WORDS = {
    Transform.RANK: "rank({})",
    Transform.LOG: "log({})",
    Transform.DISTANCE: "|rank({}) - 1/2|",
}


class Spread(eqx.Module):
    """The log of a row's scale, over a typical row's, is linear in its `design`.

    The leaves have the same shapes whichever candidate won.
    """

    follows: Int[Array, ""]
    form: Int[Array, ""]  # a `Transform`
    direction: Float[Array, " n"]  # a row times this is the variable that is followed
    knots: Float[Array, "2 pieces"]  # the ends of pieces that hold equal shares of that variable
    levels: Float[Array, " n"]  # 1 for the columns of a factor that is followed, and otherwise 0
    coef: Float[Array, " 2+n"]
    cov: Float[Array, "2+n 2+n"]

    @property
    def uneven(self) -> Any:
        return self.follows != np.int32(Follows.NOTHING)

    def design(self, A: Any) -> Float[Array, "2+n m"]:
        """By columns: ones, the transformed variable, and the factor's."""
        xp, u = namespace((self, A)), self._variable(A)
        return xp.vstack([xp.ones_like(u), u, A.T * xp.asarray(self.levels)[:, None]])

    def _variable(self, A: Any) -> Float[Array, " m"]:
        xp = namespace((self, A))
        u = transforms(A @ xp.asarray(self.direction), self.knots)[xp.asarray(self.form)]
        return xp.where(xp.any(xp.asarray(self.direction) != 0), u, 0)

    def relative_scale(self, A: Any) -> Float[Array, " m"]:
        xp = namespace((self, A))
        coef = xp.asarray(self.coef)
        log = coef[0] + coef[1] * self._variable(A) + A @ (coef[2:] * xp.asarray(self.levels))
        return xp.exp(xp.clip(log, -_FURTHEST, _FURTHEST))

    def log_scale_variance(self, A: Any) -> Float[Array, " m"]:
        """What the error in `coef` adds to that of each row's log scale."""
        Z, xp = self.design(A), namespace((self, A))
        return xp.sum(xp.asarray(self.cov) @ Z * Z, axis=0)

    def parameters(self) -> Any:
        """How many were estimated, beside the typical scale."""
        xp = namespace(self)
        return xp.sum(xp.asarray(self.coef)[1:] != 0)

    def even(self) -> "Spread":
        """One that follows nothing."""
        return dataclasses.replace(jax.tree.map(jnp.zeros_like, self), knots=self.knots)

    def trimmed(self, n: int) -> "Spread":
        """Without the columns that padding added."""
        direction, levels, coef, cov = map(
            np.array, (self.direction, self.levels, self.coef, self.cov)
        )
        cut = {"direction": direction[:n], "levels": levels[:n], "coef": coef[: 2 + n]}
        return dataclasses.replace(self, **cut, cov=cov[: 2 + n, : 2 + n])  # type: ignore[arg-type]

    def labels(self, names: Sequence[str]) -> dict[int, str]:
        """The name of each entry of `coef` that was estimated, given those of the columns."""
        if self.follows == Follows.FACTOR:
            return {2 + j: names[j] for j in np.flatnonzero(self.levels).tolist()}
        if not self.uneven:
            return {}
        column = self.follows == Follows.COLUMN
        variable = names[int(np.argmax(self.direction))] if column else "fitted value"
        return {1: _WORDS[Transform(int(self.form))].format(variable)}

    def described(self, names: Sequence[str]) -> str:
        labels = list(self.labels(names).values())
        if self.follows == Follows.FACTOR:
            terms = dict.fromkeys(re.sub(r"\[[^:]*\]", "", label) for label in labels)
            return f"differs by level of {', '.join(terms)}"
        return f"follows {labels[0]}" if labels else "is the same in all rows"


def is_auto(varying: Any) -> bool:
    return isinstance(varying, str) and varying == "auto"


def transforms(v: Any, knots: Any) -> Float[Array, "transforms m"]:
    """Each `Transform` of v. Ranks are level beyond the data, and the logarithm below them."""
    xp = namespace((v, knots))
    low, high = xp.asarray(knots)[:, :, None]
    rank = xp.mean(xp.clip((v[None] - low) / (high - low), 0, 1), axis=0)
    log = xp.log(xp.where(low[0] > 0, xp.maximum(v, low[0]), 1))
    return xp.stack([rank, log, abs(rank - 0.5)])
