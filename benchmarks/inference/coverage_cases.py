"""The simulated regressions of the coverage benchmark."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import stats

import plqjax as plq

LAWS = {
    "Gaussian": stats.norm(),
    "t3": stats.t(3),
    "skewed": stats.gamma(3),
}


class Layout(NamedTuple):
    """Columns: the intercept if there is one, then the slopes, then the dummies."""

    rows: int
    slopes: int = 3
    periods: int = 0  # rows for each unit's dummy; 0 for no dummies
    intercept: bool = True  # beside dummies, it is the level of the first unit
    clusters: int = 0  # the second slope's column is constant within each, unless there are dummies
    uneven: bool = False  # whether the clusters' sizes range over a factor of about 5

    def __str__(self) -> str:
        size = f"{self.rows}×{self.slopes + 1}"
        if self.periods:
            size = f"{self.rows // self.periods} units × {self.periods}"
            size += ", reference level" * self.intercept
        return size + f", {self.clusters}{' uneven' * self.uneven} clusters" * bool(self.clusters)

    @property
    def columns(self) -> int:
        return self.slopes + (self.rows // self.periods if self.periods else int(self.intercept))

    def labels(self) -> np.ndarray:
        if self.uneven:
            ends = np.cumsum(np.geomspace(1, 5, self.clusters))
            return np.searchsorted(ends / ends[-1], np.arange(self.rows) / self.rows)
        return np.arange(self.rows) * self.clusters // self.rows

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        slopes = rng.normal(size=(self.rows, self.slopes))
        slopes[:, 0] = rng.uniform(-1, 1, self.rows)
        if self.clusters and not self.periods:
            slopes[:, 1] = rng.normal(size=self.clusters)[self.labels()]
        columns = [np.ones((self.rows, int(self.intercept))), slopes]
        if self.periods:
            dummies = np.repeat(np.eye(self.rows // self.periods), self.periods, axis=0)
            slopes += 0.5 * dummies @ rng.normal(size=(dummies.shape[1], 1))
            columns.append(dummies[:, int(self.intercept) :])
        return np.hstack(columns)


class Draw(NamedTuple):
    A: np.ndarray
    y: np.ndarray
    coef: np.ndarray
    weights: np.ndarray | None
    clusters: np.ndarray | None


class Case(NamedTuple):
    penalty: plq.Penalty
    layout: Layout
    noise: str | plq.Penalty  # a key of LAWS, or the penalty whose density it has
    # The scale rises threefold "by column" or "by unit", and 21-fold along a column "steeply".
    spread: str = ""
    weights: str = ""  # "uniform", "lognormal" or "informative"; all are sampling weights
    model: bool = False  # whether to try model-based errors too
    shape: bool = False  # whether to judge the shape's intervals too
    effort: float = 1.0  # its number of replicates, over the usual one

    def covariances(self) -> list[Literal["sandwich", "model"]]:
        return ["sandwich", "model"] if self.model else ["sandwich"]

    def noise_name(self) -> str:
        name = self.noise if isinstance(self.noise, str) else repr(self.noise)
        extras = [f"scale {self.spread}"] * bool(self.spread)
        return ", ".join([name, *extras, *[f"{self.weights} weights"] * bool(self.weights)])

    def quantile_function(self) -> Callable[[np.ndarray], np.ndarray]:
        """The noise's, moved so that the population's fit to it is 0."""
        if not isinstance(self.noise, str):
            return lambda level: np.asarray(self.noise.icdf(level))
        law, centre = LAWS[self.noise], 0.0
        if isinstance(self.penalty, plq.Quantile) and self.penalty.tau is not None:
            centre = law.ppf(self.penalty.tau)
        elif self.noise == "skewed" or getattr(self.penalty, "tau", None) is not None:
            grid = law.ppf((np.arange(20_000) + 0.5) / 20_000)
            centre = float(plq.fit(np.ones(len(grid)), grid, self.penalty).coef[0])
        return lambda level: law.ppf(level) - centre

    def draw(self, rng: np.random.Generator, ppf: Callable[[np.ndarray], np.ndarray]) -> Draw:
        layout, m = self.layout, self.layout.rows
        A, level, weights = layout.draw(rng), rng.random(m), None
        if self.weights == "informative":
            # Rows are sampled with a probability proportional to 1 + 4·level.
            level = (np.sqrt(1 + 24 * level) - 1) / 4
            weights = 1e-3 / (1 + 4 * level)
        elif self.weights == "lognormal":
            weights = rng.lognormal(size=m)
            weights /= weights.sum()
        elif self.weights == "uniform":
            weights = 50_000 * rng.uniform(0.5, 2, m)
        clusters = layout.labels() if layout.clusters else None
        if clusters is not None:
            # A Gaussian copula makes a cluster's rows dependent and leaves each row's law alone.
            shared = rng.normal(size=layout.clusters)[clusters]
            level = stats.norm.cdf(0.3**0.5 * shared + 0.7**0.5 * stats.norm.ppf(level))
        noise = ppf(level)
        if self.spread == "by column":
            noise *= 1 + np.clip(A[:, int(layout.intercept)], -1, 1) / 2
        elif self.spread == "steeply":
            noise *= 0.05 + (1 + A[:, int(layout.intercept)]) / 2
        elif self.spread == "by unit":
            noise *= np.repeat(rng.uniform(0.5, 1.5, m // layout.periods), layout.periods)
        coef = np.resize([1.0, 2.0, -1.0, 0.5], A.shape[1])
        y = A @ coef + noise
        return Draw(A, y, coef, weights, clusters)


def panel(units: int, periods: int, intercept: bool = False) -> Layout:
    return Layout(units * periods, 1, periods, intercept)


def cases() -> list[Case]:
    """Few shapes of `A` are used, since each is compiled afresh for each family."""
    default, squares, huber = plq.QuantileHuber(), plq.Quadratic(), plq.Huber(1.345)
    quantile, student = plq.Quantile, plq.StudentT()
    large, medium, small = Layout(1000), Layout(200), Layout(50)
    few = lambda clusters, uneven=False: Layout(200, clusters=clusters, uneven=uneven)
    own = lambda penalty, truth: Case(penalty, large, truth, model=True, shape=True, effort=0.4)
    return [
        # Estimated shapes.
        own(default, plq.QuantileHuber(0.3, 2.0, scale=1.0)),
        own(default, plq.QuantileHuber(0.1, 1.0, scale=1.0)),
        own(quantile(), quantile(0.3, scale=1.0)),
        own(student, plq.StudentT(4.0, scale=1.0)),
        Case(default, Layout(1000, clusters=100), "t3", "by column"),
        # Extreme levels, and many columns.
        Case(quantile(0.95), large, "t3", "by column", effort=0.6),
        Case(quantile(0.05), medium, "skewed"),
        Case(quantile(0.75), Layout(200, 40), "Gaussian", effort=0.3),
        # 50 rows.
        Case(squares, small, "t3", "by column"),
        Case(quantile(0.5), small, "Gaussian"),
        Case(quantile(0.25), small, "skewed"),
        Case(quantile(0.9), small, "t3", "by column"),
        Case(default, small, "Gaussian", effort=2),
        # Panels.
        Case(quantile(0.5), panel(25, 8), "Gaussian"),
        Case(quantile(0.9), panel(25, 8), "t3"),
        Case(quantile(0.5), panel(40, 5), "t3", "by unit"),
        Case(quantile(0.05), panel(40, 5), "Gaussian"),
        Case(quantile(0.25), panel(40, 5, intercept=True), "skewed"),
        Case(quantile(0.75), panel(10, 20), "Gaussian", "by column", effort=0.6),
        Case(huber, panel(40, 5), "t3", "by unit", effort=0.6),
        Case(default, panel(40, 5), "Gaussian", effort=0.5),
        # Sampling weights.
        Case(quantile(0.5), medium, "Gaussian", weights="uniform"),
        Case(quantile(0.9), medium, "t3", weights="informative"),
        Case(squares, medium, "skewed", weights="lognormal"),
        Case(quantile(0.25), few(20), "Gaussian", weights="lognormal"),
        # Few clusters.
        Case(squares, few(5), "Gaussian"),
        Case(quantile(0.5), few(6), "Gaussian"),
        Case(quantile(0.8), few(10, uneven=True), "t3", "by column"),
        # Very uneven noise.
        Case(quantile(0.5), medium, "Gaussian", "steeply"),
        Case(student, medium, "Gaussian", "steeply"),
        # Many columns at an extreme level, and a kink that moves with the shape.
        Case(quantile(0.1), Layout(200, 20), "skewed", effort=0.5),
        own(plq.Vapnik(), plq.Vapnik(1.0, scale=1.0)),
    ]
