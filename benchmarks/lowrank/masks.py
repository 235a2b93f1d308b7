"""The mask of `video.separate` on made-up colour scenes, beside OpenCV's; and one long clip."""

import argparse
import functools
import importlib.util
import multiprocessing
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from plqjax.video import separate

from .. import common
from . import scenes

Masker = Callable[[np.ndarray], np.ndarray]  # of 8-bit frames

FIRST_SEED = 1000  # the mask's constants were tried on lower ones
LONG_SHAPE, LOOP = (5000, 240, 320), 125


def by_opencv(name: str, shadows: bool, frames: np.ndarray) -> np.ndarray:
    """MOG2 or KNN with their defaults, less any `shadows` found, after the usual median filter.

    They learn as they go, so they see the clip once before the pass that counts.
    """
    import cv2

    subtractor = getattr(cv2, f"createBackgroundSubtractor{name}")(detectShadows=shadows)
    found = [subtractor.apply(frame) == 255 for frame in [*frames, *frames]][len(frames) :]
    return np.stack([cv2.medianBlur(mask.astype(np.uint8), 5) for mask in found]) > 0


def peers() -> dict[str, Masker]:
    if importlib.util.find_spec("cv2") is None:
        print("Skipped MOG2 and KNN: OpenCV is not installed.")
        return {}
    return {
        name + " less shadows" * shadows: functools.partial(by_opencv, name, shadows)
        for name in ("MOG2", "KNN")
        for shadows in (False, True)
    }


def scores(args: argparse.Namespace) -> list[dict[str, Any]]:
    ours: dict[str, Masker] = {
        "plqjax": lambda frames: separate(frames).mask,
        "in grey": lambda frames: separate((frames @ scenes.LUMA).astype("float32")).mask,
    }
    methods, rows = ours | peers(), []
    for number, (name, recipe) in enumerate(scenes.RECIPES.items()):
        seeds = FIRST_SEED + args.seeds * number + np.arange(args.seeds)
        drawn = [scenes.scene(recipe, seed) for seed in seeds]
        found = {
            method: [scenes.f_measure(mask(scene.frames), scene.mask) for scene in drawn]
            for method, mask in methods.items()
        }
        means = {method: float(np.mean(each)) for method, each in found.items()}
        rows.append({"scene": name, "plqjax, worst": min(found["plqjax"])} | means)
    return rows


def _long_scene() -> tuple[np.ndarray, np.ndarray]:
    """A stretch of the long clip, and its mask. It is drawn small, to leave the memory be."""
    _, h, w = LONG_SHAPE
    drawn = scenes.scene(scenes.RECIPES["swaying texture"], FIRST_SEED, LOOP, h // 4, w // 4)
    frames, mask = (x.repeat(4, axis=1).repeat(4, axis=2) for x in drawn[:2])
    return frames, mask


def _long_frame(loop: np.ndarray, index: int) -> np.ndarray:
    noise = np.random.default_rng(index).standard_normal(loop.shape[1:], "float32")
    light = 1 + 0.15 * np.sin(index / 300)
    return np.clip(loop[index % LOOP] * np.float32(light) + 2 * noise, 0, 255).astype(np.uint8)


def _long_run(path: Path | None) -> dict[str, Any]:
    """In a process of its own, so that the peak of memory is this clip's."""
    loop, mask = _long_scene()
    frames = np.empty((0 if path else LONG_SHAPE[0], *loop.shape[1:]), np.uint8)
    for index, frame in enumerate(frames):
        frame[...] = _long_frame(loop, index)
    start = time.perf_counter()
    found = separate(path or frames, progress=True)
    seconds, peak = time.perf_counter() - start, common.peak_bytes()
    some = np.arange(0, LONG_SHAPE[0], 7)
    return {
        "from": "an H.264 file" if path else f"an array of {frames.nbytes / 1e9:.2f} GB",
        "seconds": seconds,
        "peak GB, with the input": peak / 1e9,
        "F": scenes.f_measure(found.mask[some], mask[some % LOOP]),
        "converged": bool(found.fit.converged),
    }


def _encode_long(path: Path) -> None:
    from imageio_ffmpeg import get_ffmpeg_exe

    loop, (count, h, w) = _long_scene()[0], LONG_SHAPE
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", f"{w}x{h}", "-i", "-"]
    codec = ["-pix_fmt", "yuv420p", "-preset", "veryfast"]
    command = [get_ffmpeg_exe(), "-loglevel", "error", *source, *codec, str(path)]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        for index in range(count):
            process.stdin.write(_long_frame(loop, index).tobytes())


def long_clip(args: argparse.Namespace) -> list[dict[str, Any]]:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        path = Path(folder, "long.mp4")
        _encode_long(path)
        return [pool.apply(_long_run, (source,)) for source in (None, path)]


def main() -> None:
    jobs = {"scenes": scores, "long": long_clip}
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=list(jobs), default=list(jobs))
    parser.add_argument("--seeds", type=int, default=5, help="scenes of each kind")
    parser.set_defaults(dtype="float32")  # as JAX is installed
    args = parser.parse_args()
    common.configure(args)
    common.report("masks", args, {name: jobs[name] for name in args.only})


if __name__ == "__main__":
    main()
