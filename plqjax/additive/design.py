"""The columns of an additive model, and the task that they pose."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..core.precision import ByRowOnHost
from ..inference.effects import Codes, at_levels, sums
from ..linalg.bordered import Bordered
from ..linalg.design import Dense
from ..penalties import Penalty, Quadratic
from ..problem.task import Prior, Restrictions, Task
from ..runtime.buckets import COLUMNS, bucket, padded, padded_length

_LEAST_LEVELS = 4 * COLUMNS  # to pad to

DenseColumns = Float[np.ndarray, "m n"]


class AdditiveDesign(NamedTuple):
    """The coefficients are those of the dense `columns`, and then one for each of the `levels`."""

    columns: DenseColumns
    ordinary: int  # how many of those are no effect's. They come first
    blocks: list[Int[np.ndarray, " k"]]  # of columns whose coefficients are draws from one Gaussian
    smooths: int  # how many of those are a smooth's. They come first
    levels: Codes  # of the largest factor
    width: int  # how many it has
    random: bool  # whether its effects are such draws too
    absorbed: list[Codes]  # every factor whose effects are not

    @property
    def free(self) -> Int[np.ndarray, " k"]:
        """The dense columns that have no prior."""
        return np.setdiff1d(np.arange(self.columns.shape[1]), np.hstack([[], *self.blocks]))

    @property
    def priors(self) -> list[Int[np.ndarray, " k"]]:
        """The coefficients of each."""
        return self.blocks + [self.columns.shape[1] + np.arange(self.width)] * self.random

    def line(self, coef: Any) -> ByRowOnHost:
        own, by_level = np.split(np.asarray(coef), [self.columns.shape[1]])
        return self.columns @ own + at_levels(by_level, self.levels)

    def within(self, columns: DenseColumns, weights: ByRowOnHost) -> DenseColumns:
        """Less what the levels can take the place of."""
        if self.random or not self.width:
            return columns
        levels = np.maximum(self.levels, 0)
        sizes = np.bincount(levels, weights, self.width)
        return columns - (sums(levels, weights, columns, self.width) / sizes[:, None])[levels]

    def whitening(self, weights: ByRowOnHost) -> Float[np.ndarray, "n n"]:
        """A basis for the dense coefficients, in which the `free` columns are orthonormal."""
        free, basis = self.free, np.eye(self.columns.shape[1])
        rows = (
            self.within(self.columns[:, free], weights) * np.sqrt(weights / weights.sum())[:, None]
        )
        basis[np.ix_(free, free)] = np.linalg.inv(np.linalg.qr(rows, mode="r"))
        return basis

    def task(self, y: ByRowOnHost, weights: ByRowOnHost, loss: Penalty) -> Task:
        """Its rows and levels are padded, so that tables of nearly one size share programs."""
        (m, n), count = self.columns.shape, bucket(max(self.width, 1), _LEAST_LEVELS)
        rows = padded_length(m)

        def bordered(columns: DenseColumns, levels: Codes, rows: int) -> Any:
            numbers = padded(np.maximum(levels, 0), (rows,)).astype("int32")
            dense, entries = Dense(padded(columns.T, (n, rows))), padded(levels >= 0, (rows,))
            return Bordered(dense, numbers, entries, count)

        picks = [bordered(np.eye(n)[x], np.full(len(x), -1), len(x)) for x in self.blocks]
        if self.random:
            picks.append(bordered(np.zeros((0, n)), np.arange(self.width), count))
        return Task(
            bordered(self.columns, self.levels, rows),
            padded(y, (rows,)),
            padded(weights, (rows,)),
            loss,
            Restrictions(None, None, None),
            marginal=False,
            extent=np.array([m, n + self.width], float),  # type: ignore[arg-type]
            priors=tuple(Prior(D, Quadratic()) for D in picks),
        )
