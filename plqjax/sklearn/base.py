"""What the estimators share."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np
from sklearn.base import (
    BaseEstimator,
    RegressorMixin,
)
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from ..core.arrays import as_numeric, require, require_finite
from ..core.labels import require_same_rows
from ..core.tables import is_a
from ..penalties import Penalty, QuantileHuber, ops
from ..problem.inputs import as_vector, require_same_coefficients
from ..solvers.protocol import Solver


class Estimator(BaseEstimator):
    """Reads input as the rest of plqjax does, and reaches into penalties and solvers by name."""

    _default_penalty: ClassVar[Penalty]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters; if `deep`, with those inside them, such as `penalty__kappa`."""
        params = super().get_params(deep)
        return params | _inner_params(params | {"penalty": self._penalty()}) if deep else params

    def set_params(self, **params: Any) -> Self:
        """Set `params`. A penalty or solver is never changed: it is replaced by a copy."""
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
        array = check_array(as_numbers(X, "`X`"), dtype=np.float64, input_name="X", **options)
        self._record_features(X, array, reset)
        return array

    def _record_features(self, X: Any, array: Any, reset: bool) -> None:
        named = X if not hasattr(X, "collect") and hasattr(X, "columns") else array
        validate_data(self, named, reset=reset, skip_check_array=True)


class Regressor(RegressorMixin, Estimator):
    """A fitted line, and the density of the noise about it."""

    coef_: np.ndarray
    intercept_: float
    penalty_: Penalty

    _default_penalty = QuantileHuber()

    def _training_data(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError(f"`fit_intercept` must be True or False, not {self.fit_intercept!r}.")
        require_same_rows(X=X, y=y, sample_weight=sample_weight)
        require_same_coefficients("X", X, self.regularizer)
        given, numeric = X, (as_numbers(X, "`X`"), as_numbers(y, "`y`"))
        X, y = check_X_y(*numeric, "csr", dtype=np.float64, y_numeric=True, estimator=self)
        self._record_features(given, X, reset=True)
        return X, np.asarray(y, np.float64), _weights(sample_weight, len(y))

    def predict(self, X: Any) -> np.ndarray:
        """The fitted line at `X`: the mode of y, or for `Quantile(tau)` its τ-quantile."""
        check_is_fitted(self)
        return self._checked(X, reset=False, accept_sparse="csr") @ self.coef_ + self.intercept_

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of the predictions at `X` for `y`, weighted by `sample_weight`."""
        require_same_rows(X=X, y=y, sample_weight=sample_weight)
        return super().score(X, as_numbers(y, "`y`"), as_numbers(sample_weight, "`sample_weight`"))

    def predict_quantile(self, X: Any, q: Any) -> np.ndarray:
        """The `q`-quantiles of y at `X`, by the fitted density: a column each for a sequence."""
        line, q = self.predict(X), np.asarray(as_numeric(q, "`q`"), np.float64)
        require((q > 0) & (q < 1), q, "`q` must lie in (0, 1), but holds {}.")
        with jax.enable_x64(True):
            return np.add.outer(line, np.asarray(self.penalty_.icdf(q)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def as_numbers(value: Any, name: str) -> Any:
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


def _weights(sample_weight: Any, rows: int) -> np.ndarray:
    given = 1.0 if sample_weight is None else sample_weight
    weights = np.asarray(as_vector(given, "`sample_weight`", rows, "samples", True), np.float64)
    require_finite(weights, "`sample_weight`")
    require(weights >= 0, weights, "`sample_weight` holds {}; no weight may be negative.")
    if not weights.any():
        raise ValueError("Every sample weight is zero. Give at least one row a positive weight.")
    return weights
