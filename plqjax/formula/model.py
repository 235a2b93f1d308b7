"""What `regress` returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import stdtr

from ..core.arrays import as_numeric, require
from ..core.status import FELL_BACK
from ..inference.report import Summary
from ..model.solution import Solution, as_fitted
from ..storage import stored
from .display import Report
from .frames import as_frame
from .hypotheses import WaldTest, parsed, wald
from .reading import predictors
from .terms import Terms

Levels = Float[np.ndarray, " levels"]


@stored("Noise")
class Noise(NamedTuple):
    """The distribution of y about the fitted line."""

    centre: float  # what a prediction adds to the line
    # Quantiles at evenly spaced levels from 0 to 1, if the penalty's density cannot give them.
    observed: Levels | None


@stored("Model")
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Model:
    """A fitted formula. Print it for the coefficient table, the noise, the rows used and the notes.

    - `coef`, `stderr`: Series by term.
    - `residuals`: y less the prediction, under the table's index.
    - `solution`: the underlying `Solution`.
    - `notes`: cautions, in words.
    - `aic`, `bic`: for comparing fits to the same rows; lower is better.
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

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Each term's estimate, standard error, t, two-sided p, and confidence limits."""
        summary = self._summary
        (lower, upper), t = summary.conf_int(level).T, summary.coef / summary.stderr
        columns = {"estimate": summary.coef, "std. error": summary.stderr, "t": t}
        columns |= {"p": 2 * stdtr(summary._degrees, -abs(t)), "lower": lower, "upper": upper}
        return pd.DataFrame(columns, self._terms.names)

    def predict(self, data: Any, q: Any = None) -> pd.Series | pd.DataFrame:
        """The median of y if τ was estimated, and otherwise the fitted line.

        With `q`, the quantiles of y at those levels: a column each, or a Series for one number.
        Columns are found by name, and a row that lacks a value gets NaN.
        """
        variables = self._terms.variables
        frame = predictors(data, variables) if self._positional else as_frame(data, "`data`")
        line = self._terms.design(frame) @ self._summary.coef
        if q is None:
            return pd.Series(line + self._noise.centre, frame.index, name="prediction")
        levels = np.asarray(as_numeric(q, "`q`"), float)
        if levels.ndim > 1:
            raise ValueError(
                f"`q` must be a number or a list of them, but has shape {levels.shape}."
            )
        require((levels > 0) & (levels < 1), levels, "`q` must lie in (0, 1), but holds {}.")
        found = pd.DataFrame(
            np.add.outer(line, self._quantiles(levels.ravel())), frame.index, levels.ravel()
        )
        return found if levels.ndim else found.iloc[:, 0]

    def rows(self) -> pd.DataFrame:
        """For each row used: its prediction, residual, weight, leverage, and if it was set aside.

        The weight is how much the row counts beside one that lies on the line. The leverage is that
        of least squares, against the rows that were kept; so for one set aside it may exceed 1.
        """
        return self._rows.copy()

    def test(self, hypothesis: Any) -> WaldTest:
        """A Wald test of a linear hypothesis, such as "x1 = x2, x3 = 0".

        A chain such as "a = b = 0" is two equations. A matrix R stands for R @ coef = 0.
        """
        summary = self._summary
        return wald(
            *parsed(hypothesis, self._terms.names), summary.coef, summary.cov, summary._degrees
        )

    def plot(self) -> Any:
        """Diagnostics, on a new figure. It returns the axes."""
        from .diagnostics import drawn

        rows, penalty = self._rows, as_fitted(self.solution).penalty
        return drawn(rows, self._noise.centre, penalty if self._noise.observed is None else None)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()

    def _quantiles(self, levels: Levels) -> Levels:
        if (observed := self._noise.observed) is not None:
            return np.interp(levels, np.linspace(0, 1, len(observed)), observed)
        with jax.enable_x64(True):
            return np.asarray(self.solution.penalty.icdf(levels))

    def _report(self) -> Report:
        noise, method = self._summary._title.splitlines()
        if int(self.solution._posed) & FELL_BACK:
            noise = f"no family assumed; the loss is {noise}"
        aside = int(self._rows["set aside"].sum())
        counts = {
            "used": len(self._rows) - aside - self._weightless,
            "of weight 0": self._weightless,
            "set aside": aside,
            "incomplete": self._incomplete,
        }
        facts = [
            f"Noise: {noise}",
            f"Rows: {', '.join(f'{k} {name}' for name, k in counts.items() if k)}",
            f"Errors: {method}",
        ]
        facts += [f"AIC {self.aic:.1f}, BIC {self.bic:.1f}"] * bool(np.isfinite(self.aic))
        table = self.table().rename(columns={"lower": "2.5%", "upper": "97.5%"})
        return Report([self._heading], [("", table)], facts, self.notes)
