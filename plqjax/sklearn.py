"""scikit-learn estimators. They compute in float64, whatever JAX's x64 flag says."""

import dataclasses
import numbers
from typing import Any, ClassVar, Literal, NamedTuple, Self

import jax
import numpy as np

try:
    from sklearn.base import (
        BaseEstimator,
        ClassNamePrefixFeaturesOutMixin,
        RegressorMixin,
        TransformerMixin,
    )
    from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data
except ImportError as error:
    raise ImportError('plqjax.sklearn needs scikit-learn: pip install "plqjax[sklearn]"') from error

from .core.arrays import as_numeric, require, require_finite
from .core.buckets import COLUMNS, ROWS, bucket, padded
from .core.labels import require_same_rows
from .core.status import Limit
from .core.tables import is_a
from .lowrank import rpca
from .model.inputs import as_regularizer, as_vector, require_same_coefficients
from .penalties import Huber, Penalty, QuantileHuber, ops
from .penalties.algebra import extended
from .regression.fit import fit
from .solvers.protocol import Solver

__all__ = ["PLQRegressor", "RobustPCA"]


class _Estimator(BaseEstimator):
    """Reads input as the rest of plqjax does, and reaches into penalties and solvers by name."""

    _default_penalty: ClassVar[Penalty]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters; if `deep`, with those inside them, such as `penalty__kappa`."""
        params = super().get_params(deep)
        return params | _inner_params(params | {"penalty": self._penalty()}) if deep else params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A penalty or solver is never changed: it is replaced by a copy."""
        super().set_params(**{key: value for key, value in params.items() if "__" not in key})
        for key, value in params.items():
            if "__" not in key:
                continue
            if key not in (known := self.get_params()):
                raise ValueError(f"{self!r} has no parameter {key!r}. It has {sorted(known)}.")
            name, *path = key.split("__")
            outer = self._penalty() if name == "penalty" else getattr(self, name)
            setattr(self, name, _replaced(outer, path, value))
        return self

    def _penalty(self) -> Penalty:
        return self._default_penalty if self.penalty is None else self.penalty

    def _checked(self, X: Any, reset: bool, **options: Any) -> Any:
        array = check_array(_numbers(X, "`X`"), dtype=np.float64, input_name="X", **options)
        self._record_features(X, array, reset)
        return array

    def _record_features(self, X: Any, array: Any, reset: bool) -> None:
        named = X if not hasattr(X, "collect") and hasattr(X, "columns") else array
        validate_data(self, named, reset=reset, skip_check_array=True)


class PLQRegressor(RegressorMixin, _Estimator):
    """Linear regression with a loss that tunes itself.

    Args:
        penalty: the loss; `QuantileHuber()` if None. What it leaves out is estimated.
        regularizer: a penalty on the coefficients, such as `L1()`. It never acts on the intercept.
        alpha: a multiplier of the regularizer, which is added to the sum of the rows' losses.
        fit_intercept: whether to add an intercept.
        solver, criterion: as in `plqjax.fit`.

    After `fit` it has `coef_`, `intercept_`, `penalty_` (with every parameter filled in), `n_iter_`
    and `limit_`. Without a regularizer, dependent columns share their effect as in least squares.
    """

    coef_: np.ndarray
    intercept_: float
    penalty_: Penalty

    _default_penalty = QuantileHuber()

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
        """Fit the model. A sample weight is a frequency: 2 equals a repeated row."""
        if not (isinstance(self.alpha, numbers.Real) and 0 <= float(self.alpha) < np.inf):
            raise ValueError(f"`alpha` must be finite and not negative, not {self.alpha!r}.")
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError(f"`fit_intercept` must be True or False, not {self.fit_intercept!r}.")
        require_same_rows(X=X, y=y, sample_weight=sample_weight)
        require_same_coefficients("X", X, self.regularizer)
        given, numeric = X, (_numbers(X, "`X`"), _numbers(y, "`y`"))
        X, y = check_X_y(*numeric, "csr", dtype=np.float64, y_numeric=True, estimator=self)
        self._record_features(given, X, reset=True)
        weights = _weights(sample_weight, len(y))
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
            np.asarray(y, np.float64),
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

    def predict(self, X: Any) -> np.ndarray:
        """The fitted line. It follows the noise's mode; for `Quantile(tau)`, its τ-quantile."""
        check_is_fitted(self)
        return self._checked(X, reset=False, accept_sparse="csr") @ self.coef_ + self.intercept_

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of the fitted line."""
        require_same_rows(X=X, y=y, sample_weight=sample_weight)
        return super().score(X, _numbers(y, "`y`"), _numbers(sample_weight, "`sample_weight`"))

    def predict_quantile(self, X: Any, q: Any) -> np.ndarray:
        """The `q`-quantiles of y under the fitted density: a column each, if `q` is a sequence."""
        line, q = self.predict(X), np.asarray(as_numeric(q, "`q`"), np.float64)
        require((q > 0) & (q < 1), q, "`q` must lie in (0, 1), but holds {}.")
        with jax.enable_x64(True):
            return np.add.outer(line, np.asarray(self.penalty_.icdf(q)))

    def _regularizer(self, n: int) -> Penalty | None:
        """alpha × the regularizer, with a strength of 0 for the intercept."""
        if self.regularizer is None or self.alpha == 0:
            return None
        checked = as_regularizer(self.regularizer, n)
        assert checked is not None
        return extended(float(self.alpha) * checked, n, int(self.fit_intercept))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _Estimator):
    """Principal components that ignore gross errors and missing (NaN) entries.

    Args:
        n_components: the rank, or None to have it found.
        penalty: the loss on each entry; `Huber()` if None. What it leaves out is estimated.
        tol, max_iter: `tol` and `max_steps` of `plqjax.rpca`.

    After `fit` it has `components_` (orthonormal rows), `n_components_`, `penalty_` and `n_iter_`.
    X is not centred: a mean that is not 0 takes one component.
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
        """Find the components. `y` is ignored."""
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
        """Each row's scores, fitted under the penalty rather than by orthogonal projection."""
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        found = self._fitted.project(_with_gaps(X)[: len(self._fitted.basis)])
        return np.array(found.scores).T[: len(X)]

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The low-rank rows that have these scores."""
        check_is_fitted(self)
        return check_array(_numbers(X, "`X`"), dtype=np.float64) @ self.components_

    def _validated(self, X: Any, reset: bool) -> np.ndarray:
        return self._checked(X, reset, ensure_all_finite="allow-nan")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _numbers(value: Any, name: str) -> Any:
    """`value` converted, unless it is of a kind for which scikit-learn prescribes the errors."""
    plain = type(value) is np.ndarray and not value.dtype.names
    if value is None or plain or is_a(value, "scipy.sparse", "sparray", "spmatrix"):
        return value
    return np.asarray(as_numeric(value, name, parse=True))


def _inner_params(params: dict[str, Any]) -> dict[str, Any]:
    inner = {
        f"{name}__{field.name}": getattr(value, field.name)
        for name, value in params.items()
        if isinstance(value, Penalty | Solver)
        for field in dataclasses.fields(value)
        if not field.name.startswith("_")
    }
    return inner and inner | _inner_params(inner)


def _replaced(outer: Penalty | Solver, path: list[str], value: Any) -> Any:
    name, *rest = path
    value = _replaced(getattr(outer, name), rest, value) if rest else value
    if isinstance(outer, Solver):
        return dataclasses.replace(outer, **{name: value})
    return ops.with_field(outer, name, value)


def _with_gaps(X: np.ndarray) -> np.ndarray:
    """Xᵀ, padded with missing entries, so that folds of nearly one size share a compilation."""
    return padded(X.T, (bucket(X.shape[1], COLUMNS), bucket(len(X), ROWS)), np.nan)


def _dense(X: Any) -> np.ndarray:
    return X if isinstance(X, np.ndarray) else X.toarray()


def _weights(sample_weight: Any, rows: int) -> np.ndarray:
    given = 1.0 if sample_weight is None else sample_weight
    weights = np.asarray(as_vector(given, "`sample_weight`", rows, "samples", True), np.float64)
    require_finite(weights, "`sample_weight`")
    require(weights >= 0, weights, "`sample_weight` holds {}; no weight may be negative.")
    if not weights.any():
        raise ValueError("Every sample weight is zero. Give at least one row a positive weight.")
    return weights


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
