"""The background of one channel of a clip: its robust PCA, and that fit applied to other frames."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..lowrank import rpca
from ..lowrank.result import Decomposition
from ..penalties import Penalty
from .frames import Frames
from .sensor import LEAST_NOISE, some_values

_MOST_COMPONENTS = 5
_GAIN = 0.8  # a component must leave at most this share of the median residual
_SAMPLED_FRAMES, _CLIP = 300, 4  # for the choice of the rank; in median residuals
_SMOOTH_OVER = 0.06  # of the height: light is much the same across this distance
# A background that is darker than this share of the range may weigh less than what moves.
_DARK = 0.1
_PROBES = 4096  # pixels: they tell a frame's scores to 2% of the noise


def as_columns(frames: Frames) -> Float[np.ndarray, "pixels t"]:
    return frames.reshape(len(frames), -1).T


def with_fields(fit: Decomposition, **fields: Any) -> Decomposition:
    """A copy with NumPy arrays, or None, for some of its fields."""
    return dataclasses.replace(fit, **fields)


def fitted_background(
    frames: Frames, rank: int | None, penalty: Penalty, span: float
) -> Decomposition:
    Y = as_columns(frames)
    fit = rpca(Y, 1 if rank is None else rank, penalty)
    residuals = np.asarray(fit.sparse).T.reshape(frames.shape)
    if rank is not None or not (more := _missed_components(residuals, LEAST_NOISE * span)):
        return fit
    larger = rpca(Y, 1 + more, penalty)
    # It may have spent them on an object after all.
    before, after = (np.median(abs(some_values(np.asarray(x.sparse)))) for x in (fit, larger))
    return larger if after < _GAIN * before else fit


def projected_frames(
    fit: Decomposition, Y: Float[np.ndarray, "pixels t"], length: int
) -> Decomposition:
    """Y is padded to `length` with missing frames, so that a clip's last run compiles nothing."""
    return fit.project(np.pad(Y, ((0, 0), (0, length - Y.shape[1])), constant_values=np.nan))


def _missed_components(residuals: Frames, least: float) -> int:
    """How many more components it takes to follow the lighting.

    Each must cut the median residual by a fifth, which the ghost of an object covers too little of
    the clip to do. The last must also be smooth. Sway is not, and is left to the noise's model:
    a component that was meant for it could end as a ghost.
    """
    t, h, w = residuals.shape
    pick = lambda count, most: np.random.default_rng(0).permutation(count)[:most]
    times, (rows, columns) = pick(t, _SAMPLED_FRAMES)[:, None], np.divmod(pick(h * w, _PROBES), w)
    lag = round(_SMOOTH_OVER * min(h, w)) + 1
    sample = residuals[times, rows, columns]
    nearby = residuals[times, np.minimum(rows + lag, h - 1), np.minimum(columns + lag, w - 1)]
    seen = ~np.isnan(sample)
    if not seen.any() or (unit := np.median(abs(sample[seen]))) <= least:
        return 0
    rest, nearby = (np.clip(np.nan_to_num(x) / unit, -_CLIP, _CLIP) for x in (sample, nearby))
    level, needed = 1.0, 0
    # With few frames or pixels, any component takes a large share of pure noise.
    most = min(_MOST_COMPONENTS - 1, min(sample.shape) // 8)
    for k, scores in enumerate(np.linalg.svd(rest, full_matrices=False)[0].T[:most]):
        picture = scores @ rest
        rest = rest - np.outer(scores, picture)
        before, level = level, np.median(abs(rest[seen]))
        if level > _GAIN * before or before * unit <= least:
            break
        if picture @ (scores @ nearby) > picture @ picture / 2:
            needed = k + 1
    return needed


def is_dark(frames: Frames, span: float) -> bool:
    """Whether a channel is so near black that its first component could be an object."""
    some = some_values(frames)
    return bool(some.size and np.median(abs(some)) < _DARK * span)


class Channel(NamedTuple):
    """The background of one channel is `basis` times a frame's scores, less `offset`."""

    basis: Float[np.ndarray, "pixels k"]
    scores: Float[np.ndarray, "k t"]  # of the frames that were fitted
    offset: float
    probes: np.ndarray  # some of the pixels
    probed: Decomposition  # the fit on those alone
    unmixing: Float[np.ndarray, "k k"]  # from its scores to ours

    @classmethod
    def fitted(cls, frames: Frames, rank: int | None, penalty: Penalty, span: float) -> "Channel":
        offset = span if is_dark(frames, span) else 0.0
        # Where most residuals are exactly 0, the scale collapses and the fit is slow to end.
        dither = np.random.default_rng(0).random(frames.shape, "f4") - np.float32(0.5)
        frames = frames + offset + LEAST_NOISE * span * dither
        return cls.of(fitted_background(frames, rank, penalty, span), offset)

    @classmethod
    def of(cls, fit: Decomposition, offset: float = 0.0) -> "Channel":
        basis, scores = np.asarray(fit.basis), np.asarray(fit.scores)
        probes = np.sort(np.random.default_rng(0).permutation(len(basis))[:_PROBES])
        Q, R = np.linalg.qr(basis[probes])
        probed = with_fields(fit, basis=Q, low_rank=None, sparse=None)
        return cls(basis, scores, offset, probes, probed, np.linalg.pinv(R))

    def scores_of(self, frames: Frames, length: int) -> Float[np.ndarray, "k t"]:
        found = projected_frames(self.probed, as_columns(frames)[self.probes] + self.offset, length)
        return self.unmixing @ np.asarray(found.scores)[:, : len(frames)]

    def at(self, scores: Float[np.ndarray, "k t"]) -> Float[np.ndarray, "t pixels"]:
        return scores.T @ self.basis.T - self.offset
