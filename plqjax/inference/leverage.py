"""How much of the noise the residuals keep, and how many degrees of freedom a sandwich has.

A coefficient's error is a sum of independent terms, one for each row or cluster. A sandwich squares
those terms with residuals in place of noise, and fitting has shrunk the residuals. Both figures
here are worked out for least squares and for noise of one variance, equally correlated within each
cluster, after Bell and McCaffrey. For unweighted rows the share that is kept is 1 − leverage.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .sample import Sample

# A residual that keeps less of its noise than this is zero but for rounding.
_LEAST_KEPT = 1e-8
# A row or cluster whose leverage is this high in some direction is alone in it. A sampling weight
# can raise a leverage without leaving its row alone, so under those it has to be all but 1.
_ALONE, _ALONE_IF_WEIGHTED = 0.99, 1 - 1e-6
_MOST_UNSEEN = 0.05  # of a variance; an interval that leaves out this much covers 94.4%
# Satterthwaite's figure is too cautious below about 15. It is replaced by the exact one where there
# are few enough clusters for an eigenvalue problem for each coefficient.
_FEW_DEGREES, _FEW_CLUSTERS = 15, 100
# In the Edgeworth expansion of a t statistic, a squared skewness γ² costs as much coverage at z =
# 1.96 as this times γ² in 1/df does: (z⁴ + 2z² − 3)/18 over (z² + 1)/4.
_EDGEWORTH = 0.9
_NODES = 32  # of the midpoint rule for a smooth periodic integrand
_BLOCK_ENTRIES = 2**22  # of the arrays made for one batch of clusters: 32 MB each


class Terms(NamedTuple):
    """For each row or cluster, its term in the error of each coefficient."""

    variance: Float[np.ndarray, "terms n"]
    kept: Float[np.ndarray, "terms #n"]  # the share of that variance left after fitting
    copies: Float[np.ndarray, " terms"]  # how many independent terms each stands for
    lost: Float[np.ndarray, "m n"] | None = None  # for clusters: see `terms`

    def freedom(self) -> Float[np.ndarray, " n"]:
        """Satterthwaite's degrees of freedom, exact for a mean of like terms."""
        share = self.variance / (self.copies @ self.variance)
        seen = np.where(self.kept > _LEAST_KEPT, self.kept, 1)
        return np.maximum(1 / (self.copies @ (share**2 / seen)), 1)

    def shrinkage(self) -> Float[np.ndarray, " n"]:
        """The mean of a sandwich with no correction, over the true variance."""
        return self.copies @ (self.variance * self.kept) / (self.copies @ self.variance)


def row_terms(sample: Sample, influence: Float[np.ndarray, "m n"]) -> Terms:
    """The terms of independent rows. The error is Σ weight · influence · noise."""
    Q, factor = sample.Q, sample.factor
    others = (
        np.einsum("ij,ij->i", Q @ sample.gram(factor), Q) if sample.unequal else sample.leverage
    )
    kept = np.maximum(1 - 2 * sample.leverage + others, _LEAST_KEPT)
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
    return Terms(variance, np.maximum(kept, _LEAST_KEPT), np.ones(len(variance)), lost)


def freedom(
    sample: Sample, influence: Float[np.ndarray, "m n"], found: Terms
) -> Float[np.ndarray, " n"]:
    """The degrees of freedom of each coefficient's corrected sandwich."""
    from scipy.sparse import csr_array

    degrees = found.freedom()
    if found.lost is None or len(found.variance) > _FEW_CLUSTERS:
        return degrees
    for j in np.flatnonzero(degrees < _FEW_DEGREES):
        term = csr_array(
            (sample.weights * influence[:, j], (sample.clusters, np.arange(len(influence))))
        )
        removed = (term @ sample.Q) @ (term @ found.lost).T
        covariance = np.diag(found.variance[:, j]) - (removed + removed.T) / 2
        root = np.sqrt(found.kept[:, j])
        values = np.maximum(np.linalg.eigvalsh(covariance / np.outer(root, root)), 0)
        if values.sum() > 0:
            degrees[j] = _equivalent_freedom(values / values.sum())
    return degrees


def _equivalent_freedom(shares: Float[np.ndarray, " groups"]) -> float:
    """The Student's t with the 95% limits of a normal variable over √(Σ share · χ²₁).

    By Craig's formula for the normal tail, the chance of passing ±c is the mean, over angles θ from
    0 to π/2, of Π (1 + c² · share / sin² θ)^(−½).
    """
    from scipy.special import stdtrit

    candidates = np.geomspace(1, len(shares), 40)
    angles = (np.arange(_NODES) + 0.5) * np.pi / (2 * _NODES)
    reach = np.divide.outer(stdtrit(candidates, 0.975), np.sin(angles)) ** 2
    missed = np.mean(np.exp(-np.log1p(reach[..., None] * shares).sum(axis=-1) / 2), axis=1)
    return float(np.interp(0.05, missed, candidates))


def cost_of_skew(
    sample: Sample,
    influence: Float[np.ndarray, "m n"],
    found: Terms,
    score: Float[np.ndarray, " m"],
    correlation: float,
) -> Float[np.ndarray, " n"]:
    """What skewed cluster totals add to the reciprocal of the degrees of freedom.

    Far from the median, the rows beyond the fit crowd into a few clusters. A total's skewness is
    taken as that of a beta-binomial count, as far as the cluster's rows pull a coefficient one way.
    """
    assert sample.clusters is not None
    size, term = np.bincount(sample.clusters)[:, None], influence * sample.weights[:, None]
    skew = np.mean(score**3) / np.mean(score**2) ** 1.5
    skew *= (1 + (2 * size - 1) * correlation) / (1 + correlation)
    skew /= np.sqrt(size * (1 + (size - 1) * correlation))
    aligned = sample.totals(term) / np.maximum(sample.totals(abs(term)), np.finfo(float).tiny)
    share = found.variance / found.variance.sum(axis=0)
    return _EDGEWORTH * np.sum(skew * aligned**3 * share**1.5, axis=0) ** 2


def unsupported(sample: Sample) -> Bool[np.ndarray, " n"]:
    """Which coefficients rest on one row or cluster, whose residual cannot show its noise."""
    alone, n = _ALONE_IF_WEIGHTED if sample.unequal else _ALONE, sample.Q.shape[1]
    root = np.sqrt(sample.weights)[:, None]
    if sample.clusters is None:
        lone = sample.leverage > alone
        directions = [sample.Q[lone] * root[lone]]
    else:
        directions = [np.zeros((0, n))]
        traces = np.bincount(sample.clusters, sample.weights * np.sum(sample.Q**2, axis=1))
        for groups, rows in _batches(sample.clusters, n):
            if len(rows := rows[traces[groups] > alone]):
                _, values, vectors = np.linalg.svd(sample.Q[rows] * root[rows], full_matrices=False)
                directions.append(vectors[values**2 > alone])
    unseen = np.sum((sample.basis @ np.concatenate(directions).T) ** 2, axis=1)
    return unseen > _MOST_UNSEEN * np.sum(sample.basis**2, axis=1)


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
    """How many rows each coefficient rests on: k for a mean of k, 0.64 m for a normal column."""
    size = abs(influence) * sample.factor[:, None]
    return (sample.copies @ size) ** 2 / (sample.copies @ size**2)
