"""A clip from an array, a folder of images or a video file, to be read a few frames at a time."""

import itertools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.arrays import as_numeric, require
from . import spool
from .decoding import Unreadable, image_frames, image_pixels, video_frames

Frames = Float[np.ndarray, "t h w"]
Pixels = Float[np.ndarray, "t channels h w"]  # grey, or red, green and blue

_IMAGES = frozenset(
    ".bmp .gif .jp2 .jpe .jpeg .jpg .pbm .pgm .png .pnm .ppm .tga .tif .tiff .webp".split()  # noqa: SIM905
)
_LUMA = np.array([0.299, 0.587, 0.114])


class Clip(NamedTuple):
    source: Any  # gives each frame as it is stored, with any channels last
    shape: tuple[int, ...]  # (t, h, w)
    channels: int
    stored: np.dtype  # holds the pixels of every frame
    gains: Sequence[float] | None = None  # bring each frame to the greatest bit depth among them
    has_alpha: bool = False  # known to be in use, even in a frame where it is all 0

    @property
    def dtype(self) -> np.dtype:
        """Integer pixels become float32 if that holds them exactly, which halves the memory."""
        narrow = self.stored.itemsize <= (2 if self.stored.kind in "biu" else 4)
        return np.dtype(np.float32 if narrow else np.float64)

    def read(self, indices: Sequence[int] | np.ndarray) -> Pixels:
        """Those frames in the source's own units, with NaN where a pixel is missing."""
        pixels = np.empty((len(indices), self.channels, *self.shape[1:]), self.dtype)
        for frame, index in zip(pixels, map(int, indices), strict=True):
            planes = np.moveaxis(np.atleast_3d(_numeric(self.source[index])), 2, 0)
            frame[...] = planes[: 1 if len(planes) < 3 else 3]
            frame *= 1 if self.gains is None else self.gains[index]
            missing = np.isnan(frame).any(axis=0)
            # Some writers leave an unused alpha at 0.
            if len(planes) in (2, 4) and (self.has_alpha or planes[-1].any()):
                missing |= planes[-1] == 0
            if missing.any():
                frame[:, missing] = np.nan
            for plane in frame:
                complaint = (
                    f"Frame {index} has an infinite value: {{}}. Use NaN for a missing pixel."
                )
                require(~np.isinf(plane), plane, complaint)
        return pixels


def luma(pixels: Pixels) -> Frames:
    if pixels.shape[1] == 1:
        return pixels[:, 0]
    return np.einsum("c,tchw->thw", _LUMA.astype(pixels.dtype), pixels)


def open_clip(source: Any) -> Clip:
    if not isinstance(source, str | os.PathLike):
        return _from_array(source)
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {str(path)!r}.")
    return _from_folder(path) if path.is_dir() else _from_files([path])


def _numeric(frame: Any) -> np.ndarray:
    if type(frame) is np.ndarray and frame.dtype.kind in "biu":
        return frame
    return np.asarray(as_numeric(frame, "frames"))


def _stored(frame: Any) -> np.dtype:
    dtype = getattr(frame, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biu":
        return dtype.newbyteorder("=")
    return np.promote_types(_numeric(frame).dtype, np.float32)


def _channels(shape: tuple[int, ...]) -> int:
    """Of a frame, leaving out alpha."""
    return 3 if len(shape) == 3 and shape[2] >= 3 else 1


def _from_array(source: Any) -> Clip:
    listed = isinstance(source, list | tuple) and len(source) > 0
    if listed:
        source = [image_pixels(f) if hasattr(f, "getbands") else f for f in source]
        _require_alike([f"frame {i}" for i in range(len(source))], [np.shape(f) for f in source])
    shape = (len(source), *np.shape(source[0])) if listed else np.shape(source)
    if not (len(shape) == 3 or (len(shape) == 4 and shape[3] <= 4)) or 0 in shape:
        raise ValueError(
            "`frames` must be a path, or have the shape (frames, height, width) with up to four "
            f"colour channels last, but has shape {shape}."
        )
    if not hasattr(source, "__getitem__"):
        source = np.asarray(source)
    stored = np.result_type(*set(map(_stored, source if listed else [source[0]])))
    alphas = (_numeric(source[i])[..., -1].any() for i in range(shape[0]))
    has_alpha = not listed and shape[3:] in ((2,), (4,)) and any(alphas)
    return Clip(source, shape[:3], _channels(shape[1:]), stored, has_alpha=has_alpha)


def _require_alike(names: list[str], shapes: list[tuple[int, ...]]) -> None:
    """Blame the first frame that differs from the commonest size."""
    usual = max(dict.fromkeys(shapes), key=shapes.count)
    for name, shape in zip(names, shapes, strict=True):
        if shape != usual:
            raise ValueError(
                f"Frames differ in size: {name} has shape {shape}, but "
                f"{names[shapes.index(usual)]} has {usual}. Resize or remove it."
            )


def _natural(path: Path) -> tuple[list[Any], str]:
    """A sort key under which frame2 comes before frame10."""
    parts = re.split(r"(\d+)", path.stem.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], path.name


def _from_folder(folder: Path) -> Clip:
    wanted = lambda p: p.suffix.lower() in _IMAGES and not p.name.startswith(".") and p.is_file()
    paths = sorted(filter(wanted, folder.iterdir()), key=_natural)
    if not paths:
        raise ValueError(f"{str(folder)!r} holds no image files ({' '.join(sorted(_IMAGES))}).")
    return _from_files(paths)


def _decoded(path: Path) -> Iterator[np.ndarray]:
    still = path.suffix.lower() in _IMAGES
    try:
        yield from (image_frames if still else video_frames)(path)
    except Unreadable as reason:
        raise ValueError(
            f"{str(path)!r} cannot be read as {'an image' if still else 'a video'} ({reason}). "
            "Remove or replace it."
        ) from reason


class _Files:
    """Frames that are decoded again when they are needed, which is quickest in order."""

    def __init__(self, places: list[tuple[Path, int]], shapes: list[tuple[int, ...]]) -> None:
        self._places, self._shapes = places, shapes
        self._rest: Iterator[np.ndarray] = iter(())
        self._path: Path | None = None
        self._next = 0

    def __getitem__(self, index: int) -> np.ndarray:
        path, number = self._places[index]
        if path != self._path or number < self._next:
            self._rest, self._path, self._next = _decoded(path), path, 0
        frame = next(itertools.islice(self._rest, number - self._next, None), None)
        self._next = number + 1
        if frame is None or frame.shape != self._shapes[index]:
            raise ValueError(f"{str(path)!r} changed while it was being read. Work on a copy.")
        return frame


def _from_files(paths: list[Path]) -> Clip:
    kept, places, shapes, dtypes, total = [], [], [], [], 0
    for path in paths:
        for number, pixels in enumerate(_decoded(path)):
            kept.append(pixels)
            if (total := total + pixels.nbytes) > spool.IN_MEMORY:
                kept.clear()
            places.append((path, number))
            shapes.append(pixels.shape)
            dtypes.append(_stored(pixels))
    names = [f"frame {number} of {path.name}" if number else path.name for path, number in places]
    _require_alike(names, [shape[:2] for shape in shapes])
    frames = kept or _Files(places, shapes)
    # Where bit depths are mixed, white has to mean the same in every frame.
    whites = [{"b": 1, "f": 0}.get(x.kind, 255 if x.itemsize == 1 else 65535) for x in dtypes]
    brightest, size = max(whites), (len(places), *shapes[0][:2])
    gains = [brightest / white if white else 1 for white in whites]
    return Clip(frames, size, max(map(_channels, shapes)), np.result_type(*set(dtypes)), gains)
