"""The one way to run a computation.

`call` is what an entry point does round it: check, choose the precision, and raise or warn. Inside
that, `execute` runs it in stages or as one program, and `per_problem` marks what `vmap` may loop
over.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..core.precision import run_in, working_dtype
from ..core.status import ConvergenceWarning
from ..core.tracing import at_top_level, is_eager
from . import progress
from .devices import handed_over, mapped_on_cpu, on_any_mesh
from .stages import can_stage, stage

Output = TypeVar("Output")
Bar = tuple[str, int | None]  # the title of a progress bar, and its length if that is known

_PACKAGE = Path(__file__).parents[1]


def call(
    compute: Callable[[np.dtype], Output],
    inputs: PyTree,
    data: Sequence[Array],
    review: Callable[[Output, np.dtype], str | None] = lambda *_: None,
    check: Callable[[], None] = lambda: None,
) -> Output:
    """`compute(dtype)`, in the precision that `data` call for.

    If `inputs` are concrete, `check` comes before it, and `review` after. Either may raise, and
    what `review` returns is issued as a warning.
    """
    eager = is_eager(inputs)
    dtype = working_dtype(*data, eager=eager)
    if not eager:
        return compute(dtype)
    check()
    result = run_in(dtype, lambda: compute(dtype))
    if complaint := review(result, dtype):
        warn(complaint, ConvergenceWarning)
    return result


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the line that called into this package."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def execute(compute: Callable[..., Output], *args: PyTree, bar: Bar | None = None) -> Output:
    """`compute(*args)`, which is written as code between stages.

    It runs as that if it can. Under a trace or a `bar`, or on other hardware, it is one program.
    """
    if bar is None and can_stage(args):
        return compute(*jax.tree.map(handed_over, args))
    return _in_one_program(compute, bar, *args)


@stage
def _in_one_program(compute: Callable[..., Output], bar: Bar | None, *args: PyTree) -> Output:
    run = lambda: on_any_mesh(compute, *args)
    return run() if bar is None else progress.shown(run, *bar)


def per_problem(compute: Callable[..., Output], *args: PyTree, chunk: int | None = 1) -> Output:
    """`compute(*args)`, with no derivatives.

    On one CPU `vmap` loops over it, a `chunk` of problems at a time. None takes them all at once.
    """
    if at_top_level():
        return compute(*args)
    arrays, rest = eqx.partition(args, eqx.is_array)
    # If the caller's jit closes over the data, XLA would spend seconds folding them.
    args = eqx.combine(jax.lax.optimization_barrier(jax.lax.stop_gradient(arrays)), rest)
    return compute(*args) if chunk is None else mapped_on_cpu(compute, *args, chunk=chunk)
