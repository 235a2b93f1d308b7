"""The background of one channel of a clip: its robust PCA, and that fit applied to other frames."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..lowrank import rpca
from ..lowrank.result import Decomposition
from ..penalties import Penalty
from .frames import Frames

_MOST_COMPONENTS = 5
_GAIN = 0.8  # a component must leave at most this share of the median residual
# A background that is darker than this share of the range may weigh less than what moves.
_DARK = 0.1
_PROBES = 4096  # pixels: they tell a frame's scores to 2% of the noise


class Levels(NamedTuple):
    """The range of a clip's values, but for a few extreme ones."""

    low: float
    high: float

    @classmethod
    def of(cls, pixels: np.ndarray) -> "Levels":
        some = _some(pixels)
        return cls(*map(float, np.quantile(some, [0.001, 0.999]))) if some.size else cls(0, 0)

    @property
    def span(self) -> float:
        """It is positive even for a blank clip, and well above rounding errors."""
        return max(self.high - self.low, 0.005 * max(-self.low, self.high)) or 1.0

    @property
    def least_noise(self) -> float:
        """Half a grey level of an 8-bit picture with this contrast, for scenes with no noise."""
        return self.span / 510


def _some(values: np.ndarray) -> np.ndarray:
    """Up to about a million of those that are not missing."""
    picks = np.random.default_rng(0).integers(values.size, size=10**6)
    some = values.ravel() if values.size <= picks.size else values.flat[picks]
    return some[~np.isnan(some)]


def as_columns(frames: Frames) -> Float[np.ndarray, "pixels t"]:
    return frames.reshape(len(frames), -1).T


def replaced(fit: Decomposition, **fields: Any) -> Decomposition:
    """A copy with NumPy arrays, or None, for some of its fields."""
    return dataclasses.replace(fit, **fields)


def fitted(frames: Frames, rank: int | None, penalty: Penalty, levels: Levels) -> Decomposition:
    Y = as_columns(frames)
    fit = rpca(Y, 1 if rank is None else rank, penalty)
    if rank is None and (more := _missed_components(np.asarray(fit.sparse), levels.least_noise)):
        fit = rpca(Y, 1 + more, penalty)
    return fit


def projected(fit: Decomposition, Y: Float[np.ndarray, "pixels t"], length: int) -> Decomposition:
    """Y is padded to `length` with missing frames, so that a clip's last run compiles nothing."""
    return fit.project(np.pad(Y, ((0, 0), (0, length - Y.shape[1])), constant_values=np.nan))


def _missed_components(residual: Float[np.ndarray, "pixels t"], least: float) -> int:
    """How many more components each cut the median residual by a fifth.

    The ghost of a moving object covers too little of the clip to move the median. A change in the
    lighting does.
    """
    pick = lambda count, most: np.random.default_rng(0).permutation(count)[:most]
    sample = residual[np.ix_(pick(len(residual), 3000), pick(residual.shape[1], 300))]
    seen = ~np.isnan(sample)
    if not seen.any() or (level := np.median(abs(sample[seen]))) <= least:
        return 0
    sample = np.where(seen, sample / level, 0)
    rest, level, least = np.clip(sample, -4, 4), 1.0, least / level
    U, values, V = np.linalg.svd(rest, full_matrices=False)
    # With few frames or pixels, any component takes a large share of pure noise.
    most = min(_MOST_COMPONENTS - 1, min(sample.shape) // 8)
    for k in range(most):
        rest = rest - values[k] * np.outer(U[:, k], V[k])
        before, level = level, np.median(abs(rest[seen]))
        if level > _GAIN * before or before <= least:
            return k
    return most


def offset_for(frames: Frames, levels: Levels) -> float:
    """What to add to a channel that is all but black, whose first component would be an object."""
    some = _some(frames)
    dark = some.size and np.median(abs(some)) < _DARK * levels.span
    return levels.span if dark else 0.0


class Channel(NamedTuple):
    """The background of one channel is `basis` times a frame's scores, less `offset`."""

    basis: Float[np.ndarray, "pixels k"]
    scores: Float[np.ndarray, "k t"]  # of the frames that were fitted
    offset: float
    probes: np.ndarray  # some of the pixels
    probed: Decomposition  # the fit on those alone
    unmixing: Float[np.ndarray, "k k"]  # from its scores to ours

    @classmethod
    def of(cls, fit: Decomposition, offset: float) -> "Channel":
        basis, scores = np.asarray(fit.basis), np.asarray(fit.scores)
        probes = np.sort(np.random.default_rng(0).permutation(len(basis))[:_PROBES])
        Q, R = np.linalg.qr(basis[probes])
        probed = replaced(fit, basis=Q, low_rank=None, sparse=None)
        return cls(basis, scores, offset, probes, probed, np.linalg.pinv(R))

    def scores_of(self, frames: Frames, length: int) -> Float[np.ndarray, "k t"]:
        found = projected(self.probed, as_columns(frames)[self.probes] + self.offset, length)
        return self.unmixing @ np.asarray(found.scores)[:, : len(frames)]

    def at(self, scores: Float[np.ndarray, "k t"]) -> Float[np.ndarray, "t pixels"]:
        return scores.T @ self.basis.T - self.offset
