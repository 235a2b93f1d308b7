"""Background separation on one clip, beside pyrpca, rpca, the per-pixel median and OpenCV.

    python -m benchmarks.lowrank.clip CLIP

CLIP is a video file, a folder of images, or an .npz file with `frames`, grey or RGB, and for scores
`labels` (t, h, w) in CDnet's code: 255 foreground, 85 and 170 not scored, the rest background.

It also repeats the paper's timing of self-tuning against fixed-shape PALM at 20480×202. The paper's
Campus clip is not at hand, so that runs on CLIP's pixels, repeated or cut to that size.
"""

import argparse
import contextlib
import dataclasses
import functools
import importlib.util
import io
import multiprocessing
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import plqjax as plq
from plqjax.video import separate
from plqjax.video.frames import luma, open_clip

from .. import common
from .masks import peers as mask_peers

PAPER_SIZE = (20480, 202)
PAPER_STEPS = plq.PALM(max_steps=200, tol=0.0, accelerate=False)
SHAPES = {"fixed κ = 0.002, σ = 1": plq.Huber(0.002, scale=1.0), "self-tuning": plq.Huber()}


def load(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """The pixels, with channels second and on [0, 1] as in the paper, and any labels."""
    stored = np.load(path) if path.suffix == ".npz" else {"frames": path}
    clip = open_clip(stored["frames"])
    frames = clip.read(range(clip.shape[0]))
    return frames / max(np.nanmax(frames), 1), stored.get("labels")


def as_matrix(frames: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(frames.reshape(len(frames), -1).T)


def best_f(score: Any, labels: np.ndarray | None) -> float | str:
    """The F-measure of |score|, pixels × frames, at its best positive threshold."""
    if labels is None:
        return "no labels"
    labels = as_matrix(labels)
    scored = (labels != 85) & (labels != 170)
    size, truth = abs(np.asarray(score, float))[scored], labels[scored] == 255
    order = np.argsort(-size)
    size, hits = size[order], np.cumsum(truth[order])
    cut = (size > np.append(size[1:], 0)).nonzero()[0]  # a threshold cannot part equal values
    return float(np.max(2 * hits[cut] / (cut + 1 + truth.sum()), initial=0))


def by_pyrpca(Y: np.ndarray) -> np.ndarray:
    from pyrpca import rpca_pcp_ialm

    return rpca_pcp_ialm(Y, max(Y.shape) ** -0.5, verbose=False)[0]


def by_rpca(Y: np.ndarray, rank: int) -> np.ndarray:
    from rpca import RobustPCA

    with contextlib.redirect_stdout(io.StringIO()):
        fitted = RobustPCA(n_components=rank, verbose=False).fit(Y)
    return fitted.low_rank_ + fitted.mean_  # it centres the columns first


def outcome(fit: Any) -> dict[str, Any]:
    names = plq.Status(int(fit.status)).name, plq.Limit(int(fit.limit)).name
    return {"steps": int(fit.steps), "status, limit": ", ".join(names)}


def compare(Y: np.ndarray, labels: np.ndarray | None) -> list[dict[str, Any]]:
    calls: dict[str, Callable[[], Any]] = {"plqjax, rank 1": lambda: plq.rpca(Y, 1)}
    peers: list[tuple[str, str, Callable[[], np.ndarray]]] = [
        ("numpy", "per-pixel median", lambda: np.median(Y, axis=1, keepdims=True)),
        ("rpca", "rpca, rank 1", lambda: by_rpca(Y, 1)),
        ("rpca", "rpca, rank 2", lambda: by_rpca(Y, 2)),
        ("pyrpca", "pyrpca", lambda: by_pyrpca(Y)),
    ]
    for package, name, background in peers:
        if importlib.util.find_spec(package) is None:
            print(f"Skipped {name}: it is not installed.")
        else:
            calls[name] = background
    (title, ours), *others = common.in_turns(calls).items()
    row = {"method": title, "best F": best_f(ours.result.sparse, labels)}
    rows = [row | {"seconds": ours.warm, "compile": ours.compile} | outcome(ours.result)]
    for name, (low_rank, _, seconds) in others:
        row = {"method": name, "best F": best_f(Y - low_rank, labels), "seconds": seconds}
        rows.append(row | {"time over ours": seconds / ours.warm})
    return rows


def masks(pixels: np.ndarray, labels: np.ndarray | None) -> list[dict[str, Any]]:
    frames = np.moveaxis(np.nan_to_num(255 * pixels), 1, 3).round().astype(np.uint8, order="C")
    calls = {
        "plqjax": lambda: separate(frames).mask,
        "clean=False": lambda: separate(frames, clean=False).mask,
    } | {name: functools.partial(mask, frames) for name, mask in mask_peers().items()}
    return [
        {"method": name, "masked": float(mask.mean())}
        | {"F": best_f(as_matrix(mask), labels), "seconds": seconds}
        for name, (mask, _, seconds) in common.in_turns(calls).items()
    ]


def at_paper_size(Y: np.ndarray) -> np.ndarray:
    return Y[
        np.ix_(*(np.arange(want) % have for want, have in zip(PAPER_SIZE, Y.shape, strict=True)))
    ]


def paper_memory(args: argparse.Namespace, name: str, Y: np.ndarray) -> float:
    """The peak above JAX's own, in copies of Y. It needs a process of its own."""
    common.configure(args)
    fit = jax.jit(lambda Y: plq.rpca(Y, 1, SHAPES[name], solver=PAPER_STEPS))
    compiled = fit.lower(jax.ShapeDtypeStruct(PAPER_SIZE, Y.dtype)).compile()
    own, large = common.peak_bytes(), at_paper_size(Y)
    jax.block_until_ready(compiled(large))
    return (common.peak_bytes() - own) / large.nbytes


def paper_timing(args: argparse.Namespace, Y: np.ndarray) -> list[dict[str, Any]]:
    large, rows = at_paper_size(Y), []
    for accelerate in (False, True):
        solver = dataclasses.replace(PAPER_STEPS, accelerate=accelerate)
        fit = functools.partial(plq.rpca, large, 1, solver=solver)
        with warnings.catch_warnings(action="ignore", category=plq.ConvergenceWarning):
            timings = common.in_turns(
                {name: functools.partial(fit, p) for name, p in SHAPES.items()}
            )
        fixed = next(iter(timings.values())).warm
        for name, (result, _, seconds) in timings.items():
            row = {"accelerate": accelerate, "shape": name, "seconds": seconds}
            rows.append(row | {"time over fixed": seconds / fixed} | outcome(result))
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for row, name in zip(rows, SHAPES, strict=False):
            row["peak copies of Y"] = pool.apply(paper_memory, (args, name, Y))
    return rows


def paper_separation(Y: np.ndarray, labels: np.ndarray | None) -> list[dict[str, Any]]:
    rows = []
    for name, penalty in SHAPES.items():
        with warnings.catch_warnings(action="ignore", category=plq.ConvergenceWarning):
            fit = plq.rpca(Y, 1, penalty, solver=PAPER_STEPS)
        row = {"shape": name, "best F": best_f(fit.sparse, labels), "penalty": repr(fit.penalty)}
        rows.append(row | {"mean |sparse|": float(np.nanmean(abs(np.asarray(fit.sparse))))})
    return rows


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("clip", type=Path)
    parser.add_argument("--only", nargs="+", choices=["peers", "mask", "timing", "shapes"])
    args = parser.parse_args()
    common.configure(args)
    pixels, labels = load(args.clip)
    Y = as_matrix(luma(pixels).astype(args.dtype))
    parts: dict[str, tuple[str, Callable[[], list[dict[str, Any]]]]] = {
        "peers": (f"Separation of {Y.shape[0]}×{Y.shape[1]}", lambda: compare(Y, labels)),
        "mask": ("The automatic mask", lambda: masks(pixels, labels)),
        "timing": ("200 PALM steps at 20480×202, not on Campus", lambda: paper_timing(args, Y)),
        "shapes": ("Separation after 200 PALM steps", lambda: paper_separation(Y, labels)),
    }
    results = {}
    for name in args.only or parts:
        title, run = parts[name]
        results[name] = run()
        common.table(title, results[name])
    args.clip = args.clip.name  # the record keeps no path of this machine
    common.save("video", args, results)


if __name__ == "__main__":
    main()
