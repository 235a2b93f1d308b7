"""What `regress` returns."""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple, NoReturn

import jax
import numpy as np
import pandas as pd

from ..inference.report import Summary
from ..penalties import Penalty, Quadratic, ops
from ..problem.solution import Solution, as_fitted
from ..problem.spread import Spread
from ..storage import stored
from .contrasts import anova_table, combinations, contrast_table
from .display import Report, coefficient_table, printable, row_counts
from .effects import EffectRows, FittedEffects, require_effects
from .hypotheses import WaldTest, parsed, wald
from .noise import Noise, relative_scale
from .reading import as_probabilities, check_interval_kind, new_rows
from .terms import Terms


class _NewRows(NamedTuple):
    labels: pd.Index
    own: EffectRows  # with no effects, the columns are as they are
    designs: dict[str, np.ndarray]  # of the shape, with 0 in gaps
    known: np.ndarray  # whether each row is whole


@stored("Model")
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Model:
    """What `regress` returns. Print it for the coefficients, the noise, the rows used and notes.

    Attributes:
        coef: the estimates, by term.
        stderr: their standard errors.
        cov: their covariance matrix.
        residuals: y less the prediction, under the table's index.
        solution: the underlying `Solution`.
        notes: cautions, in words.
        aic: Akaike's criterion, for comparing fits to the same rows; lower is better.
        bic: the Bayesian information criterion, likewise.
    """

    solution: Solution
    notes: tuple[str, ...]
    _heading: str
    _summary: Summary
    _terms: Terms
    _positional: bool  # whether new rows may come as an array
    _noise: Noise
    _rows: pd.DataFrame
    _incomplete: int
    _weightless: int
    _varying: dict[str, Terms] | None = None
    _response: str = ""
    _effects: FittedEffects | None = None
    _errors: str = ""  # their kind, in a few words

    @property
    def coef(self) -> pd.Series:
        return pd.Series(self._summary.coef, self._terms.names, name="estimate", copy=True)

    @property
    def stderr(self) -> pd.Series:
        return pd.Series(self._summary.stderr, self._terms.names, name="std. error")

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._summary.cov, self._terms.names, self._terms.names, copy=True)

    @property
    def residuals(self) -> pd.Series:
        return self._rows["residual"].copy()

    @property
    def aic(self) -> float:
        return self._summary.aic

    @property
    def bic(self) -> float:
        return self._summary.bic

    def table(self, level: float = 0.95, *, parameter: str | None = None) -> pd.DataFrame:
        """Each term's estimate, standard error, t, two-sided p, and confidence limits at `level`.

        With `parameter`, such as "scale", the table is that of the formula for a parameter that
        varies, on its log or logit scale.
        """
        s = self._summary
        if parameter is None:
            return coefficient_table(self._terms.names, s.coef, s.stderr, s._degrees, level)
        if parameter == "scale" and (spread := self._spread) is not None and spread.uneven:
            labels = spread.labels(self._spread_names)
            coef, stderr = (
                np.asarray(spread.coef)[[*labels]],
                np.sqrt(np.diag(spread.cov))[[*labels]],
            )
            freedom = np.full(len(coef), np.sum(~self._rows["set aside"]) - len(s.coef))
            return coefficient_table([*labels.values()], coef, stderr, freedom, level)
        if parameter not in (varied := self._varied()):
            raise ValueError(f"{parameter!r} does not vary in this model; {list(varied)} do.")
        names = varied[parameter].names
        own = [s.shape_names.index(f"{parameter}[{name}]") for name in names]
        limits = s.shape_conf_int(level)[own]
        return coefficient_table(
            names, s.shape[own], s.shape_stderr[own], s._shape_degrees[own], level, limits
        )

    def predict(self, data: Any, q: Any = None) -> pd.Series | pd.DataFrame:
        """At each row of `data`: the median of y if τ was estimated, or else the fitted line.

        With `q`, the quantiles of y at those levels: a column each, or a Series for one number.
        Columns are found by name, and a row that lacks a value gets NaN.
        """
        return self._predicted(self._new_rows(data), q)

    def _predicted(self, rows: _NewRows, q: Any = None) -> pd.Series | pd.DataFrame:
        index, own, designs, known = rows
        line = np.where(known, own.line, np.nan)
        relative = relative_scale(self.solution, own.variables)
        penalty = self._fitted.penalty_at(designs)
        if q is None:
            centres = self._noise.centres(self.solution, penalty)
            return pd.Series(line + relative * centres, index, name="prediction")
        levels = as_probabilities(q)
        values = line[:, None] + relative[:, None] * self._noise.quantiles(penalty, levels.ravel())
        found = pd.DataFrame(values, index, levels.ravel())
        return found if levels.ndim else found.iloc[:, 0]

    def interval(
        self,
        data: Any,
        level: float = 0.95,
        kind: Literal["confidence", "prediction"] = "confidence",
    ) -> pd.DataFrame:
        """What `predict` gives at each row of `data`, as `estimate`, `lower` and `upper`.

        The limits hold its true value with probability `level`; or if `kind` is "prediction",
        a new y. Both allow for the error of the fit.
        """
        check_interval_kind(kind)
        _, own, designs, known = rows = self._new_rows(data)
        estimate = self._predicted(rows)
        known &= np.isfinite(own.centred).all(axis=1)
        limits = np.full((len(known), 2), np.nan)
        varying = {name: Z[known] for name, Z in designs.items()}
        line, A, variance, unseen, variables = (x[known] for x in own)
        summary = self._summary if self._effects is None else self._effects.errors.summary
        if known.any() and kind == "prediction":
            found = summary._limits(A, level, varying, variables, variance + unseen)
            limits[known] = found + (line - A @ summary.coef)[:, None]
        elif known.any():
            band = summary._band(A, level, varying, variables, variance)
            limits[known] = estimate.to_numpy()[known, None] + band
        return pd.DataFrame({"estimate": estimate, "lower": limits[:, 0], "upper": limits[:, 1]})

    def rows(self) -> pd.DataFrame:
        """For each row used: its prediction, residual, weight, leverage, and if it was set aside.

        The weight is how much the row counts beside one that lies on the line. The leverage is that
        of least squares, against the rows that were kept; so for one set aside it may exceed 1.
        If parameters vary, there is a column for each, and one of standardised residuals.
        """
        return self._rows.copy()

    def test(self, hypothesis: Any) -> WaldTest:
        """A Wald test of a linear `hypothesis`, such as "x1 = x2, x3 = 0", as a `WaldTest`.

        A chain such as "a = b = 0" is two equations. A matrix R stands for R @ coef = 0.
        """
        summary = self._summary
        return wald(
            *parsed(hypothesis, self._terms.names), summary.coef, summary.cov, summary._degrees
        )

    def contrast(self, combination: Any, level: float = 0.95) -> pd.DataFrame:
        """What `table` gives at that `level`, for a linear `combination` such as "x + 2*z".

        Several may be given as a list, or with commas between them, or as the rows of a matrix.
        """
        return contrast_table(*combinations(combination, self._terms.names), self._summary, level)

    def anova(self) -> pd.DataFrame:
        """For each term, the Wald test that all its coefficients are 0, given the other terms.

        Smooths and random factors also have their effective degrees of freedom, as `edf`.
        """
        return anova_table(self._terms, self.test, [self._effects] if self._effects else [])

    def effects(self, name: str, level: float | None = None) -> pd.Series | pd.DataFrame:
        """A factor's absorbed or random effects by level, or a smooth's at each value in the fit.

        `name` is the term or its variable. With `level`, such as 0.95, it is a table of
        `estimate`, `lower` and `upper`.
        """
        return require_effects(self._effects).table(name, level)

    def test_equal_slopes(self) -> NoReturn:
        """Raise ValueError: only a `QuantileModel` has slopes to compare."""
        raise ValueError("This test needs several levels, as in quantiles=[0.25, 0.5, 0.75].")

    def plot(self) -> Any:
        """Draw the residuals on a new figure, and return its axes.

        They are shown against the predictions and the leverages. If the fit has a density, a
        histogram and a Q–Q plot compare them with it. Each smooth comes first, with its band.
        """
        from .diagnostics import plot_diagnostics

        rows, penalty = self._rows, self._fitted.penalty
        column, penalty = (
            ("standardised", Quadratic(scale=1.0))
            if "standardised" in rows
            else ("residual", penalty)
        )
        return plot_diagnostics(
            rows,
            column,
            self._noise.centre * (column == "residual"),
            penalty if self._noise.observed is None else None,
            self._effects,
        )

    @staticmethod
    def _upgraded(fields: dict[str, Any]) -> dict[str, Any]:
        earlier = [fields["_terms"]]
        for name, terms in (fields.get("_varying") or {}).items():
            fields["_varying"][name] = functools.reduce(Terms.with_levels_of, earlier[::-1], terms)
            earlier.append(fields["_varying"][name])
        return fields

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()

    def _new_rows(self, data: Any) -> _NewRows:
        source = new_rows(data, self._terms, self._positional)
        frame = self._terms.design(source)
        A, nothing = frame.to_numpy(), np.zeros(len(frame))
        own = EffectRows(A @ self._summary.coef, A, nothing, nothing, A)
        own = own if self._effects is None else self._effects.at(source, A)
        offset = self._terms.offset(source, len(frame))
        designs = {name: x.design(source).to_numpy() for name, x in self._varied().items()}
        needed = np.column_stack([own.centred, own.variables, offset, *designs.values()])
        own, designs = own._replace(line=own.line + offset), jax.tree.map(np.nan_to_num, designs)
        return _NewRows(frame.index, own, designs, ~np.isnan(needed).any(axis=1))

    @property
    def _fitted(self) -> Solution:
        return as_fitted(self.solution._with_spread())

    @property
    def _spread(self) -> Spread | None:
        return self._fitted._spread

    @property
    def _spread_names(self) -> list[str]:
        return self._terms.names if self._effects is None else self._effects.spread_names

    def _varied(self) -> dict[str, Terms]:
        """Of the loss that was fitted, which after a fall-back has only a scale."""
        fitted = self._fitted.varying or {}
        return {name: terms for name, terms in (self._varying or {}).items() if name in fitted}

    def _report(self) -> Report:
        noise, method, _ = self._summary._written()
        if self.solution._record.fell_back:
            noise = f"no family assumed; the loss is {noise}"
        aside = int(self._rows["set aside"].sum())
        counts = row_counts(len(self._rows), self._weightless, aside, self._incomplete)
        facts = [
            f"Noise: {noise}",
            f"Rows: {counts}",
            f"Errors: {method}",
        ]
        tables = [("", printable(self.table()))] * bool(self._terms.names)
        if (spread := self._spread) is not None and not self.solution._record.fell_back:
            facts[1:1] = [f"Spread: {spread.described(self._spread_names)}"] * (not self._varying)
            if spread.uneven:
                caption = "log scale, over a typical row's"
                tables.append((caption, printable(self.table(parameter="scale"))))
        facts += [f"AIC {self.aic:.1f}, BIC {self.bic:.1f}"] * bool(np.isfinite(self.aic))
        if self._effects is not None:
            facts = [*self._effects.facts(), *self._effects.layout.facts(), *facts]
        for name in self._varied():
            caption = _link(self.solution.penalty, name)
            tables.append((caption, printable(self.table(parameter=name))))
        return Report([self._heading], tables, facts, self.notes)


def _link(penalty: Penalty, name: str) -> str:
    """What is linear in the terms of a parameter that varies."""
    lower, upper = ops.named_parameters(penalty)[name].domain[:2]
    if np.isfinite(lower) and np.isfinite(upper):
        return f"logit {name}" + f" within ({lower:g}, {upper:g})" * ((lower, upper) != (0, 1))
    if np.isfinite(lower):
        return f"log({name} - {lower:g})" if lower else f"log {name}"
    return f"-log({upper:g} - {name})" if np.isfinite(upper) else name
