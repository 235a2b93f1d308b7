"""How much of the noise the residuals keep, and how many degrees of freedom a sandwich has.

A coefficient's error is a sum of independent terms, one for each row or cluster. A sandwich squares
those terms with residuals in place of noise, and fitting has shrunk the residuals. Both figures
here are worked out for least squares and for noise of one variance, equally correlated within each
cluster, after Bell and McCaffrey. For unweighted rows the share that is kept is 1 − leverage.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .sample import Sample

# A residual that keeps less of its noise than this is zero but for rounding.
LEAST_KEPT = 1e-8
_BLOCK_ENTRIES = 2**22  # of the arrays made for one batch of clusters: 32 MB each


class Terms(NamedTuple):
    """For each row or cluster, its term in the error of each coefficient."""

    variance: Float[np.ndarray, "terms n"]
    kept: Float[np.ndarray, "terms #n"]  # the share of that variance left after fitting
    copies: Float[np.ndarray, " terms"]  # how many independent terms each stands for

    def freedom(self) -> Float[np.ndarray, " n"]:
        """Satterthwaite's degrees of freedom, exact for a mean of like terms."""
        share = self.variance / (self.copies @ self.variance)
        return 1 / (self.copies @ (share**2 / self.kept))

    def shrinkage(self) -> Float[np.ndarray, " n"]:
        """The mean of a sandwich with no correction, over the true variance."""
        return self.copies @ (self.variance * self.kept) / (self.copies @ self.variance)


def row_terms(sample: Sample, influence: Float[np.ndarray, "m n"]) -> Terms:
    """The terms of independent rows. The error is Σ weight · influence · noise."""
    Q, factor = sample.Q, sample.factor
    others = np.einsum("ij,ij->i", Q @ sample.gram(factor), Q) if sample.unequal else sample.leverage
    kept = np.maximum(1 - 2 * sample.leverage + others, LEAST_KEPT)
    return Terms((influence * factor[:, None]) ** 2, kept[:, None], sample.copies)


def terms(sample: Sample, influence: Float[np.ndarray, "m n"], correlation: float) -> Terms:
    """The terms of the sample's clusters, or of its rows if it has none."""
    if sample.clusters is None:
        return row_terms(sample, influence)
    clusters, n = sample.clusters, sample.Q.shape[1]
    covary = lambda x: (1 - correlation) * x + correlation * sample.totals(x)[clusters]
    weighted, influence = sample.Q * sample.weights[:, None], influence * sample.weights[:, None]
    # A cluster's residuals have its noise's covariance, less the symmetric part of Q @ lost.T.
    lost = covary(weighted)
    lost = 2 * lost - sample.Q @ (weighted.T @ lost)
    variance = sample.totals(influence * covary(influence))
    removed = np.empty_like(variance)
    for groups, rows in _batches(clusters, n):
        a, left, right = influence[rows], sample.Q[rows], lost[rows]
        if rows.shape[1] <= n:
            removed[groups] = np.sum(a * (left @ right.mT @ a), axis=1)
        else:
            removed[groups] = np.sum((left.mT @ a) * (right.mT @ a), axis=1)
    kept = 1 - removed / np.maximum(variance, np.finfo(float).tiny)
    return Terms(variance, np.maximum(kept, LEAST_KEPT), np.ones(len(variance)))


def _batches(
    clusters: Int[np.ndarray, " m"], n: int
) -> Iterator[tuple[Int[np.ndarray, " batch"], Int[np.ndarray, "batch size"]]]:
    """Clusters of one size, and their rows."""
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        alike, step = np.flatnonzero(sizes == size), max(_BLOCK_ENTRIES // (size * n), 1)
        for groups in np.split(alike, range(step, len(alike), step)):
            yield groups, order[starts[groups, None] + np.arange(size)]


def correlation_within(sample: Sample, scores: Float[np.ndarray, " m"]) -> float:
    """The mean correlation between the scores of two rows of one cluster, or 0 if it is less."""
    if sample.clusters is None:
        return 0.0
    sizes, squares = np.bincount(sample.clusters), scores @ scores
    products = np.sum(np.bincount(sample.clusters, scores) ** 2) - squares
    scale = (sizes @ (sizes - 1)) * squares / len(scores)
    return float(np.clip(products / scale, 0, 1)) if scale > 0 else 0.0


def support(sample: Sample, influence: Float[np.ndarray, "m n"]) -> Float[np.ndarray, " n"]:
    """How many rows each coefficient rests on: k for a mean of k, and 0.64 m for a normal column."""
    size = abs(influence) * sample.factor[:, None]
    return (sample.copies @ size) ** 2 / (sample.copies @ size**2)
