"""Reading a clip, from an array, a folder of images or a video file, as grey frames."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from .arrays import as_numeric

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
    return _from_folder(path) if path.is_dir() else _from_file(path)


def _grey(pixels: Any, coloured: bool) -> np.ndarray:
    """One value per pixel. If `coloured`, the last axis holds grey or RGB, and perhaps alpha."""
    kind = getattr(pixels, "dtype", np.dtype(float))
    if kind.kind in "biu" and kind.itemsize <= 2 and not np.ma.isMaskedArray(pixels):
        pixels = np.asarray(pixels, np.float32)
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
    if isinstance(source, list | tuple) and source:
        _require_alike([f"frame {i}" for i in range(len(source))], [np.shape(f) for f in source])
        source = np.asarray(source)
    shape = np.shape(source)
    if not (len(shape) == 3 or (len(shape) == 4 and shape[3] <= 4)) or 0 in shape:
        raise ValueError(
            "`frames` must be a path, or have the shape (frames, height, width) with up to four "
            f"colour channels last, but has shape {shape}."
        )
    return _grey(source, coloured=len(shape) == 4)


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


def _imageio() -> Any:
    try:
        import imageio.v3
    except ImportError:
        raise ImportError("Reading files needs imageio: pip install 'plqjax[video]'.") from None
    return imageio.v3


def _read_image(path: Path) -> np.ndarray:
    imageio = _imageio()
    try:
        with imageio.imopen(path, "r", plugin="pillow") as file:
            mode = file.metadata(index=0)["mode"]
            plain = mode in ("1", "L", "LA", "P", "RGB", "RGBA", "F") or mode.startswith("I")
            return file.read(index=0, mode=None if plain else "RGB")
    except Exception as error:  # each decoder has errors of its own
        raise ValueError(
            f"{str(path)!r} cannot be read as an image. Remove or replace it."
        ) from error


def _from_folder(folder: Path) -> Frames:
    wanted = lambda p: p.suffix.lower() in _IMAGES and not p.name.startswith(".") and p.is_file()
    paths = sorted(filter(wanted, folder.iterdir()), key=_natural)
    if not paths:
        raise ValueError(f"{str(folder)!r} holds no image files ({' '.join(sorted(_IMAGES))}).")
    frames, depths = [], []
    for path in paths:
        image = _read_image(path)
        frames.append(_grey(image, coloured=image.ndim == 3))
        depths.append({"b": 1, "f": 0}.get(image.dtype.kind, 255 if image.itemsize == 1 else 65535))
    _require_alike([path.name for path in paths], [frame.shape for frame in frames])
    # Where bit depths are mixed, white has to mean the same in every frame.
    for frame, depth in zip(frames, depths, strict=True):
        if 0 < depth < max(depths):
            frame *= max(depths) / depth
    return np.stack(frames)


def _from_file(path: Path) -> Frames:
    imageio = _imageio()
    options = {"plugin": "pillow"} if path.suffix.lower() in _IMAGES else {}
    try:
        frames = [_grey(f, coloured=f.ndim == 3) for f in imageio.imiter(path, **options)]
    except MemoryError:
        raise
    except Exception as error:  # each decoder has errors of its own
        raise ValueError(f"{str(path)!r} cannot be read as a video.") from error
    if not frames:
        raise ValueError(f"{str(path)!r} holds no frames.")
    _require_alike(
        [f"frame {i} of {path.name}" for i in range(len(frames))], [f.shape for f in frames]
    )
    return np.stack(frames)
