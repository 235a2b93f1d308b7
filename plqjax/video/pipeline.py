"""Fit some frames of a clip, and then work through all of them, a few at a time."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..lowrank.result import Decomposition
from ..penalties import Penalty
from ..runtime.progress import host_bar
from .background import (
    Channel,
    as_columns,
    fitted_background,
    is_dark,
    projected_frames,
    with_fields,
)
from .filters import batches
from .frames import Clip, Frames, Pixels, luma
from .gaussians import Mask
from .mask import Detector
from .sensor import Sensor, span_of
from .spool import is_large, stacks

Scores = Float[np.ndarray, "k t"]

FEWEST_FRAMES = 3
# In pixels, counted over frames: what is fitted, what the noise is learnt from, and one run.
_FITTED, _LEARNT, _RUN = 2**24, 2**23, 2**21
_ENOUGH_FRAMES, _AMPLE_FRAMES = 32, 256  # however large they are; for the noise, however small


def _spread(count: int, most: int) -> Int[np.ndarray, " most"]:
    """One frame from each of `most` equal stretches, at random so as not to beat with a flicker."""
    edges = np.linspace(0, count, min(most, count) + 1).round().astype(int)
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


class _Model(NamedTuple):
    fit: Decomposition  # in grey
    channels: list[Channel]  # of the mask: red, green and blue, or grey alone
    detector: Detector

    def recalled(self, run: slice) -> tuple[Decomposition, list[Scores]]:
        """A run of the frames that were fitted: its grey fit, and each channel's scores."""
        low_rank, sparse = (np.asarray(x)[:, run] for x in (self.fit.low_rank, self.fit.sparse))
        scores = [channel.scores[:, run] for channel in self.channels]
        return with_fields(self.fit, low_rank=low_rank, sparse=sparse), scores

    def applied(self, planes: Pixels, length: int) -> tuple[Decomposition, list[Scores]]:
        """The same for a run of any frames, which is `length` long unless it is the last."""
        pairs = zip(self.channels, planes.swapaxes(0, 1), strict=True)
        scores = [channel.scores_of(frames, length) for channel, frames in pairs]
        return projected_frames(self.fit, as_columns(luma(planes)), length), scores


def _background(channels: list[Channel], scores: list[Scores], size: tuple[int, ...]) -> Pixels:
    pictures = [channel.at(x) for channel, x in zip(channels, scores, strict=True)]
    return np.stack(pictures, axis=1).reshape(-1, len(channels), *size)


def _model(
    pixels: Pixels, rank: int | None, penalty: Penalty, advance: Callable[[int], object]
) -> _Model:
    grey, channels = luma(pixels), []
    if np.isnan(grey).all():
        raise ValueError("Every pixel of `frames` is missing: NaN in a channel, or transparent.")
    fit = fitted_background(grey, rank, penalty, span_of(grey))
    # A component that the grey fit does not need is more likely a large, coloured object.
    rank = 1 if fit.basis.shape[1] == 1 else rank
    advance(1)
    # Video files often store grey as three equal channels.
    if all(np.array_equal(pixels[:, 0], x, equal_nan=True) for x in pixels.swapaxes(0, 1)[1:]):
        pixels = grey[:, None]
    sensor = Sensor.of(pixels)
    for frames in pixels.swapaxes(0, 1):
        same = pixels.shape[1] == 1 and not is_dark(frames, sensor.span)
        channels.append(
            Channel.of(fit) if same else Channel.fitted(frames, rank, penalty, sensor.span)
        )
        advance(1)
    size = pixels.shape[2:]
    some = _spread(len(pixels), np.clip(_LEARNT // math.prod(size), _ENOUGH_FRAMES, _AMPLE_FRAMES))
    background = _background(channels, [channel.scores[:, some] for channel in channels], size)
    detector = Detector.trained(sensor, pixels[some], background)
    advance(1)
    return _Model(fit, channels, detector)


def _as_stored(background: Pixels, dtype: np.dtype) -> np.ndarray:
    if dtype.kind in "biu":
        low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        background = np.clip(background.round(), low, high)
    t, _, h, w = background.shape
    return np.broadcast_to(np.moveaxis(background.astype(dtype), 1, 3), (t, h, w, 3))


def _colours(
    channels: list[Channel],
    runs: list[list[Scores]],
    shape: tuple[int, ...],
    dtype: np.dtype,
    on_disk: bool,
) -> np.ndarray:
    (stack,) = stacks((*shape, 3), [dtype], on_disk)
    for scores in runs:
        stack.extend(_as_stored(_background(channels, scores, shape[1:]), dtype))
    return stack.finished()


def _joined(
    fit: Decomposition, runs: list[Decomposition], background: Frames, foreground: Frames
) -> Decomposition:
    """The projections of a clip's runs as one, which has converged if they and `fit` all have."""
    worst = lambda name: np.max([getattr(part, name) for part in (fit, *runs)])
    return with_fields(
        fit,
        low_rank=as_columns(background),
        sparse=as_columns(foreground),
        scores=np.concatenate([run.scores for run in runs], axis=1)[:, : len(background)],
        objective=np.sum([run.objective for run in runs]),
        status=worst("status"),
        optimality=worst("optimality"),
    )


def separated(
    clip: Clip,
    rank: int | None,
    penalty: Penalty,
    clean: bool,
    fit_frames: int | None,
    progress: bool,
) -> tuple[Frames, Frames, Mask, Decomposition, Callable[[], np.ndarray] | None]:
    """The fields of a `Separation`, and what builds its colour background."""
    count, size = clip.shape[0], clip.shape[1:]
    on_disk = is_large(clip.shape, clip.dtype)
    fields = stacks(clip.shape, (clip.dtype, clip.dtype, bool), on_disk)
    chosen = _spread(count, fit_frames or max(_FITTED // math.prod(size), _ENOUGH_FRAMES))
    with host_bar("Fitting", clip.channels + 2, "stage", progress) as advance:
        model = _model(clip.read(chosen), rank, penalty, advance)

    whole, runs, mixes = len(chosen) == count, [], []
    with host_bar("Separating", count, "frame", progress) as advance:
        for run in batches(clip.shape, min(_RUN, math.prod(clip.shape))):
            pixels = clip.read(range(count)[run])
            planes = pixels if len(model.channels) > 1 else luma(pixels)[:, None]
            if whole:
                part, scores = model.recalled(run)
            else:
                part, scores = model.applied(planes, run.stop - run.start)
                runs.append(with_fields(part, low_rank=None, sparse=None))
            grey = (np.asarray(x).T.reshape(-1, *size) for x in (part.low_rank, part.sparse))
            colour = _background(model.channels, scores, size)
            arrays = [*grey, model.detector.mask(planes, colour, clean)]
            mixes.append(scores)
            for stack, array in zip(fields, arrays, strict=True):
                stack.extend(array[: len(pixels)])
            advance(len(pixels))
    background, foreground, mask = (stack.finished() for stack in fields)
    fit = model.fit if whole else _joined(model.fit, runs, background, foreground)
    colours = functools.partial(_colours, model.channels, mixes, clip.shape, clip.stored, on_disk)
    return background, foreground, mask, fit, colours if clip.channels > 1 else None
