"""What `summary` returns."""

import contextlib
import dataclasses
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.arrays import require_finite
from ..core.labels import column_names
from ..core.tracing import is_eager, is_traced, namespace
from ..linalg.design import Design, as_dense, dense
from ..penalties import Penalty
from ..penalties.domains import Interval
from ..problem.inputs import as_matrix
from ..problem.links import ShapeCoefficients
from ..problem.spread import is_auto
from .account import Account, Text
from .observed import placed
from .prediction import Forecast, NewRows
from .sample import Values
from .student import check_level, critical

_STATIC = {"static": True}


@contextlib.contextmanager
def computing(eager: bool) -> Iterator[None]:
    """In float64 if arrays are concrete, and by NumPy's rules if not. NaN passes in silence."""
    with (
        jax.enable_x64(True) if eager else jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        np.errstate(all="ignore"),
    ):
        yield


class Predictor(NamedTuple):
    """What older files hold in place of a `Forecast`."""

    penalty: Penalty
    error: Values | None  # the root of the coefficients' covariance at the fitted shape
    columns: list[str] | None
    refusal: str | None
    varying: ShapeCoefficients | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """The result of `summary`, which prints as a table. It is a pytree, so jit and vmap return it.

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

    names: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    coef: Values
    cov: Values
    aic: Values
    bic: Values
    _degrees: Values  # of freedom, for each coefficient
    # A trace cannot tell which parameters were estimated, so there these list them all.
    _parameters: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    _domains: tuple[Interval, ...] = dataclasses.field(metadata=_STATIC)
    _estimated: Values
    _values: Values
    _stderr: Values
    _freedom: Values
    _cubed: Values  # whether a lower limit is found on the scale of the parameter's cube
    _forecast: Forecast
    # The fields of its `Text`; or after a trace, what they are worked out from.
    _text: tuple[str, str, tuple[str, ...]] | None = dataclasses.field(metadata=_STATIC)
    _account: Account | None = None

    @property
    def stderr(self) -> Values:
        xp = namespace(self.cov)
        return xp.sqrt(xp.diagonal(xp.asarray(self.cov), axis1=-2, axis2=-1))

    @property
    def shape_names(self) -> tuple[str, ...]:
        return tuple(self._parameters[k] for k in self._listed)

    @property
    def shape(self) -> Values:
        return self._of_shape(self._values)

    @property
    def shape_stderr(self) -> Values:
        return self._of_shape(self._stderr)

    @property
    def notes(self) -> tuple[str, ...]:
        return self._written().notes

    def conf_int(self, level: float = 0.95) -> Values:
        """Lower and upper confidence limits for each coefficient, with coverage `level`."""
        check_level(level)
        xp, reach = namespace(self), self.stderr * critical(level, self._degrees)
        return xp.stack([xp.asarray(self.coef) + side * reach for side in (-1, 1)], axis=-1)

    def shape_conf_int(self, level: float = 0.95) -> Values:
        """Lower and upper confidence limits for each entry of `shape`, with coverage `level`.

        They keep to each parameter's domain, so they are not symmetric.
        """
        check_level(level)
        xp, shape, cubed = namespace(self), self.shape, self._of_shape(self._cubed)
        reach = self.shape_stderr * critical(level, self._shape_degrees)
        if not len(self._listed):
            return xp.stack([shape, shape], axis=-1)
        domains = list(enumerate(self._domains[k] for k in self._listed))
        with np.errstate(all="ignore"):
            low, high = (
                xp.stack([_within(x, shape[..., k], side * reach[..., k]) for k, x in domains], -1)
                for side in (-1, 1)
            )
            low = xp.where(cubed, shape * xp.cbrt(xp.maximum(1 - 3 * reach / shape, 0)), low)
        return xp.stack([low, high], axis=-1)

    def prediction_interval(
        self, A: Any, level: float = 0.95, *, varying: Mapping[str, Any] | None = None
    ) -> Values:
        """For each row of `A`, limits that hold a new y with probability `level`.

        They are quantiles of the noise, widened for the error in its scale and in the fit. If
        parameters vary, `varying` gives their designs for these rows, as in `fit`.
        """
        return self._limits(A, level, varying)

    def _limits(self, A: Any, level: float, varying: Any, *beside: Any) -> Values:
        check_level(level)
        if (refusal := self._forecast.refusal) is not None:
            raise ValueError(f"There are no prediction intervals: {refusal}.")
        limits = lambda own, coef, rows: (rows.A @ coef)[:, None] + own.limits(rows, level)
        return self._at(A, varying, limits, *beside)

    def _band(self, A: Any, level: float, varying: Any = None, *beside: Any) -> Values:
        """Confidence limits for the prediction in each row, less the prediction itself.

        That is the fitted line, plus the noise's median if τ was estimated.
        """
        check_level(level)
        sides = np.array([-1, 1], np.float32)
        band = lambda own, _, rows: own.reach(rows, level, False)[:, None] * sides
        return self._at(A, varying, band, *beside)

    def _at(
        self,
        A: Any,
        varying: Any,
        compute: Callable[[Forecast, Values, NewRows], Any],
        *beside: Any,
    ) -> Values:
        """`beside` are the further arguments of `Forecast.rows`."""
        if np.ndim(self.coef) > 1:
            return jax.vmap(lambda one: one._at(A, varying, compute))(self)
        names, columns, A = column_names(A), self._forecast.columns, as_matrix(A)
        if A.shape[1] != len(self.coef) or (names and columns and tuple(names) != columns):
            raise ValueError(
                f"`A` must have the fit's {len(self.coef)} columns ({', '.join(self.names)}), but "
                f"has {names or f'shape {A.shape}'}."
            )
        if not is_traced(A):
            require_finite(A := dense(A), "`A`", names)
        A = as_dense(A, np.dtype(self.cov.dtype)).columns.T if isinstance(A, Design) else A
        varying = None if is_auto(varying) else varying
        with computing(eager := is_eager((self, A, varying))):
            own, coef, A = placed((self._forecast, self.coef, 1.0 * A), eager)
            return compute(own, coef, own.rows(A, varying, *beside))

    @property
    def _listed(self) -> np.ndarray:
        if is_traced(self._estimated):
            return np.arange(len(self._parameters))
        estimated = np.asarray(self._estimated)
        return np.flatnonzero(estimated.any(axis=tuple(range(estimated.ndim - 1))))

    def _of_shape(self, values: Values) -> Values:
        return namespace(values).asarray(values)[..., self._listed]

    @property
    def _shape_degrees(self) -> Values:
        return self._of_shape(self._freedom)

    def _written(self) -> Text:
        if self._text is not None:
            return Text(*self._text)
        if self._account is None or is_traced(self._account):
            raise ValueError("`notes` are text, so read them outside jit and vmap.")
        return self._account.text()

    def __getstate__(self) -> dict[str, Any]:
        if is_traced(self):
            return vars(self)
        noise, method, notes = self._written()
        written = dataclasses.replace(self, _text=(noise, method, notes), _account=None)
        return vars(jax.device_get(written))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_upgraded(state) if "_predictor" in state else state)

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Summary({', '.join(self.names)})"
        noise, method, notes = self._written()
        if np.ndim(self.coef) > 1:
            pick = "Pick one with jax.tree.map(lambda x: x[i], table)."
            return "\n".join([noise, method, pick, *(textwrap.fill(x, 88) for x in notes)])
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
        lines = [noise, method, header]
        if (spread := self._forecast.spread) is not None and spread.uneven:
            lines.insert(2, f"The spread {jax.device_get(spread).described(self.names)}")
        for group in groups:
            rows = [line(name, map(text, values)) for name, *values in group]
            lines += ["-" * len(header), *rows] if rows else []
        lines += ["-" * len(header), f"AIC {text(self.aic)}, BIC {text(self.bic)}"]
        return "\n".join(lines + [textwrap.fill(note, 88) for note in notes])


def _within(domain: Interval, value: Values, change: Values) -> Values:
    """value + change, taken in log or log-odds where the domain has open ends."""
    xp, below, above = namespace((value, change)), value - domain.lower, domain.upper - value
    if domain.closed or (domain.lower, domain.upper) == (-np.inf, np.inf):
        return xp.maximum(value + change, domain.lower)
    odds = xp.exp(change * (1 / below + 1 / above))
    if domain.upper == np.inf:
        return domain.lower + below * odds
    if domain.lower == -np.inf:
        return domain.upper - above / odds
    return domain.lower + (below + above) / (1 + above / (below * odds))


def _upgraded(old: dict[str, Any]) -> dict[str, Any]:
    """The fields of an older file, whose prediction intervals took the scale as known."""
    n, p, freedom = len(old["coef"]), len(old["shape"]), float(old["_freedom"])
    penalty, error, columns, refusal, varying = old["_predictor"]
    own = lambda name, size: np.full(size, freedom) if old.get(name) is None else old[name]
    root, none = np.zeros((n, 1)) if error is None else error, np.zeros((n, 1))
    forecast = Forecast(
        penalty, varying, root, np.zeros(n, bool), none, np.full(n, freedom), np.array(np.inf),
        columns=columns and tuple(columns), refusal=refusal,
    )  # fmt: skip
    return {name: old[name] for name in ("names", "coef", "cov", "aic", "bic", "_domains")} | {
        "_degrees": own("_coef_freedom", n),
        "_parameters": old["shape_names"],
        "_estimated": np.ones(p, bool),
        "_values": old["shape"],
        "_stderr": old["shape_stderr"],
        "_freedom": own("_shape_freedom", p),
        "_cubed": np.array(old["_cubed"], bool),
        "_forecast": forecast,
        "_text": (*old["_title"].split("\n", 1), old["notes"]),
        "_account": None,
    }
