"""What `summary` returns."""

import dataclasses
import textwrap
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..core.arrays import require_finite
from ..core.labels import column_names
from ..linalg.design import dense
from ..model.covariates import penalty_at
from ..model.inputs import as_matrix
from ..model.links import ShapeCoefficients
from ..penalties import Penalty
from ..penalties.domains import Interval

Vector = Float[np.ndarray, " entries"]
Intervals = Float[np.ndarray, "entries 2"]

_LEAST_LEVEL = 0.5  # people ask for 50% intervals, but a level below that is most likely an alpha


class Predictor(NamedTuple):
    penalty: Penalty
    # Rows times this have the norm of their fitted values' standard errors at the fitted shape.
    error: Float[np.ndarray, "n n"] | None
    columns: list[str] | None
    refusal: str | None
    varying: ShapeCoefficients | None = None


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """The result of `summary`, in NumPy arrays. Print it for a table.

    Attributes:
        names: the names of the coefficients.
        coef: their estimates.
        stderr: their standard errors.
        cov: their covariance matrix.
        shape_names: the parameters of the penalty that were estimated. One that varies has an entry
            for each of its coefficients, such as `"scale[x1]"`.
        shape: their estimates.
        shape_stderr: their standard errors.
        aic: Akaike's criterion, for comparing fits to the same y; lower is better.
        bic: the Bayesian information criterion, likewise.
        notes: cautions, and the reason for every figure that is NaN because it would not be valid.
    """

    names: tuple[str, ...]
    coef: Vector
    cov: Float[np.ndarray, "n n"]
    shape_names: tuple[str, ...]
    shape: Vector
    shape_stderr: Vector
    aic: float
    bic: float
    notes: tuple[str, ...]
    _title: str
    _freedom: float
    _domains: tuple[Interval, ...]
    _cubed: tuple[bool, ...]  # whether a parameter's lower limit is found on the scale of its cube
    _predictor: Predictor
    _coef_freedom: Vector | None = None  # each coefficient's own, in place of `_freedom`
    _shape_freedom: Vector | None = None

    @property
    def stderr(self) -> Vector:
        return np.sqrt(np.diag(self.cov))

    @property
    def _degrees(self) -> Vector:
        """Of freedom, for each coefficient."""
        own = self._coef_freedom
        return np.full(len(self.coef), float(self._freedom)) if own is None else own

    @property
    def _shape_degrees(self) -> Vector:
        own = self._shape_freedom
        return np.full(len(self.shape), float(self._freedom)) if own is None else own

    def conf_int(self, level: float = 0.95) -> Intervals:
        """Lower and upper confidence limits for each coefficient, with coverage `level`."""
        return self.coef[:, None] + self.stderr[:, None] * _critical(level, self._degrees)

    def shape_conf_int(self, level: float = 0.95) -> Intervals:
        """Lower and upper confidence limits for each entry of `shape`, with coverage `level`.

        They keep to each parameter's domain, so they are not symmetric.
        """
        changes = self.shape_stderr[:, None] * _critical(level, self._shape_degrees)
        limits = np.reshape(list(map(_within, self._domains, self.shape, changes)), (-1, 2))
        for k in np.flatnonzero(self._cubed):
            limits[k, 0] = self.shape[k] * np.cbrt(
                np.maximum(1 + 3 * changes[k, 0] / self.shape[k], 0)
            )
        return limits

    def prediction_interval(
        self, A: Any, level: float = 0.95, *, varying: Mapping[str, Any] | None = None
    ) -> Intervals:
        """For each row of `A`, limits that hold a new y with probability `level`.

        They are quantiles of the fitted density, widened for the error in the coefficients. If
        parameters vary, `varying` gives their designs for these rows, as in `fit`. Otherwise the
        noise is taken to be the same in every row.
        """
        penalty, error, columns, refusal, coef = self._predictor
        critical, names = _critical(level, self._freedom), column_names(A)
        if refusal is not None:
            raise ValueError(f"There are no prediction intervals: {refusal}.")
        A = dense(as_matrix(A))
        if A.shape[1] != len(self.coef) or (names and columns and names != columns):
            raise ValueError(
                f"`A` must have the fit's {len(self.coef)} columns ({', '.join(self.names)}), but "
                f"has {names or f'shape {A.shape}'}."
            )
        require_finite(A, "`A`", names)
        with jax.enable_x64(True):
            penalty = penalty_at(penalty, coef or {}, varying or {})
            levels = np.array([[0.5], [(1 - level) / 2], [(1 + level) / 2]])
            middle, *ends = np.asarray(penalty.icdf(levels))
        if coef and len(middle) != len(A):
            raise ValueError(f"`varying` has {len(middle)} rows, but `A` has {len(A)}.")
        noise = np.transpose(ends - middle)
        doubt = np.zeros(len(A)) if error is None else np.linalg.norm(A @ error, axis=1)
        reach = np.sign(noise) * np.hypot(noise, doubt[:, None] * critical)
        return (A @ self.coef + middle)[:, None] + reach

    def __repr__(self) -> str:
        text = lambda value: "-" if np.isnan(value) else f"{value:.6g}"
        groups = [
            zip(self.names, self.coef, self.stderr, *self.conf_int().T, strict=True),
            zip(
                self.shape_names,
                self.shape,
                self.shape_stderr,
                *self.shape_conf_int().T,
                strict=True,
            ),
        ]
        width = max(map(len, self.names + self.shape_names))
        line = lambda name, cells: name.ljust(width) + "".join(cell.rjust(14) for cell in cells)
        header = line("", ("estimate", "std. error", "2.5%", "97.5%"))
        lines = [self._title, header]
        for group in groups:
            rows = [line(name, map(text, values)) for name, *values in group]
            lines += ["-" * len(header), *rows] if rows else []
        lines += ["-" * len(header), f"AIC {text(self.aic)}, BIC {text(self.bic)}"]
        return "\n".join(lines + [textwrap.fill(note, 88) for note in self.notes])


def _critical(level: float, freedom: float | Vector) -> Float[np.ndarray, "*entries 2"]:
    """The quantiles of Student's t that hold `level` between them."""
    from scipy.special import stdtrit

    if not 0 < level < 1:
        raise ValueError(f"`level` must lie in (0, 1), such as 0.95, but is {level}.")
    if level < _LEAST_LEVEL:
        warnings.warn(
            f"`level` is the interval's coverage, not statsmodels' alpha, so this is a "
            f"{100 * level:g}% interval. For a {100 * (1 - level):g}% one, pass {1 - level:g}.",
            stacklevel=3,
        )
    return np.multiply.outer(stdtrit(freedom, (1 + level) / 2), [-1, 1])


def _within(domain: Interval, value: float, change: np.ndarray) -> np.ndarray:
    """value + change, taken in log or log-odds where the domain has open ends."""
    below, above = value - domain.lower, domain.upper - value
    if domain.closed or min(below, above) == np.inf:
        return np.maximum(value + change, domain.lower)
    with np.errstate(all="ignore"):
        odds = np.exp(change * (np.reciprocal(below) + np.reciprocal(above)))
        if above == np.inf:
            return domain.lower + below * odds
        if below == np.inf:
            return domain.upper - above / odds
        return domain.lower + (below + above) / (1 + above / (below * odds))
