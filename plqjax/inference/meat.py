"""The meat of the sandwich, corrected for leverage after Bell and McCaffrey.

Fitting shrinks the residuals. How much of the noise they keep, and how many degrees of freedom
their squares have, are worked out for least squares and independent noise of one variance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .effects import singletons, textbook_columns
from .observed import Observed
from .sample import Sample, Values, may_hold, negligible, spectrum

_MOST_UNSEEN = 0.05  # of a variance; an interval that leaves out this much covers 94.4%
_BLOCK_ENTRIES = 2**22  # of the arrays made for one batch of clusters: 32 MB each


def independent(sample: Sample, terms: Values) -> Values:
    """T, such that TᵀT estimates the covariance of Σ weight · terms."""
    if sample.clusters is None:
        return terms * (sample.xp.sqrt(sample.copies) * sample.factor)[:, None]
    totals = sample.totals(terms * sample.weights[:, None])
    if not sample.lags:
        return totals
    # The squares of moving sums weigh the pairs of periods by Bartlett's kernel.
    width = sample.lags + 1
    running = np.cumsum(np.pad(totals, ((width, sample.lags), (0, 0))), axis=0)
    return (running[width:] - running[:-width]) / np.sqrt(width)


def textbook_factor(given: Observed) -> Values:
    """That of HC1 and CR1. Absorbed effects count as in fixest, which leaves out singletons."""
    sample, dependence, n = given.sample, given.sample.dependence, given.ordinary
    copies = sample.xp.where(given.sampling, sample.copies, given.weights)
    if sample.elimination:
        factors = sample.elimination.effects.absorbed
        copies = copies * ~singletons(factors, copies > 0)
        ways = [] if dependence is None or dependence.lags is not None else dependence.ways
        n += textbook_columns(*([x[copies > 0] for x in each] for each in (factors, ways)))
    count = copies.sum()
    each = [count if x.clusters is None else (x.totals(copies) > 0).sum() for x in sample.ways()]
    units = sample.xp.stack(each).min()
    return units / (units - 1) * (count - 1) / (count - n)


class Corrected(NamedTuple):
    score: Values  # enlarged by what the fit took from it: HC2, or CR2
    # For each coefficient:
    freedom: Values  # Satterthwaite's
    rows: Values  # how many it rests on: k for a mean of k
    trust: Values  # the mean over those rows of the `trust` in their own curvatures
    alone: Values  # whether it rests on one row or cluster, whose residuals cannot show its noise
    exact: Values  # whether it rests on several rows, which are all fitted exactly


def corrected(sample: Sample, score: Values, trust: Values) -> Corrected:
    xp, Q, least = sample.xp, sample.Q, negligible(score)
    unit = sample.basis / xp.linalg.norm(sample.basis, axis=1, keepdims=True)
    influence = Q @ unit.T
    share = (influence * sample.factor[:, None]) ** 2
    share = share / (sample.copies @ share)
    squares = share**2
    rows = 1 / (sample.copies @ squares)
    if sample.clusters is None:
        others = sample.leverage
        if may_hold(sample.unequal):
            others = xp.einsum("ij,ij->i", Q @ sample.gram(sample.factor), Q)
            if (levels := sample.elimination) is not None:
                others = others + levels.leverage * sample.factor
        kept = xp.where(sample.unequal, 1 - 2 * sample.leverage + others, 1 - sample.leverage)
        inverse = 1 / xp.where(kept > least, kept, np.inf)
        score, noise = score * xp.sqrt(inverse), sample.copies * inverse @ squares
        unseen = sample.copies * (kept <= least) @ share
    else:
        if sample.elimination:
            both = sample.elimination.enlarged(np.column_stack([score, Q]), sample.clusters)
            score, Q = both[:, 0], both[:, 1:]
        score, noise, unseen = _by_cluster(sample, Q, score, influence, share)
        if sample.lags:
            score, noise = _over_lags(sample, score, noise, share)
    trust = sample.copies * trust @ squares * rows
    alone = unseen > _MOST_UNSEEN
    exact = sample.copies * (abs(sample.residual) > sample.resolution) @ share < least
    return Corrected(score, xp.maximum(1 / noise, 1), rows, trust, alone, exact & ~alone)


def _over_lags(
    sample: Sample, score: Values, noise: Values, share: Values
) -> tuple[Values, Values]:
    """A fit takes as many periods' noise as the kernel is wide, and each product adds its own."""
    width, shares = sample.lags + 1, sample.totals(share)
    for lag in range(1, width):
        noise = noise + 2 * (1 - lag / width) ** 2 * np.sum(shares[lag:] * shares[:-lag], axis=0)
    return score * np.sqrt((sample.units - 1) / np.maximum(sample.units - width, 1)), noise


def _by_cluster(
    sample: Sample, columns: Values, score: Values, influence: Values, share: Values
) -> tuple[Values, Values, Values]:
    """Each cluster's scores times (I − H)^(−½), for its block H of those columns' hat matrix."""
    assert sample.clusters is not None
    xp, (m, n), least = sample.xp, sample.Q.shape, negligible(score)
    root, shares = xp.sqrt(sample.weights), sample.totals(share)
    noise, unseen, changes, places = 0.0, 0.0, [], []
    for groups, rows in _batches(sample.clusters, n):
        take = lambda x, rows=rows: x[rows % m] * (root[rows % m] * (rows < m))[..., None]
        Q, pull = take(columns), take(influence)
        if rows.shape[1] <= n:
            leverage, axes = spectrum(Q @ Q.mT)
        else:
            leverage, axes = spectrum(Q.mT @ Q)
            axes = Q @ axes / xp.sqrt(xp.where(leverage > least, leverage, np.inf))[:, None]
        lost = leverage > 1 - least
        gain = xp.where(lost, 0, 1 / xp.sqrt(xp.where(lost, 1, 1 - leverage)))
        changes.append((axes @ ((gain - 1)[..., None] * (axes.mT @ take(score[:, None])))).ravel())
        places.append(rows.ravel())
        total = xp.sum(pull**2, axis=1)
        along = (axes.mT @ pull) ** 2 / xp.where(total > 0, total, 1)[:, None]
        inflation = 1 + xp.sum((gain**2 - 1)[..., None] * along, axis=1)
        noise += xp.sum(shares[groups] ** 2 * inflation, axis=0)
        unseen += xp.sum(shares[groups] * xp.sum(lost[..., None] * along, axis=1), axis=0)
    change = xp.concatenate(changes)[np.argsort(np.concatenate(places))[:m]]
    return score + change / xp.where(root > 0, root, 1), noise, unseen


def _batches(clusters: Int[np.ndarray, " m"], n: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Clusters of about one size, and their rows. The shorter are padded with the row m."""
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    starts, kinds = np.cumsum(sizes) - sizes, np.ceil(np.log2(sizes))
    for kind in np.unique(kinds):
        alike = np.flatnonzero(kinds == kind)
        within = np.arange(sizes[alike].max())
        step = max(_BLOCK_ENTRIES // (len(within) * n), 1)
        for groups in np.split(alike, range(step, len(alike), step)):
            rows = order.take(starts[groups, None] + within, mode="clip")
            yield groups, np.where(within < sizes[groups, None], rows, len(clusters))
