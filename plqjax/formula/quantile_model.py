"""What `regress` returns for several quantiles."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import fdtrc

from ..core.arrays import require
from ..inference.report import Summary
from ..problem.solution import Solution
from ..storage import stored
from .contrasts import anova_table, combinations, contrast_table
from .display import Report, coefficient_table, printable
from .effects import FittedEffects, require_effects
from .hypotheses import WaldTest, as_named, parsed, wald
from .reading import as_probabilities, new_rows
from .terms import Terms

_MOST_TABLES = 9  # past so many levels, a report shows only some
_SAME_LEVEL = 1e-7  # a level may have come in float32


@stored("QuantileModel")
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class QuantileModel:
    """What `regress` returns for `quantiles`. Print it for a table at each level.

    Attributes:
        coef: the estimates, with a row for each term and a column for each level.
        stderr: their standard errors.
        residuals: y less each prediction, under the table's index.
        r1: Koenker and Machado's R¹ at each level: the share of the check loss about a constant
            that the terms remove.
        solution: the underlying `Solution`.
        notes: cautions, in words.
        aic: Akaike's criterion for each level's own fit, under the asymmetric Laplace likelihood.
        bic: the Bayesian information criterion, likewise.
    """

    solution: Solution
    notes: tuple[str, ...]
    _heading: str
    _summary: Summary  # level after level
    _terms: Terms
    _positional: bool  # whether new rows may come as an array
    _scores: pd.DataFrame  # by level
    _residuals: pd.DataFrame
    _rows: pd.DataFrame  # y and the leverage
    _counts: str
    _least_squares: Float[np.ndarray, " n"]
    _observations: float  # over all levels, for covariance="nid"; else NaN
    _response: str = ""
    _effects: tuple[FittedEffects, ...] = ()  # at each level
    _errors: str = ""  # their kind, in a few words

    @property
    def coef(self) -> pd.DataFrame:
        return self._by_level(self._summary.coef)

    @property
    def stderr(self) -> pd.DataFrame:
        return self._by_level(self._summary.stderr)

    @property
    def residuals(self) -> pd.DataFrame:
        return self._residuals.copy()

    @property
    def r1(self) -> pd.Series:
        return self._scores["R1"].copy()

    @property
    def aic(self) -> pd.Series:
        return self._scores["AIC"].copy()

    @property
    def bic(self) -> pd.Series:
        return self._scores["BIC"].copy()

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The estimate, standard error, t, two-sided p and confidence limits, by quantile and term.

        `level` is the coverage of the limits.
        """
        summary, names = self._summary, ["quantile", "term"]
        index = pd.MultiIndex.from_product([self._taus, self._terms.names], names=names)
        return coefficient_table(index, summary.coef, summary.stderr, summary._degrees, level)

    def predict(self, data: Any, q: Any = None) -> pd.Series | pd.DataFrame:
        """The fitted quantiles at each row of `data`, a column each, sorted where lines cross.

        `q` picks levels, and one between two fitted levels is interpolated. One number gives a
        Series. Columns are found by name, and a row that lacks a value gets NaN.
        """
        source, taus = new_rows(data, self._terms, self._positional), np.sort(self._taus)
        levels = np.asarray(self._taus) if q is None else as_probabilities(q)
        inside = (taus[0] - _SAME_LEVEL <= levels) & (levels <= taus[-1] + _SAME_LEVEL)
        fitted = f"the fitted levels, from {taus[0]:g} to {taus[-1]:g}"
        require(inside, levels, f"`q` holds {{}}, which is outside {fitted}. Fit that level too.")
        frame = self._terms.design(source)
        offset = self._terms.offset(source, len(frame))
        lines = frame.to_numpy() @ self.coef.to_numpy()
        if self._effects:
            design = self._effects[0].placed(source, frame.to_numpy())
            lines = np.column_stack([design.line(x.coef) for x in self._effects])
        ordered = np.sort(lines, axis=1) + offset[:, None]
        shares = np.stack([np.interp(levels.ravel(), taus, e) for e in np.eye(len(taus))])
        found = pd.DataFrame(ordered @ shares, frame.index, levels.ravel())
        return found if levels.ndim else found.iloc[:, 0]

    def rows(self) -> pd.DataFrame:
        """For each quantile and row used: the prediction, residual and least-squares leverage."""
        y, leverage = self._rows["y"].to_numpy(), self._rows["leverage"].to_numpy()
        each = {
            tau: pd.DataFrame({"prediction": y - r, "residual": r, "leverage": leverage})
            for tau, r in self._residuals.items()
        }
        return pd.concat(each, names=["quantile"])

    def test(self, hypothesis: Any, q: float | None = None) -> WaldTest:
        """A Wald test that `hypothesis`, such as "x1 = x2", holds at every level, or at `q`."""
        R, h = parsed(hypothesis, self._terms.names)
        levels = np.eye(len(self._taus))[self._picked(q)]
        return self._wald(np.kron(levels, R), np.tile(h, len(levels)))

    def contrast(self, combination: Any, level: float = 0.95) -> pd.DataFrame:
        """What `table` gives at that `level`, for a linear `combination` such as "x + 2*z"."""
        (labels, R, h), count = combinations(combination, self._terms.names), len(self._taus)
        index = pd.MultiIndex.from_product([self._taus, labels], names=["quantile", "term"])
        each = np.kron(np.eye(count), R), np.tile(h, count)
        return contrast_table(index, *each, self._summary, level)

    def anova(self, q: float | None = None) -> pd.DataFrame:
        """For each term, the Wald test that its coefficients are 0 at every level, or at `q`.

        A smooth is tested only at one level. Over several, its `edf` is their mean.
        """
        effects = [self._effects[k] for k in self._picked(q) if self._effects]
        return anova_table(self._terms, lambda R: self.test(R, q), effects)

    def effects(self, name: str, level: float | None = None) -> pd.DataFrame:
        """Those that `Model.effects` gives for that `name`, with a column for each quantile.

        With `level`, it is a table of `estimate`, `lower` and `upper` by quantile.
        """
        each = [require_effects(x).table(name, level) for x in self._effects or [None]]
        return pd.concat(each, axis=int(level is None), keys=self._taus)

    def test_equal_slopes(self, terms: str | list[str] | None = None) -> WaldTest:
        """A Wald test that the coefficients of `terms` are the same at all levels.

        By default those are all but the intercept, and the test is of a pure shift in location.
        """
        names = self._terms.names
        slopes = [name for name in names if name != "Intercept"] if terms is None else terms
        slopes = [as_named(x, names) for x in ([slopes] if isinstance(slopes, str) else slopes)]
        if unknown := [name for name in slopes if name not in names]:
            raise ValueError(f"{unknown[0]!r} is not a term. The model has {names}.")
        if len(self._taus) < 2 or not slopes:
            raise ValueError("This test needs two or more quantiles, and a slope to compare.")
        picked = np.eye(len(names))[[names.index(name) for name in slopes]]
        R = np.kron(np.diff(np.eye(len(self._taus)), axis=0), picked)
        statistic, (count, own), _ = self._wald(R, np.zeros(len(R)))
        df = count, own if np.isnan(self._observations) else self._observations - count
        return WaldTest(statistic, df, float(fdtrc(*df, statistic)))

    def plot(self, level: float = 0.95) -> Any:
        """Draw each coefficient against τ on a new figure, and return its axes.

        The band is of pointwise confidence intervals, with coverage `level`. Each smooth has a
        panel too, with its curve at every τ.
        """
        from .diagnostics import against_levels

        effects = dict(zip(self._taus, self._effects, strict=False))
        return against_levels(self.table(level), self._least_squares, effects, level)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()

    @property
    def _taus(self) -> pd.Index:
        return self._scores.index

    def _picked(self, q: float | None) -> np.ndarray:
        """The place of that level, or of all."""
        if q is None:
            return np.arange(len(self._taus))
        wanted = as_probabilities(q)
        found = np.flatnonzero(abs(np.asarray(self._taus) - wanted.ravel()[:1]) < _SAME_LEVEL)
        if wanted.ndim or not len(found):
            raise ValueError(f"`q` must be one of the levels {list(self._taus)}, not {q}.")
        return found

    def _by_level(self, values: np.ndarray) -> pd.DataFrame:
        columns = values.reshape(len(self._taus), -1).T
        return pd.DataFrame(columns, self._terms.names, self._taus, copy=True)

    def _wald(self, R: np.ndarray, h: np.ndarray) -> WaldTest:
        return wald(R, h, self._summary.coef, self._summary.cov, self._summary._degrees)

    def _report(self) -> Report:
        table, count = printable(self.table()), len(self._taus)
        shown = self._taus[np.linspace(0, count - 1, min(count, _MOST_TABLES)).round().astype(int)]
        each, facts = dict(zip(self._taus, self._effects, strict=False)), []
        own = lambda tau: table[table.index.get_level_values(0) == tau].droplevel(0)
        tables = [(f"Quantile {tau:g}, R¹ = {self.r1[tau]:.3f}", own(tau)) for tau in shown]
        if each:
            facts = [f"At {tau:g}, {fact}" for tau in shown for fact in each[tau].facts()]
            facts += self._effects[0].layout.facts()
        facts += [f"Rows: {self._counts}", f"Errors: {self._summary._written().method}"]
        facts += [f"{len(shown)} of {count} levels are shown."] * (len(shown) < count)
        return Report([self._heading], tables, facts, self.notes)
