"""`PLQRegressor`: one fit."""

import numbers
from typing import Any, Literal, NamedTuple, Self

import jax
import numpy as np

from ..core.status import Limit
from ..likelihood.interface import fit
from ..penalties import Penalty
from ..penalties.algebra import extended
from ..problem.inputs import as_regularizer
from ..solvers.protocol import Solver
from .base import Regressor


class PLQRegressor(Regressor):
    """Linear regression with a loss that tunes itself, by `plqjax.fit`.

    Without a regularizer, dependent columns share their effect as in least squares.

    Args:
        penalty: the loss; `QuantileHuber()` if None. What it leaves out is estimated.
        regularizer: a penalty on the coefficients, such as `L1()`. It never acts on the intercept.
        alpha: a multiplier of the regularizer, which is added to the sum of the rows' losses.
        fit_intercept: whether to add an intercept.
        solver: None for the default, or one such as `plqjax.PALM()`.
        criterion: "joint" or "marginal", as in `plqjax.fit`.

    Attributes:
        coef_: the coefficients.
        intercept_: the intercept, or 0.
        penalty_: the loss, with every parameter filled in.
        n_iter_ (int): the number of iterations.
        limit_ (Limit): the limiting case of its family that the shape reached.
    """

    def __init__(
        self,
        penalty: Penalty | None = None,
        *,
        regularizer: Penalty | None = None,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: Solver | None = None,
        criterion: Literal["joint", "marginal"] = "joint",
    ) -> None:
        self.penalty = penalty
        self.regularizer = regularizer
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.criterion = criterion

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit `y` to `X`. `sample_weight` holds frequencies: 2 equals a repeated row."""
        if not (isinstance(self.alpha, numbers.Real) and 0 <= float(self.alpha) < np.inf):
            raise ValueError(f"`alpha` must be finite and not negative, not {self.alpha!r}.")
        X, y, weights = self._training_data(X, y, sample_weight)
        X, y, weights = _dense(X)[weights > 0], y[weights > 0], weights[weights > 0]
        centre = np.average(X, axis=0, weights=weights) * self.fit_intercept
        regularizer = self._regularizer(X.shape[1])
        space = _RowSpace.of(X, centre, weights) if regularizer is None else None
        A = X - centre if space is None else (X - centre) @ space.basis
        width = A.shape[1]
        A = np.column_stack([A, np.ones(len(A))]) if self.fit_intercept else A
        if not A.shape[1]:
            raise ValueError(
                "`X` is all zeros and there is no intercept, so nothing can be fitted."
            )

        solution = fit(
            A,
            y,
            self._penalty(),
            weights=weights,
            regularizer=regularizer,
            solver=self.solver,
            criterion=self.criterion,
        )
        coef = np.array(solution.coef)
        self.coef_ = coef[:width] if space is None else space.shortest(coef[:width])
        self.intercept_ = float(coef[width:].sum() - centre @ self.coef_)
        self.penalty_ = jax.tree.map(np.array, solution.penalty)
        self.n_iter_, self.limit_ = max(int(solution.steps), 1), Limit(int(solution.limit))
        return self

    def _regularizer(self, n: int) -> Penalty | None:
        """alpha × the regularizer, with a strength of 0 for the intercept."""
        if self.regularizer is None or self.alpha == 0:
            return None
        checked = as_regularizer(self.regularizer, n)
        assert checked is not None
        return extended(float(self.alpha) * checked, n, int(self.fit_intercept))


def _dense(X: Any) -> np.ndarray:
    return X if isinstance(X, np.ndarray) else X.toarray()


class _RowSpace(NamedTuple):
    """The directions in which the rows determine the coefficients of the scaled columns."""

    vectors: np.ndarray  # orthonormal rows
    size: np.ndarray  # of each column

    @classmethod
    def of(cls, X: np.ndarray, centre: np.ndarray, weights: np.ndarray) -> Self | None:
        """None if the rows determine every coefficient."""
        # Columns are scaled before centring, so that a constant one leaves only rounding error.
        size = abs(X).max(axis=0)
        size = np.where(size > 0, size, 1)
        scaled = (X - centre) / size * np.sqrt(weights / weights.sum())[:, None]
        _, values, vectors = np.linalg.svd(np.linalg.qr(scaled, mode="r"), full_matrices=False)
        determined = values > 1e-12 * max(values[0], 1)
        return None if determined.sum() == X.shape[1] else cls(vectors[determined], size)

    @property
    def basis(self) -> np.ndarray:
        return self.vectors.T / self.size[:, None]

    def shortest(self, coordinates: np.ndarray) -> np.ndarray:
        """Of all coefficients with these coordinates, those of least norm in the user's units."""
        coef = self.basis @ coordinates
        # Other columns are left alone: their units could turn rounding into a dependence.
        dependent = np.sum(self.vectors**2, axis=0) < 1 - 1e-13
        _, values, vectors = np.linalg.svd(self.vectors[:, dependent], full_matrices=False)
        Q = np.linalg.qr((vectors[values > 0.5] * self.size[dependent]).T)[0]
        coef[dependent] = Q @ (coef[dependent] @ Q)
        return coef
