"""Regressions whose every feature is drawn at random, for judging intervals."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

FEWEST_ROWS, MOST_ROWS = 15, 2000
_ROWS_PER_COEFFICIENT = 5  # at the least

_MOST_UNITS = 22  # of a panel

_GRID = (np.arange(20_000) + 0.5) / 20_000
_WIDE = np.random.default_rng(0).normal(size=20_000) * np.resize([1] * 9 + [6], 20_000)
NOISES = {
    "symmetric": [stats.norm().ppf(_GRID), stats.logistic().ppf(_GRID), _GRID],
    "heavy": [stats.t(k).ppf(_GRID) for k in (1.5, 3)]
    + [stats.laplace().ppf(_GRID), np.sort(_WIDE)],
    "skewed": [law.ppf(_GRID) for law in (stats.expon(), stats.lognorm(1), stats.gumbel_r())]
    + [stats.gamma(3).ppf(_GRID)],
}
# The last ones are not among the candidates of varying="auto", and "exponential" is only near one.
SPREADS = ("even", "power", "exponential", "by level", "fitted value", "two columns", "U", "step")
_SPREAD_CHANCES = np.array([4, 1, 1, 1, 1, 1, 1, 1]) / 11
OUTLIERS = ("none", "in y", "in x")
KINDS = ("plain", "ties", "floor", "code", "clusters", "panel")


class Design(NamedTuple):
    rows: int
    columns: tuple[str, ...]  # "Gaussian", "skewed" or "factor"
    noise: str
    law: int  # among those of that kind
    spread: str
    strength: float  # of the unevenness: the standard deviation of the log scale, roughly
    outliers: str
    kind: str
    signal: float  # each slope, in the noise's typical size per standard deviation of its column

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Design":
        rows = round(np.exp(rng.uniform(np.log(FEWEST_ROWS), np.log(MOST_ROWS))))
        kind = str(rng.choice(KINDS, p=[0.5, 0.1, 0.1, 0.1, 0.1, 0.1]))
        kind = "plain" if rows < 40 and kind in ("clusters", "panel") else kind
        spread = str(rng.choice(SPREADS, p=_SPREAD_CHANCES))
        first = {"power": "skewed", "by level": "factor"}.get(spread)
        columns = [first or rng.choice(["Gaussian", "skewed"])]
        for column in rng.choice(["Gaussian", "skewed", "factor"], rng.integers(0, 5)):
            width = 1 + sum(1 + (c == "factor") for c in (*columns, column))
            columns += [column] * (width * _ROWS_PER_COEFFICIENT <= rows)
        noise = str(rng.choice(list(NOISES)))
        return cls(
            min(rows, 400) if kind == "panel" else rows,
            tuple(map(str, columns)),
            noise,
            int(rng.integers(len(NOISES[noise]))),
            spread,
            rng.uniform(0.3, 1.0),
            str(rng.choice(OUTLIERS, p=[0.6, 0.2, 0.2])),
            kind,
            np.exp(rng.uniform(0, 2)),
        )

    @property
    def formula(self) -> str:
        terms = [f"x{j}" for j in range(len(self.columns))]
        return "y ~ " + " + ".join(terms + ["C(group)"] * (self.kind == "panel"))

    @property
    def has_true_slopes(self) -> bool:
        """Otherwise the slopes of the mode, the median and the mean differ, or none is straight."""
        uneven_skew = self.noise == "skewed" and self.spread != "even"
        return not uneven_skew and self.kind not in ("ties", "floor")

    def slopes(self) -> pd.Series:
        names = {}
        for j, column in enumerate(self.columns):
            levels = {f"x{j}[T.b]": 1, f"x{j}[T.c]": -1}
            names |= (
                levels if column == "factor" else {f"x{j}": 1 if column == "Gaussian" else 0.75}
            )
        return self.signal * pd.Series(names)

    def clean(self, rng: np.random.Generator, rows: int, groups: int = 0) -> pd.DataFrame:
        """Rows with no outlier or code. `spread` is each one's true scale."""
        groups = groups or {"panel": min(self.rows // 8, _MOST_UNITS)}.get(
            self.kind, max(self.rows // 10, 8)
        )
        data, group = {}, np.arange(rows) % groups
        shared = lambda share: np.sqrt(share) * rng.normal(size=groups)[group]
        within = 0.3 * (self.kind in ("clusters", "panel"))
        normal = lambda: shared(within) + np.sqrt(1 - within) * rng.normal(size=rows)
        scores, line = [normal() for _ in self.columns], np.zeros(rows)
        for j, (column, z) in enumerate(zip(self.columns, scores, strict=True)):
            if column == "factor":
                level = np.argsort(np.argsort(z)) * 3 // rows
                data[f"x{j}"] = np.array([*"abc"])[level]
                line += np.array([0, 1, -1])[level]
            else:
                data[f"x{j}"] = z if column == "Gaussian" else np.exp(0.8 * z)
                line += data[f"x{j}"] * (1 if column == "Gaussian" else 0.75)

        spread = np.exp(self.strength * self._log_spread(scores, line))
        law = NOISES[self.noise][self.law]
        law = (law - np.median(law)) * 1.35 / np.diff(np.quantile(law, [0.25, 0.75]))
        level = stats.norm.cdf(normal() if self.kind == "clusters" else rng.normal(size=rows))
        y = self.signal * line + spread * np.interp(level, _GRID, law)
        if self.kind == "panel":
            y += 3 * np.sin(group)
        elif self.kind == "ties":
            y = np.round(y / self.signal) * self.signal
        elif self.kind == "floor":
            y = np.maximum(y, self.signal * (self.columns.count("skewed") - 1))
        return pd.DataFrame(data | {"y": y, "group": group, "spread": spread})

    def _log_spread(self, scores: list[np.ndarray], line: np.ndarray) -> np.ndarray:
        z = scores[0]
        return {
            "even": 0 * z,
            "power": z,
            "exponential": z,
            "by level": 1.2 * (np.argsort(np.argsort(z)) * 3 // len(z) * 2 % 3 - 1),
            "fitted value": 2 * np.log(1 + np.logaddexp(0, line)) - 1.5,
            "two columns": (z + scores[-1]) / (1.4 if len(scores) > 1 else 2),
            "U": np.log(0.3 + z**2),
            "step": np.where(z > 0.5, 1.5, -0.5),
        }[self.spread]

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        data = self.clean(rng, self.rows)
        some = lambda share: rng.permutation(self.rows) < max(share * self.rows, 1)
        if self.outliers == "in y":
            far = rng.uniform(10, 50, self.rows) * data.spread
            data["y"] += some(rng.uniform(0.02, 0.1)) * far
        elif self.outliers == "in x":
            numeric = [f"x{j}" for j, column in enumerate(self.columns) if column != "factor"]
            if numeric:
                data[rng.choice(numeric)] += some(rng.uniform(0.02, 0.1)) * rng.uniform(20, 50)
        if self.kind == "code":
            data.loc[some(rng.uniform(0.05, 0.2)), "y"] = rng.choice([-99, 0, 999])
        return data

    def features(self) -> dict[str, list[str]]:
        """The slices that it belongs to."""
        edges = [FEWEST_ROWS, 30, 100, 400, MOST_ROWS + 1]
        k = np.searchsorted(edges, self.rows, "right")
        return {
            "rows": [f"{edges[k - 1]} to {edges[k] - 1}"],
            "columns": sorted(set(self.columns)),
            "noise": [self.noise],
            "spread": [self.spread],
            "outliers": [self.outliers],
            "kind": [self.kind],
        }
