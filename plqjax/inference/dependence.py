"""Which rows may depend on each other: those of one cluster, or of periods that are near."""

import dataclasses
from typing import Any

import numpy as np

from ..core.arrays import as_labels, is_missing
from .effects import Codes


@dataclasses.dataclass(frozen=True)
class Dependence:
    clusters: Codes  # with `lags` they are periods, in order
    crossed: Codes | None = None  # a second way of clustering, which has no fewer clusters
    lags: int | None = None
    names: tuple[str, ...] = ()  # of the ways of clustering, if they all have one

    @classmethod
    def of(cls, clusters: Any, m: int) -> "Dependence":
        """From a label of any kind for each row."""
        if isinstance(clusters, Dependence):
            return clusters
        labels = as_labels(clusters, "`clusters`")
        if labels.shape not in ((m,), (m, 1)):
            raise ValueError(
                f"`clusters` must have one label for each of the {m} rows of `A`, but has shape "
                f"{labels.shape}."
            )
        numbers: dict[Any, int] = {}
        for row, label in enumerate(labels.ravel()):
            if is_missing(label):
                raise ValueError(
                    f"`clusters` has a missing label at row {row}. Drop or label that row."
                )
            numbers.setdefault(label, len(numbers))
        return cls(np.array([numbers[label] for label in labels.ravel()]))

    @property
    def is_by_row(self) -> bool:
        """Whether each row stands alone after all."""
        return self.lags is None and bool(self.clusters.max() + 1 == len(self.clusters))

    @property
    def ways(self) -> list[Codes]:
        return [self.clusters] if self.crossed is None else [self.clusters, self.crossed]

    def intersection(self) -> "Dependence":
        """The clusters of rows that share both ways."""
        pairs = np.ravel_multi_index(self.ways, [x.max() + 1 for x in self.ways])
        return Dependence(np.unique(pairs, return_inverse=True)[1])

    @property
    def title(self) -> str:
        if self.lags is not None:
            return "{}, {}".format(*self._method_and_lags())
        return f"by {' and '.join(self.names)}" if self.names else "clustered"

    def described(self, weights: Any) -> str:
        """With a place for the number of `clusters`, which a trace may not know."""
        if self.lags is not None:
            return "{} ({}, {{}} periods)".format(*self._method_and_lags())
        if self.crossed is None:
            return "clustered ({} clusters)"
        first, second = [f" by {name}" for name in self.names] or ["", " clusters"]
        return f"clustered ({{}}{first} and {len(np.unique(self.crossed[weights > 0]))}{second})"

    def _method_and_lags(self) -> tuple[str, str]:
        shared = self.clusters.max() + 1 < len(self.clusters)
        method = "Driscoll-Kraay" if shared else "Newey-West"
        return method, f"{self.lags} lag{'s' * (self.lags != 1)}"
