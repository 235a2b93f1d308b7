"""Compiled programs on disk, for the next process.

An entry is a file that is named by the hash of its key, and starts with a checksum of its key and
contents. Writing is atomic, so processes need no lock. Any fault counts as a missing entry.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
from pathlib import Path

VARIABLE = "PLQJAX_CACHE"
MOST_BYTES = 2**28

_OFF = ("off", "0", "false", "no", "none")
_SUFFIX = ".program"


def folder() -> Path | None:
    """Where entries are kept, or None if the cache is off or cannot be private."""
    setting = os.environ.get(VARIABLE, "").strip()
    if setting.lower() in _OFF:
        return None
    from platformdirs import user_cache_path

    with contextlib.suppress(OSError, RuntimeError):  # the latter if there is no home
        parent = Path(setting).expanduser() if setting else user_cache_path("plqjax", False)
        path = parent / "programs"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    return None


def load(key: bytes) -> bytes | None:
    if (place := folder()) is None:
        return None
    path = _path(place, key)
    with contextlib.suppress(OSError), path.open("rb") as file:
        # An entry is machine code, so one that someone else could have written must not be run.
        if not _is_private(os.fstat(file.fileno())):
            return None
        checksum, payload = file.read(hashlib.sha256().digest_size), file.read()
        if checksum == _checksum(key, payload):
            with contextlib.suppress(OSError):
                os.utime(path)
            return payload
    return None


def save(key: bytes, payload: bytes) -> None:
    if (place := folder()) is None:
        return
    with contextlib.suppress(OSError):
        # A draft has the suffix too, so that one left by a crash is evicted in its turn.
        descriptor, draft = tempfile.mkstemp(_SUFFIX, dir=place)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(key, payload) + payload)
            os.replace(draft, _path(place, key))
        finally:
            Path(draft).unlink(missing_ok=True)
        _evict(place)


def discard(key: bytes) -> None:
    if (place := folder()) is not None:
        with contextlib.suppress(OSError):
            _path(place, key).unlink()


def _evict(place: Path) -> None:
    """Delete the entries that were used longest ago, until the rest fit."""
    entries = []
    with os.scandir(place) as files:
        for file in (file for file in files if file.name.endswith(_SUFFIX)):
            with contextlib.suppress(OSError):
                entries.append((file.stat(), file.path))
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        total += status.st_size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                os.unlink(path)


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):
        return True  # Windows, where a user's cache folder is closed to others
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _path(place: Path, key: bytes) -> Path:
    return place / (hashlib.sha256(key).hexdigest() + _SUFFIX)


def _checksum(key: bytes, payload: bytes) -> bytes:
    return hashlib.sha256(key + payload).digest()
