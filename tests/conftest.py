"""Tests run on JAX's default settings, unless they are marked `x64`, `strict` or both."""

import atexit
import collections
import contextlib
import gc
import importlib.metadata
import itertools
import os
import shutil
import tempfile
from pathlib import Path

import pytest

# The suite's time goes into compiling small problems, so it asks for the quickest compilation. An
# unknown flag is fatal, so the last is only set for a version known to have it.
flags = [
    os.environ.get("XLA_FLAGS", ""),
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(flags).strip()
# The test processes already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Tracing makes millions of small objects, and notes the source line of each operation.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# The test processes share compiled programs with each other, and not with the user.
if "PLQJAX_CACHE" not in os.environ:
    os.environ["PLQJAX_CACHE"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["PLQJAX_CACHE"], ignore_errors=True)
gc.set_threshold(200_000, 50, 100)

import jax  # noqa: E402

from plqjax.runtime import stages  # noqa: E402

_tests = itertools.count()
# Files of a few long tests. Workers take the files with the most tests first, which would leave one
# of them with these at the end.
_FIRST = ("curves/test_transformations.py", "runtime/test_devices.py", "solvers/test_tall.py")


def pytest_configure(config):
    config.option.loadscopereorder = False


def pytest_collection_modifyitems(items):
    sizes = collections.Counter(item.path for item in items)
    items.sort(key=lambda item: (not item.path.as_posix().endswith(_FIRST), -sizes[item.path]))


@pytest.fixture(autouse=True)
def jax_settings(request):
    with contextlib.ExitStack() as settings:
        if request.node.get_closest_marker("x64"):
            settings.enter_context(jax.enable_x64(True))
        if request.node.get_closest_marker("strict"):
            settings.enter_context(jax.numpy_dtype_promotion("strict"))
            settings.enter_context(jax.numpy_rank_promotion("raise"))
        yield


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each compiled kernel is a memory map, and XLA crashes at Linux's limit of 65 530 of them."""
    yield
    maps = Path("/proc/self/maps")
    if next(_tests) % 10 == 0 and maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        stages.forget()
        gc.collect()
