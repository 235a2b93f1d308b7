"""`PLQRegressorCV`: a lasso whose strength and loss are both tuned."""

from typing import Any, Self

import jax
import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)

from ..core.labels import require_same_rows
from ..lasso.cross_validation import Fold, cross_validate, default_strengths, fits_at, tuned_loss
from ..lasso.interface import as_strengths, require_penalised
from ..lasso.wide import is_wide
from ..penalties import L1, Penalty
from ..penalties.algebra import extended
from ..problem.inputs import as_regularizer, as_task
from ..runtime.progress import host_bar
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

    # The splitter asks for `groups`, if it needs them.
    __metadata_request__fit = {"groups": False}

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

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any
    ) -> Self:
        """Fit `y` to `X`. `sample_weight` holds frequencies, and `groups` is for the splitter.

        With metadata routing on, `params` holds whatever else the splitter requests.
        """
        require_same_rows(X=X, groups=groups)
        routed = self._for_splitter(params, sample_weight=sample_weight, groups=groups)
        X, y, weights = self._training_data(X, y, sample_weight)
        split = check_cv(self.cv).split
        folds = _folds(split(X, y, **routed) if routed else split(X, y, groups), weights)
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
            with host_bar("PLQRegressorCV", total, "fit", self.progress) as advance:
                curve = cross_validate(task, A.dot, folds, batches, advance)
            final = fits_at(task, curve.strengths[[curve.best]])
        coef = np.array(final.coef[0])
        self.coef_, self.intercept_ = coef[:n], float(coef[n:].sum())
        self.penalty_ = jax.tree.map(np.array, task.penalty)
        self.alphas_, self.loss_path_ = curve.strengths, curve.losses
        self.alpha_, self.n_iter_ = float(self.alphas_[curve.best]), max(int(final.steps[0]), 1)
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """What this estimator requests, and what `fit` passes on to the splitter."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        if isinstance(self._get_metadata_request().fit.requests.get("groups"), str):
            return router  # under an alias: what is called `groups` is then meant for another
        # Not `check_cv(self.cv)`, which would use up a generator of splits.
        mapping = MethodMapping().add(caller="fit", callee="split")
        return router.add(splitter=self.cv, method_mapping=mapping)

    def _for_splitter(self, params: dict[str, Any], **named: Any) -> dict[str, Any]:
        """The routed arguments of `split`. The `named` need no request to be given to `fit`."""
        if not get_config()["enable_metadata_routing"]:
            if params:
                raise TypeError(
                    f"`fit` got {sorted(params)}, which it can pass to the splitter only after "
                    "sklearn.set_config(enable_metadata_routing=True)."
                )
            return {}
        given = {name: value for name, value in named.items() if value is not None}
        wanted = get_routing_for_object(self.cv).consumes("split", given)
        if not (params := params | {name: given[name] for name in wanted}):
            return {}
        return process_routing(self, "fit", **params).get("splitter", {}).get("split", {})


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
