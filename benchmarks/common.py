"""What the benchmarks share: the command line, timing, tables and the JSON record."""

import argparse
import datetime
import importlib.metadata
import json
import math
import os
import platform
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

PACKAGES = (
    "plqjax jax jaxlib equinox optax numpy scipy scikit-learn statsmodels rehline pyrpca rpca "
    "skglm opencv-python-headless lmfit optimistix whittaker-eilers pyfixest"
)


def parser(description: str | None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--device", default="cpu", choices=["cpu", "gpu", "tpu"])
    made.add_argument("--dtype", default="float64", choices=["float32", "float64"])
    made.add_argument("--output", type=Path, help="JSON file (default: in benchmarks/results)")
    return made


def configure(args: argparse.Namespace) -> None:
    """Apply --device and --dtype. Call it before JAX computes anything."""
    jax.config.update("jax_enable_x64", args.dtype == "float64")
    if args.device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    try:
        jax.config.update("jax_default_device", jax.devices(args.device)[0])
    except RuntimeError as error:
        raise SystemExit(f"JAX has no {args.device} device here: {error}") from None


class Timing(NamedTuple):
    result: Any
    first: float  # seconds for the first call, compilation included
    warm: float  # the median of the later calls

    @property
    def compile(self) -> float:
        return max(self.first - self.warm, 0.0)


def measure(
    call: Callable[[], Any], repeats: int = 5, budget: float = 10.0, slow: float = math.inf
) -> Timing:
    """Time `call` once cold and, unless that was `slow`, up to `repeats` times in `budget` s."""

    def once() -> tuple[Any, float]:
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        return result, time.perf_counter() - start

    result, first = once()
    times: list[float] = []
    while first < slow and len(times) < repeats and sum(times) < budget:
        times.append(once()[1])
    return Timing(result, first, statistics.median(times) if times else first)


def in_turns(calls: dict[str, Callable[[], Any]], rounds: int = 3) -> dict[str, Timing]:
    """Time each once, and then in rounds, so that all meet any drift in the machine's speed."""
    first = {name: measure(call, repeats=0) for name, call in calls.items()}
    later = [{name: measure(calls[name], repeats=0).first for name in calls} for _ in range(rounds)]
    return {
        name: timing._replace(warm=statistics.median(times[name] for times in later))
        for name, timing in first.items()
    }


def in_r(beside: str, job: str, tables: Sequence[Any]) -> np.ndarray | None:
    """A row of numbers for each table, from the R script `beside` a module; None without R."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k}.csv") for k in range(len(tables))]
        for table, path in zip(tables, paths, strict=True):
            table.to_csv(path, index=False)
        command = ["Rscript", Path(beside).with_suffix(".R"), job, *paths]
        lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return np.loadtxt(lines.replace("NA", "NaN").splitlines(), ndmin=2)


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage starts from the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def table(title: str, rows: Sequence[dict[str, Any]], digits: int = 3) -> None:
    """Print rows as a Markdown table."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    cell = lambda value: f"{value:.{digits}g}" if isinstance(value, float) else str(value)
    lines = [names, *([cell(row.get(name, "")) for name in names] for row in rows)]
    widths = [max(len(line[j]) for line in lines) for j in range(len(names))]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |", flush=True)


def report(name: str, args: argparse.Namespace, jobs: dict[str, Callable[..., Any]]) -> None:
    """Run each job on `args`, print its table, and save them all."""
    results = {}
    for title, job in jobs.items():
        results[title] = job(args)
        table(title, results[title])
    save(name, args, results)


def simulate(
    name: str, description: str | None, jobs: dict[str, Callable[..., Any]], draws: int
) -> None:
    """The whole command line of a benchmark whose jobs draw samples at random."""
    from plqjax import ConvergenceWarning

    made = parser(description)
    made.add_argument("--jobs", nargs="+", default=list(jobs), choices=list(jobs))
    made.add_argument("--draws", type=int, default=draws)
    made.add_argument("--seed", type=int, default=0)
    configure(args := made.parse_args())
    warnings.simplefilter("ignore", ConvergenceWarning)
    report(name, args, {job: jobs[job] for job in args.jobs})


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def save(name: str, args: argparse.Namespace, results: Any) -> None:
    """Write `results` as JSON, with the arguments, hardware and versions."""
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    record = {
        "benchmark": name,
        "date": datetime.date.today().isoformat(),
        "arguments": vars(args),
        "hardware": {
            "processor": _processor(),
            "cores": os.cpu_count(),
            "system": f"{platform.system()} {platform.machine()}",
            "devices": [device.device_kind for device in jax.devices(args.device)],
        },
        "versions": {"python": platform.python_version()}
        | {package: installed[package] for package in PACKAGES.split() if package in installed},
        "results": results,
    }
    path = args.output or Path(__file__).parent / "results" / f"{name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    plain = lambda value: value.tolist() if hasattr(value, "tolist") else str(value)
    path.write_text(json.dumps(record, indent=1, default=plain))
    print(f"\nWrote {path}")
