"""Smooths, and random and absorbed effects, as the sandwich sees them. Their arrays are concrete.

One factor is eliminated by centring the other columns within its levels. A Gaussian prior counts as
rows of its own, whose scores have a known variance, so that intervals allow for shrinkage (Wahba).
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..core.precision import ByRowOnHost, root_epsilon

Codes = Int[np.ndarray, " m"]  # each row's level, counting from 0; or −1 if it has none
ByLevel = Float[np.ndarray, "levels ..."]


class Effects(NamedTuple):
    """What a fit has beside its ordinary columns, which come first among the dense ones."""

    ordinary: int
    priors: list[tuple[Int[np.ndarray, " k"], float]]  # on dense columns: those, and the precision
    smooths: int  # how many of those are a smooth's. They come first
    levels: Codes  # of the factor that is eliminated
    values: ByLevel
    precision: float  # of their prior, which is 0 if they are absorbed
    absorbed: list[Codes]  # every such factor
    variables: Float[np.ndarray, "m k"]  # those that a spread follows
    strength: float  # of the priors beside the loss. Their precisions include it

    @property
    def offset(self) -> ByRowOnHost:
        return at_levels(self.values, self.levels)


class PriorRows(NamedTuple):
    """Those of one prior, times the root of its precision."""

    rows: Float[np.ndarray, "k n"]
    kept: Float[np.ndarray, " k"]  # one less the leverage that each has from the eliminated factor


@dataclasses.dataclass(frozen=True)
class Elimination:
    """It is worked out for least squares, in which every row has the loss's usual curvature."""

    effects: Effects
    entries: ByRowOnHost  # in the factor's columns
    weights: ByRowOnHost
    curvature: float
    columns: Float[np.ndarray, "m n"]  # the dense ones
    curvatures: ByRowOnHost | None = None  # each row's own, by which to weigh the `means`

    def totals(self, values: Float[np.ndarray, "m ..."]) -> ByLevel:
        """Weighted, over each level."""
        return sums(np.maximum(self.effects.levels, 0), self.weights, values, len(self.sizes))

    def picked(self, by_level: ByLevel) -> Float[np.ndarray, "m ..."]:
        """The factor's columns times those values."""
        return (by_level[self.effects.levels].T * self.entries).T

    @property
    def ridge(self) -> float:
        return self.effects.precision / self.curvature

    @functools.cached_property
    def sizes(self) -> ByLevel:
        """The weight of each level's rows."""
        levels, squares = np.maximum(self.effects.levels, 0), self.weights * self.entries**2
        return np.bincount(levels, squares, max(len(self.effects.values), 1))

    @functools.cached_property
    def inverse(self) -> ByLevel:
        return _reciprocal(self.sizes + self.ridge)

    @functools.cached_property
    def means(self) -> Float[np.ndarray, "levels n"]:
        weights = self.entries * (self.curvature if self.curvatures is None else self.curvatures)
        return self.totals(self.columns * weights[:, None]) * self.variances[:, None]

    @functools.cached_property
    def variances(self) -> ByLevel:
        """The inverse of each level's curvature."""
        if self.curvatures is None:
            return self.inverse / self.curvature
        return _reciprocal(self.totals(self.entries**2 * self.curvatures) + self.effects.precision)

    @property
    def centred(self) -> Float[np.ndarray, "m n"]:
        return self.columns - self.picked(self.means)

    def under(self, curvatures: ByRowOnHost) -> "Elimination":
        """A row that has no positive curvature counts only in a level where none has."""
        least = root_epsilon(float) * self.curvature
        return dataclasses.replace(self, curvatures=np.maximum(curvatures, least))

    @functools.cached_property
    def leverage(self) -> ByRowOnHost:
        """What the factor gives a row of weight 1."""
        return self.entries * self.picked(self.inverse)

    def fitted(self, values: ByRowOnHost) -> ByRowOnHost:
        """By the factor alone."""
        return self.picked(self.totals(self.entries * values) * self.inverse)

    def balancing(self, score: ByRowOnHost, jump: ByRowOnHost) -> ByRowOnHost:
        """The share of its `jump` to take from each score, for the levels' gradients to vanish."""
        pull = self.effects.precision * np.resize(self.effects.values, len(self.sizes))
        gradient = self.totals(self.entries * score) - pull
        return self.picked(gradient * _reciprocal(self.totals(self.entries**2 * jump)))

    def enlarged(self, columns: Float[np.ndarray, "m k"], clusters: Codes) -> np.ndarray:
        """Times (I − H)^(−½), for each cluster's block H of the factor's own hat matrix."""
        pairs = clusters * len(self.sizes) + np.maximum(self.effects.levels, 0)
        distinct, cells = np.unique(pairs, return_inverse=True)
        totals = lambda x: sums(cells, self.weights * self.entries, x, len(distinct))[cells]
        size = totals(self.entries)
        kept = 1 - size * self.inverse[self.effects.levels]
        gain = np.where(kept > root_epsilon(float), kept, 1) ** -0.5
        return columns + ((gain - 1) * self.entries * _reciprocal(size))[:, None] * totals(columns)

    def prior_rows(self, following: Float[np.ndarray, " p"]) -> list[PriorRows]:
        """In the dense coefficients and then the shape, which a level is `following` by so much."""
        n, found = self.columns.shape[1], []
        for columns, precision in self.effects.priors:
            rows = np.sqrt(precision) * np.eye(n + len(following))[columns]
            found.append(PriorRows(rows, np.ones(len(rows))))
        if self.effects.precision:
            moves = np.outer(self.totals(self.entries) * self.inverse, following)
            rows = np.sqrt(self.effects.precision) * np.hstack([self.means, moves])
            found.append(PriorRows(rows, self.sizes * self.inverse))
        return found


def at_levels(values: Float[np.ndarray, " levels"], levels: Codes) -> ByRowOnHost:
    """That of each row's level, or 0 if it has none."""
    return np.append(values, 0)[levels]


def sums(
    groups: Codes, weights: ByRowOnHost, values: Float[np.ndarray, "m ..."], count: int
) -> Float[np.ndarray, "groups ..."]:
    from scipy.sparse import csc_array

    return csc_array((weights, groups, np.arange(len(groups) + 1)), (count, len(groups))) @ values


def singletons(factors: list[Codes], live: Bool[np.ndarray, " m"]) -> Bool[np.ndarray, " m"]:
    """The rows that are alone in a level, or become so once others of them are gone (Correia)."""
    left = live.copy()
    while True:
        alone = [left & (np.bincount(x + 1, left)[x + 1] == 1) for x in factors]
        if not np.any(alone):
            return live & ~left
        left &= ~np.any(alone, axis=0)


def textbook_columns(factors: list[Codes], ways: list[Codes]) -> int:
    """How many coefficients these count for in CR1. One within a way of clustering has none."""
    distinct = lambda x: len(np.unique(x))
    nested = lambda x: any(distinct(x * (way.max() + 1) + way) == distinct(x) for way in ways)
    return 1 + sum(distinct(x) - 1 for x in factors if not nested(x))


def _reciprocal(x: np.ndarray) -> np.ndarray:
    return 1 / np.where(x > 0, x, np.inf)
