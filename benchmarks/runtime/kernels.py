"""What compiling `jit(vmap(...))` of a fit is spent on: its operations and kernels, by stage.

XLA compiles equal kernels once, so its time follows the number of different ones.
"""

import argparse
import re
from collections import defaultdict
from typing import Any

import jax

import plqjax as plq

from .. import common

FEWEST = 20  # kernels; smaller stages are counted together
_COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.M | re.S)
_NAMES = re.compile(r"%[\w.\-]+|, metadata=\{.*?\}")
_WRAPPERS = {"fit", "fit_robust", "_in_one_program", "attempt", "turn"}


def by_stage(name: str, dtype: str) -> list[dict[str, Any]]:
    shapes = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((500, 100, 3), (500, 100)))
    text = jax.jit(jax.vmap(getattr(plq, name))).lower(*shapes).compile().as_text() or ""
    bodies = {label: _NAMES.sub("", body) for label, body in _COMPUTATION.findall(text)}
    stages = defaultdict(list)
    for line in text.splitlines():
        if called := re.search(r" fusion\(.*calls=%([\w.\-]+)", line):
            inside = [x for x in re.findall(r"jit\((\w+)\)", line) if x not in _WRAPPERS]
            stages[inside[0] if inside else "others"].append(bodies[called[1]])
    for stage in [x for x, kernels in stages.items() if len(kernels) < FEWEST and x != "others"]:
        stages["others"] += stages.pop(stage)
    stages["all"] = [kernel for kernels in stages.values() for kernel in kernels]
    return [
        {"stage": stage, "operations": sum(x.count("\n") for x in kernels)}
        | {"kernels": len(kernels), "different": len(set(kernels))}
        for stage, kernels in stages.items()
    ]


def main() -> None:
    args: argparse.Namespace = common.parser(__doc__).parse_args()
    common.configure(args)
    jobs = {x: lambda args, x=x: by_stage(x, args.dtype) for x in ("fit", "fit_robust")}
    common.report("kernels", args, jobs)


if __name__ == "__main__":
    main()
