"""What `regress` returns."""

import dataclasses
import functools
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..inference.report import Summary
from ..model.solution import Solution, as_fitted
from ..penalties import Penalty, Quadratic, ops
from ..storage import stored
from .display import Report, coefficient_table, printable, row_counts
from .hypotheses import WaldTest, parsed, wald
from .noise import Noise
from .reading import as_probabilities, new_rows
from .terms import Terms


@stored("Model")
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Model:
    """What `regress` returns. Print it for the coefficients, the noise, the rows used and notes.

    Attributes:
        coef: the estimates, by term.
        stderr: their standard errors.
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

    @property
    def coef(self) -> pd.Series:
        return pd.Series(self._summary.coef, self._terms.names, name="estimate", copy=True)

    @property
    def stderr(self) -> pd.Series:
        return pd.Series(self._summary.stderr, self._terms.names, name="std. error")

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
            limits = s.conf_int(level)
            return coefficient_table(self._terms.names, s.coef, s.stderr, limits, s._degrees)
        if parameter not in (varied := self._varied()):
            raise ValueError(f"{parameter!r} does not vary in this model; {list(varied)} do.")
        names = varied[parameter].names
        own = [s.shape_names.index(f"{parameter}[{name}]") for name in names]
        limits = s.shape_conf_int(level)[own]
        return coefficient_table(
            names, s.shape[own], s.shape_stderr[own], limits, s._shape_degrees[own]
        )

    def predict(self, data: Any, q: Any = None) -> pd.Series | pd.DataFrame:
        """At each row of `data`: the median of y if τ was estimated, or else the fitted line.

        With `q`, the quantiles of y at those levels: a column each, or a Series for one number.
        Columns are found by name, and a row that lacks a value gets NaN.
        """
        source = new_rows(data, self._terms, self._positional)
        frame = self._terms.design(source)
        line = frame.to_numpy() @ self._summary.coef
        designs = {name: x.design(source).to_numpy() for name, x in self._varied().items()}
        for Z in designs.values():
            line[np.isnan(Z).any(axis=1)] = np.nan
        known = {name: np.nan_to_num(Z) for name, Z in designs.items()}
        penalty = as_fitted(self.solution).penalty_at(known)
        if q is None:
            centres = self._noise.centres(self.solution, penalty)
            return pd.Series(line + centres, frame.index, name="prediction")
        levels = as_probabilities(q)
        values = line[:, None] + self._noise.quantiles(penalty, levels.ravel())
        found = pd.DataFrame(values, frame.index, levels.ravel())
        return found if levels.ndim else found.iloc[:, 0]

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

    def test_equal_slopes(self) -> NoReturn:
        """Raise ValueError: only a `QuantileModel` has slopes to compare."""
        raise ValueError("This test needs several levels, as in quantiles=[0.25, 0.5, 0.75].")

    def plot(self) -> Any:
        """Draw the residuals on a new figure, and return its axes.

        They are shown against the predictions and the leverages. If the fit has a density, a
        histogram and a Q–Q plot compare them with it.
        """
        from .diagnostics import drawn

        rows, penalty = self._rows, as_fitted(self.solution).penalty
        column, penalty = (
            ("standardised", Quadratic(scale=1.0)) if self._varied() else ("residual", penalty)
        )
        return drawn(
            rows, column, self._noise.centre, penalty if self._noise.observed is None else None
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

    def _varied(self) -> dict[str, Terms]:
        """Of the loss that was fitted, which after a fall-back has only a scale."""
        fitted = as_fitted(self.solution).varying or {}
        return {name: terms for name, terms in (self._varying or {}).items() if name in fitted}

    def _report(self) -> Report:
        noise, method = self._summary._title.splitlines()
        if self.solution._record.fell_back:
            noise = f"no family assumed; the loss is {noise}"
        aside = int(self._rows["set aside"].sum())
        counts = row_counts(len(self._rows), self._weightless, aside, self._incomplete)
        facts = [
            f"Noise: {noise}",
            f"Rows: {counts}",
            f"Errors: {method}",
        ]
        facts += [f"AIC {self.aic:.1f}, BIC {self.bic:.1f}"] * bool(np.isfinite(self.aic))
        tables = [("", printable(self.table()))]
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
