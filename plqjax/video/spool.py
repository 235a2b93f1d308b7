"""Keeping a long clip's arrays on disk, so that memory holds only the frames in use."""

import contextlib
import math
import tempfile
from collections.abc import Iterator

import numpy as np
from jax.typing import DTypeLike

IN_MEMORY = 2**28  # bytes: the most that one array or one decoded clip may take there


def is_large(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    return math.prod(shape) * dtype.itemsize > IN_MEMORY


@contextlib.contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"A long clip is kept in temporary files, and {tempfile.gettempdir()!r} cannot hold "
            f"them ({error.strerror}). Free some space, or set TMPDIR to another folder.",
        ) from error


class Spool:
    """A list of arrays, which moves to a temporary file once it is large."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        self._records: list[tuple[int, tuple[int, ...], np.dtype]] = []

    def append(self, array: np.ndarray) -> None:
        with _writing():
            self._records.append((self._file.seek(0, 2), array.shape, array.dtype))
            self._file.write(array.tobytes())

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: int) -> np.ndarray:
        start, shape, dtype = self._records[index]
        self._file.seek(start)
        data = self._file.read(math.prod(shape) * dtype.itemsize)
        return np.frombuffer(data, dtype).reshape(shape)

    def __del__(self) -> None:
        with contextlib.suppress(OSError):  # a full disk has been reported already
            self._file.close()


class Stack:
    """An array that is filled in order along its first axis. A large one is a mapped file.

    The file is mapped only when it is whole: pages written through a map would stay in memory, and
    a full disk would be a crash rather than an error.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, on_disk: bool) -> None:
        self._shape, self._dtype, self._filled = shape, np.dtype(dtype), 0
        with _writing():
            self._file = tempfile.TemporaryFile() if on_disk else None  # noqa: SIM115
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
