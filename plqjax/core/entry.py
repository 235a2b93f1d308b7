"""What every entry point does around its solve: check, choose the precision, and raise or warn."""

import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Array, PyTree

from .precision import run_in, working_dtype
from .status import ConvergenceWarning
from .tracing import is_eager

Output = TypeVar("Output")


def run(
    compute: Callable[[np.dtype], Output],
    inputs: PyTree,
    data: Sequence[Array],
    review: Callable[[Output, np.dtype], str | None],
    check: Callable[[], None] = lambda: None,
    depth: int = 1,
) -> Output:
    """`compute(dtype)`, in the precision that `data` call for.

    If `inputs` are concrete, `check` comes before it, and `review` after. Either may raise, and
    what `review` returns is issued as a warning. The user's call is `depth` frames up.
    """
    eager = is_eager(inputs)
    dtype = working_dtype(*data, eager=eager)
    if not eager:
        return compute(dtype)
    check()
    result = run_in(dtype, lambda: compute(dtype))
    if complaint := review(result, dtype):
        warnings.warn(complaint, ConvergenceWarning, stacklevel=2 + depth)
    return result
