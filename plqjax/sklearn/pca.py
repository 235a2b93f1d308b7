"""`RobustPCA`."""

import dataclasses
import numbers
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import (
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_array, check_is_fitted

from ..lowrank import rpca
from ..penalties import Huber, Penalty
from ..runtime.buckets import COLUMNS, ROWS, bucket, padded
from .base import Estimator, as_numbers


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """Principal components that ignore gross errors and missing (NaN) entries.

    X is not centred: a mean that is not 0 takes one component.

    Args:
        n_components: the rank, or None to have it found.
        penalty: the loss on each entry; `Huber()` if None. What it leaves out is estimated.
        tol: the optimality residual that counts as converged, as in `plqjax.rpca`.
        max_iter: the most iterations, which is `max_steps` there.

    Attributes:
        components_ (ndarray): the components, as orthonormal rows.
        n_components_ (int): their number.
        penalty_ (Penalty): the loss, with every parameter filled in.
        n_iter_ (int): the number of iterations.
    """

    _default_penalty = Huber()

    def __init__(
        self,
        n_components: int | None = 1,
        *,
        penalty: Penalty | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.penalty = penalty
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of `X`, which has a row for each sample. `y` is ignored."""
        X, rank = self._validated(X, reset=True), self.n_components
        if rank is not None and not (
            isinstance(rank, numbers.Integral) and 0 < rank <= min(X.shape)
        ):
            raise ValueError(
                f"`n_components` must be None or a whole number from 1 to {min(X.shape)}, for "
                f"n_samples={len(X)} and n_features={X.shape[1]}, not {rank!r}."
            )
        # The nuclear norm's default strength depends on the shape, so padding would change it.
        Y = X.T if rank is None else _with_gaps(X)
        found = jax.tree.map(
            np.array, rpca(Y, rank, self._penalty(), tol=self.tol, max_steps=self.max_iter)
        )
        # Only the basis and the penalty are needed to transform, so the data are not kept.
        self._fitted = dataclasses.replace(found, low_rank=None, sparse=None, scores=None)
        self.components_, self.penalty_ = found.basis[: X.shape[1]].T, found.penalty
        self.n_components_ = self._n_features_out = len(self.components_)
        self.n_iter_ = max(int(found.steps), 1)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The scores of each row of `X`, fitted under the penalty rather than by least squares."""
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        found = self._fitted.project(_with_gaps(X)[: len(self._fitted.basis)])
        return np.array(found.scores).T[: len(X)]

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The low-rank rows that have the scores `X`."""
        check_is_fitted(self)
        return check_array(as_numbers(X, "`X`"), dtype=np.float64) @ self.components_

    def _validated(self, X: Any, reset: bool) -> np.ndarray:
        return self._checked(X, reset, ensure_all_finite="allow-nan")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _with_gaps(X: np.ndarray) -> np.ndarray:
    """Xᵀ, padded with missing entries, so that folds of nearly one size share a compilation."""
    return padded(X.T, (bucket(X.shape[1], COLUMNS), bucket(len(X), ROWS)), np.nan)
