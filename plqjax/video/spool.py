"""Keeping a long clip's arrays on disk, so that memory holds only the frames in use."""

import contextlib
import errno
import math
import shutil
import tempfile
from collections.abc import Iterator, Sequence

import numpy as np
from jax.typing import DTypeLike

IN_MEMORY = 2**28  # bytes: the most that one array or one decoded clip may take there
_HEADROOM = 1.1  # other programs need the disk too


def is_large(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    return math.prod(shape) * dtype.itemsize > IN_MEMORY


def _no_room(number: int | None, reason: str | None) -> OSError:
    return OSError(
        number,
        f"A long clip is kept in temporary files, and {tempfile.gettempdir()!r} cannot hold them "
        f"({reason}). Free some space, set TMPDIR to another folder, or use fewer frames.",
    )


@contextlib.contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _no_room(error.errno, error.strerror) from error


def stacks(shape: tuple[int, ...], dtypes: Sequence[DTypeLike], on_disk: bool) -> list["Stack"]:
    """A stack of each dtype. Raises at once if the disk could not take them all."""
    if on_disk:
        needed = _HEADROOM * math.prod(shape) * sum(np.dtype(x).itemsize for x in dtypes)
        if (free := shutil.disk_usage(tempfile.gettempdir()).free) < needed:
            sizes = f"they need {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB is free"
            raise _no_room(errno.ENOSPC, sizes)
    return [Stack(shape, dtype, on_disk) for dtype in dtypes]


class Stack:
    """An array that is filled in order along its first axis. A large one is a mapped file.

    The file is mapped only when it is whole: pages written through a map would stay in memory, and
    a full disk would be a crash rather than an error.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, on_disk: bool) -> None:
        self._shape, self._dtype, self._filled = shape, np.dtype(dtype), 0
        with _writing():
            self._file = tempfile.TemporaryFile() if on_disk else None  # noqa: SIM115
            if self._file is not None:  # this writes nothing, but meets any limit on a file's size
                self._file.truncate(math.prod(shape) * self._dtype.itemsize)
        self._array = np.empty(0 if on_disk else shape, dtype)

    def extend(self, part: np.ndarray) -> None:
        if self._file is None:
            self._array[self._filled : self._filled + len(part)] = part
        else:
            with _writing():
                self._file.write(np.ascontiguousarray(part, self._dtype).data)
                self._file.flush()
        self._filled += len(part)

    def finished(self) -> np.ndarray:
        if self._file is None:
            return self._array
        with self._file:  # the map keeps it, and it goes with the last view of the map
            return np.asarray(np.memmap(self._file, self._dtype, "r+", shape=self._shape))
