"""Decoding image files with Pillow, and videos with ffmpeg, into upright pixels of full depth.

Each frame is an array (height, width), or has grey or RGB and perhaps alpha along a last axis.
"""

import importlib
import re
import struct
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..runtime.calls import warn

_ORIENTATION, _SUBFILE_TYPE, _BITS_PER_SAMPLE = 274, 254, 258  # EXIF and TIFF tags
_PLAIN_MODES = ("1", "L", "LA", "RGB", "RGBA", "F", "I")
_TEXT = (".ans", ".art", ".asc", ".diz", ".ice", ".nfo", ".txt", ".vt")  # ffmpeg would typeset it
_DAMAGE = re.compile(r"\[(?:error|fatal)\] (.*)|\[warning\] (.*(?:corrupt|truncat).*)", re.I)


class Unreadable(Exception):
    """A decoder gave up. The message is its reason."""


def _optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f'Reading files needs {module}. In a clone of plqjax, run: pip install ".[all]"'
        ) from None


def image_frames(path: Path) -> Iterator[np.ndarray]:
    """Every page of an image file."""
    Image, ImageSequence = _optional("PIL.Image"), _optional("PIL.ImageSequence")
    try:
        # Given a path, Pillow maps a plain TIFF into memory and scrambles it if it is rotated.
        with path.open("rb") as file, Image.open(file) as image:
            # The further pictures in a camera's JPEG are previews, as are flagged pages of a TIFF.
            pages = [image] if image.format == "MPO" else ImageSequence.Iterator(image)
            for number, page in enumerate(pages):
                if not (number and getattr(page, "tag_v2", {}).get(_SUBFILE_TYPE, 0) & 1):
                    yield _deep_pixels(page, path) if _is_deep_colour(page) else _pixels(page)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each decoder has errors of its own
        raise Unreadable(str(error)) from error


def _pixels(page: Any) -> np.ndarray:
    return image_pixels(_optional("PIL.ImageOps").exif_transpose(page))


def image_pixels(page: Any) -> np.ndarray:
    """Those of one of Pillow's images, whatever its mode."""
    if page.mode.partition(";")[0] not in _PLAIN_MODES:
        return np.asarray(page.convert("RGBA" if page.has_transparency_data else "RGB"))
    pixels, key = np.asarray(page), page.info.get("transparency")
    if key is None or page.mode in ("1", "LA", "RGBA"):
        return pixels
    channels = np.atleast_3d(pixels)
    return np.dstack([channels, np.any(channels != key, axis=2).astype(pixels.dtype)])


def _is_deep_colour(page: Any) -> bool:
    """Whether the page has several channels of more than 8 bits, which Pillow would cut to 8."""
    if page.mode not in ("RGB", "RGBA", "LA") or not page.tile:
        return False
    if page.format == "TIFF":
        return bool(np.max(page.tag_v2.get(_BITS_PER_SAMPLE, 8)) > 8)
    arguments = page.tile[0][3]
    if page.format == "PPM":
        return isinstance(arguments[-1], int) and arguments[-1] > 255
    return page.format == "PNG" and ";16" in str(arguments) and not page.is_animated


def _deep_pixels(page: Any, path: Path) -> np.ndarray:
    data = bytearray(path.read_bytes())
    if page.format == "TIFF":
        # ffmpeg reads only the page that the header points to.
        struct.pack_into("<I" if data[:2] == b"II" else ">I", data, 4, page.tag_v2.offset)
    try:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "page").with_suffix(f".{page.format.lower()}")
            copy.write_bytes(data)
            (pixels,) = video_frames(copy, "-noautorotate")
    except Unreadable:
        warn(f"{str(path)!r} is read at 8 bits a channel. Save it as PNG.")
        return _pixels(page)
    orientation = page.getexif().get(_ORIENTATION, 1)
    pixels = pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else pixels
    pixels = pixels[::-1] if orientation in (3, 4, 7, 8) else pixels
    return pixels[:, ::-1] if orientation in (2, 3, 6, 7) else pixels


def video_frames(path: Path, *input_options: str) -> Iterator[np.ndarray]:
    """Each stored frame once, whatever its duration. Damage warns if some frames survive it."""
    if path.suffix.lower() in _TEXT:
        raise Unreadable("it is text")
    command = [
        _optional("imageio_ffmpeg").get_ffmpeg_exe(), "-nostdin", "-loglevel", "level+warning",
        *input_options, "-i", f"file:{path.absolute()}", "-an", "-sn", "-dn",
        # Numbering the frames keeps equal or disordered timestamps from being reported as errors.
        "-vf", "settb=1,setpts=N", "-fps_mode", "passthrough", "-enc_time_base", "1",
        # For PAM, ffmpeg picks grey or colour, alpha and 8 or 16 bits so as to lose nothing.
        "-codec:v", "pam", "-f", "image2pipe", "-",
    ]  # fmt: skip
    count = 0
    with tempfile.TemporaryFile() as log:
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log) as process:
            assert process.stdout is not None
            while (frame := _next_pam(process.stdout)) is not None:
                count += 1
                yield frame
        log.seek(0)
        found = _DAMAGE.search(log.read().decode(errors="replace"))
    reason = (found[1] or found[2]).strip().rstrip(".") if found else _shortfall(path)
    if not count:
        raise Unreadable(reason or "it holds no frames")
    if reason or process.returncode:
        warn(
            f"{str(path)!r} is truncated or damaged ({reason or 'ffmpeg stopped early'}). Using "
            f"the {count} frames that could be read."
        )


def _shortfall(path: Path) -> str | None:
    """ffmpeg passes over an AVI file that ends between frames, but its header has its length."""
    with path.open("rb") as file:
        tag, length = struct.unpack("<4sI", file.read(8).ljust(8))
    short = tag == b"RIFF" and path.stat().st_size < length < 2**32 - 1
    return "it is shorter than its header says" if short else None


def _next_pam(stream: IO[bytes]) -> np.ndarray | None:
    header: dict[bytes, bytes] = {}
    while (line := stream.readline()) not in (b"", b"ENDHDR\n"):
        key, _, value = line.partition(b" ")
        header[key] = value
    if not line:
        return None
    shape = [int(header[key]) for key in (b"HEIGHT", b"WIDTH", b"DEPTH")]
    dtype = np.dtype(">u2" if int(header[b"MAXVAL"]) > 255 else "u1")
    data = stream.read(size := int(np.prod(shape)) * dtype.itemsize)
    return np.frombuffer(data, dtype).reshape(shape) if len(data) == size else None
