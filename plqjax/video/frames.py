"""Reading a clip, from an array, a folder of images or a video file, as grey frames."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ..core.arrays import as_numeric
from .decoding import Unreadable, image_frames, video_frames

Frames = Float[np.ndarray, "t h w"]

_IMAGES = frozenset(
    ".bmp .gif .jp2 .jpe .jpeg .jpg .pbm .pgm .png .pnm .ppm .tga .tif .tiff .webp".split()  # noqa: SIM905
)
_LUMA = np.array([0.299, 0.587, 0.114])


def read_frames(source: Any) -> Frames:
    """Grey frames in the source's own units, with NaN where it is fully transparent.

    Integer pixels become float32 if that holds them exactly, which halves the memory.
    """
    if not isinstance(source, str | os.PathLike):
        return _from_array(source)
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {str(path)!r}.")
    return _from_folder(path) if path.is_dir() else _from_files([path])


def _grey(pixels: Any, coloured: bool) -> np.ndarray:
    """One value per pixel. If `coloured`, the last axis holds grey or RGB, and perhaps alpha."""
    pixels = np.asarray(pixels) if hasattr(pixels, "getbands") else pixels  # Pillow's images
    kind = getattr(pixels, "dtype", None)
    if isinstance(kind, np.dtype) and kind.kind in "biu" and kind.itemsize <= 2:
        pixels = pixels.astype(np.float32)
    pixels = np.asarray(as_numeric(pixels, "frames"))
    pixels = pixels.astype(np.promote_types(pixels.dtype, np.float32), copy=False)
    if not coloured:
        return pixels
    channels = pixels.shape[-1]
    grey = pixels[..., 0] if channels < 3 else (pixels[..., :3] @ _LUMA).astype(pixels.dtype)
    if channels in (2, 4) and pixels[..., -1].any():  # some writers leave an unused alpha at 0
        return np.where(pixels[..., -1] == 0, np.nan, grey)
    return grey


def _from_array(source: Any) -> Frames:
    listed = isinstance(source, list | tuple) and len(source) > 0
    if listed:
        _require_alike([f"frame {i}" for i in range(len(source))], [np.shape(f) for f in source])
    shape = (len(source), *np.shape(source[0])) if listed else np.shape(source)
    if not (len(shape) == 3 or (len(shape) == 4 and shape[3] <= 4)) or 0 in shape:
        raise ValueError(
            "`frames` must be a path, or have the shape (frames, height, width) with up to four "
            f"colour channels last, but has shape {shape}."
        )
    coloured = len(shape) == 4
    return np.stack([_grey(f, coloured) for f in source]) if listed else _grey(source, coloured)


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


def _from_folder(folder: Path) -> Frames:
    wanted = lambda p: p.suffix.lower() in _IMAGES and not p.name.startswith(".") and p.is_file()
    paths = sorted(filter(wanted, folder.iterdir()), key=_natural)
    if not paths:
        raise ValueError(f"{str(folder)!r} holds no image files ({' '.join(sorted(_IMAGES))}).")
    return _from_files(paths)


def _from_files(paths: list[Path]) -> Frames:
    names, frames, whites = [], [], []
    for path in paths:
        still = path.suffix.lower() in _IMAGES
        try:
            for number, pixels in enumerate((image_frames if still else video_frames)(path)):
                names.append(f"frame {number} of {path.name}" if number else path.name)
                frames.append(_grey(pixels, coloured=pixels.ndim == 3))
                white = 255 if pixels.itemsize == 1 else 65535
                whites.append({"b": 1, "f": 0}.get(pixels.dtype.kind, white))
        except Unreadable as reason:
            raise ValueError(
                f"{str(path)!r} cannot be read as {'an image' if still else 'a video'} ({reason}). "
                "Remove or replace it."
            ) from reason
    _require_alike(names, [frame.shape for frame in frames])
    # Where bit depths are mixed, white has to mean the same in every frame.
    for frame, white in zip(frames, whites, strict=True):
        if 0 < white < max(whites):
            frame *= max(whites) / white
    return np.stack(frames)
