"""A function of pytrees as a compiled program, which can be stored and loaded without tracing."""

import contextlib
import dataclasses
import functools
import hashlib
import io
import math
import os
import pickle
import platform
import sys
import types
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..core import unstable
from . import cache

# With no more entries than this in any argument, compiling costs far more than running.
SMALL = 500_000
# An argument of more entries, if it is returned as it came, is passed round the program uncopied.
_PASSED_ROUND = 1024
_PACKAGE = __name__.partition(".")[0]


@dataclasses.dataclass(frozen=True)
class ArraySpec:
    """An array among the arguments."""

    shape: tuple[int, ...]
    dtype: np.dtype


@dataclasses.dataclass(frozen=True)
class _Slot:
    """An array in the result, by its place among the program's inputs and then its outputs."""

    index: int


class Unusable(Exception):
    """A stored program has failed."""


@dataclasses.dataclass
class Program:
    executable: jax.stages.Compiled | None  # None once it has failed
    outline: PyTree
    storable: bool = False
    untried: bytes | None = None  # the key of a stored one, until it has run

    def __post_init__(self) -> None:
        self.leaves, self.structure = jax.tree.flatten(self.outline)

    def __call__(self, arrays: list[Array]) -> PyTree:
        known = arrays + self._outputs(arrays)
        leaves = [known[x.index] if isinstance(x, _Slot) else x for x in self.leaves]
        owned = lambda x: jax.device_put(x.copy()) if isinstance(x, np.ndarray) else x
        return jax.tree.unflatten(self.structure, map(owned, leaves))

    def _outputs(self, arrays: list[Array]) -> list[Array]:
        if (executable := self.executable) is None:
            raise Unusable
        if (key := self.untried) is None:
            return executable(*arrays)
        try:
            outputs = jax.block_until_ready(executable(*arrays))
        except Exception as error:
            self.executable = None
            cache.discard(key)
            raise Unusable from error
        self.untried = None
        return outputs

    @classmethod
    def compiled(cls, function: Callable[..., PyTree], arguments: PyTree) -> Self:
        """`arguments` has an `ArraySpec` in the place of each array."""
        leaves, structure = jax.tree.flatten(arguments)
        specs, outlines = [x for x in leaves if isinstance(x, ArraySpec)], []

        def flat(*arrays: Array) -> list[Array]:
            given, outputs = iter(arrays), []
            passed = {id(x): k for k, x in enumerate(arrays) if x.size > _PASSED_ROUND}

            def slot(x: Array) -> _Slot:
                if id(x) in passed:
                    return _Slot(passed[id(x)])
                outputs.append(x)
                return _Slot(len(arrays) + len(outputs) - 1)

            filled = [next(given) if isinstance(x, ArraySpec) else x for x in leaves]
            result = function(*jax.tree.unflatten(structure, filled))
            outlines.append(jax.tree.map(lambda x: slot(x) if eqx.is_array(x) else x, result))
            return outputs

        flat.__name__ = function.__name__
        canonical = jax.dtypes.canonicalize_dtype
        shapes = [jax.ShapeDtypeStruct(x.shape, canonical(x.dtype, True)) for x in specs]
        small = all(math.prod(spec.shape) <= SMALL for spec in specs)
        executable, storable = unstable.compiled(jax.jit(flat).trace(*shapes), small)
        return cls(executable, outlines[0], storable)

    @classmethod
    def loaded(cls, key: bytes) -> Self | None:
        if (payload := cache.load(key)) is None:
            return None
        _link_lapack()
        # Whatever this JAX makes of an entry that it cannot use, compiling afresh mends it.
        with contextlib.suppress(Exception):
            executable, outline = pickle.loads(payload)
            return cls(unstable.deserialized(executable), outline, untried=key)
        return None

    def save(self, key: bytes) -> None:
        with contextlib.suppress(Exception):
            if self.executable and self.storable and cache.folder() is not None:
                executable = unstable.serialized(self.executable)
                cache.save(key, pickle.dumps((executable, self.outline)))


@functools.cache
def _link_lapack() -> None:
    """JAX looks up LAPACK's routines when it first lowers a call to one. A load lowers nothing."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(1, dtype="float32"))


def key_for(function: Callable[..., PyTree], arguments: PyTree, settings: Hashable) -> bytes | None:
    """All that a program depends on; None if that includes a user's code, which may change."""
    if _SOURCE is None:
        return None
    file = io.BytesIO()
    pickler = _OwnCodeOnly(file)
    pickler.fast = True  # equal objects then give equal bytes, whichever of them are shared
    try:
        name = function.__module__, function.__qualname__
        pickler.dump((_SOURCE, _platform(), name, arguments, settings))
    except (pickle.PicklingError, TypeError, ValueError, AttributeError):
        return None
    return file.getvalue()


class _OwnCodeOnly(pickle.Pickler):
    def reducer_override(self, value: object) -> types.NotImplementedType:
        if isinstance(value, type | types.FunctionType):
            package = str(value.__module__).partition(".")[0]
            if package not in (_PACKAGE, "builtins", "copyreg", "jax", "numpy"):
                raise pickle.PicklingError
        return NotImplemented


@functools.cache
def _platform() -> tuple[str, ...]:
    """A home folder may be shared by machines whose processors differ."""
    processor = [platform.node()]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as info:
        first = info.read().partition("\n\n")[0].splitlines()
        fields = ("vendor_id", "model", "flags", "Features", "CPU part")
        processor = [line for line in first if line.startswith(fields)] or processor
    versions = [sys.modules[name].__version__ for name in ("jax", "jaxlib", "equinox", "numpy")]
    return sys.version, platform.machine(), str(os.cpu_count()), *versions, *processor


def _source_digest() -> bytes | None:
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    with contextlib.suppress(OSError):
        for path in (files := sorted(root.rglob("*.py"))):
            digest.update(path.read_bytes())
        return digest.digest() if files else None
    return None


# Read on import: the files may have changed by the time of the first fit.
_SOURCE = _source_digest()
