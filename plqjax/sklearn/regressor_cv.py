"""`PLQRegressorCV`: a lasso whose strength and loss are both tuned."""

from typing import Any, Self

import jax
import numpy as np
from scipy import sparse
from sklearn.model_selection import check_cv

from ..core.labels import require_same_rows
from ..core.progress import on_host
from ..model.inputs import as_regularizer, as_task
from ..penalties import L1, Penalty
from ..penalties.algebra import extended
from ..regression.cross_validation import (
    Fold,
    cross_validate,
    default_strengths,
    fits_at,
    tuned_loss,
)
from ..regression.path import as_strengths, require_penalised
from ..strategies.default import is_wide
from .base import Regressor

# A sparse matrix this small is made dense, and then shares the programs of other small data.
_FEW_ENTRIES = 4096


class PLQRegressorCV(Regressor):
    """A lasso whose strength is chosen by cross-validation, and whose loss tunes itself.

    Args:
        penalty: the loss; `QuantileHuber()` if None. What it leaves out is estimated from the
            residuals of a scaled lasso, and then held for every fold and strength.
        regularizer: a penalty on the coefficients; `L1()` if None. It never acts on the intercept.
        alphas: the multiples of the regularizer to try, which is added to the sum of the rows'
            losses. None takes up to 60, falling from the least that zeroes the coefficients.
        cv: a number of folds, a splitter, or pairs of training and test rows. None is 5 folds.
        fit_intercept: whether to add an intercept.
        progress: show a bar that counts the fits.

    Attributes:
        coef_: the coefficients, fitted to all the rows at `alpha_`.
        intercept_: the intercept, or 0.
        penalty_: the loss, with every parameter filled in.
        alpha_ (float): the multiple that was chosen.
        alphas_ (ndarray): the multiples that were tried.
        loss_path_ (ndarray): the mean held-out loss, with a row for each of those and a column for
            each fold.
        n_iter_ (int): the number of iterations in the last fit.
    """

    def __init__(
        self,
        penalty: Penalty | None = None,
        *,
        regularizer: Penalty | None = None,
        alphas: Any = None,
        cv: Any = None,
        fit_intercept: bool = True,
        progress: bool = False,
    ) -> None:
        self.penalty = penalty
        self.regularizer = regularizer
        self.alphas = alphas
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.progress = progress

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit `y` to `X`. `sample_weight` holds frequencies, and `groups` is for the splitter."""
        require_same_rows(X=X, groups=groups)
        X, y, weights = self._training_data(X, y, sample_weight)
        folds = _folds(check_cv(self.cv).split(X, y, groups), weights)
        A, n = _design(X, self.fit_intercept), X.shape[1]
        regularizer = as_regularizer(L1() if self.regularizer is None else self.regularizer, n)
        assert regularizer is not None
        regularizer = extended(regularizer, n, int(self.fit_intercept))

        with jax.enable_x64(True):
            task = as_task(A, y, self._penalty(), weights, regularizer)
            require_penalised(task)
            given = as_strengths(self.alphas, "`alphas`", is_wide(task))
            task = task.replace(penalty=tuned_loss(task))
            batches = default_strengths(task) if given is None else [np.asarray(given, float)]
            total = len(folds) * sum(map(len, batches))
            with on_host("PLQRegressorCV", total, "fit", self.progress) as advance:
                curve = cross_validate(task, A.dot, folds, batches, advance)
            final = fits_at(task, curve.strengths[[curve.best]])
        coef = np.array(final.coef[0])
        self.coef_, self.intercept_ = coef[:n], float(coef[n:].sum())
        self.penalty_ = jax.tree.map(np.array, task.penalty)
        self.alphas_, self.loss_path_ = curve.strengths, curve.losses
        self.alpha_, self.n_iter_ = float(self.alphas_[curve.best]), max(int(final.steps[0]), 1)
        return self


def _design(X: Any, intercept: bool) -> Any:
    ones = np.ones((X.shape[0], int(intercept)))
    if sparse.issparse(X) and X.shape[0] * X.shape[1] > _FEW_ENTRIES:
        return sparse.hstack([X, sparse.csr_array(ones)], "csr")
    return np.hstack([X.toarray() if sparse.issparse(X) else X, ones])


def _folds(splits: Any, weights: np.ndarray) -> list[Fold]:
    """A row that a split names twice counts twice. A fold with nothing to score is left out."""
    rows = np.arange(len(weights))
    weigh = lambda part: weights * np.bincount(rows[np.asarray(part)], minlength=len(rows))
    folds = [Fold(weigh(train), weigh(test)) for train, test in splits if len(train) and len(test)]
    if folds := [fold for fold in folds if fold.train.any() and fold.test.any()]:
        return folds
    raise ValueError(
        "No split of `cv` has rows of positive weight both to fit and to score. Shuffle the rows, "
        "or use another splitter."
    )
