"""A progress bar driven from inside jitted loops."""

import itertools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import io_callback
from jaxtyping import Array

Output = TypeVar("Output")

_HANDLE = jax.ShapeDtypeStruct((), "int32")
_handles = itertools.count()
# A program passes a handle to its bar around, so that it can run many times at once.
_open: dict[int, Any] = {}
_traced: ContextVar[Array | None] = ContextVar("bar", default=None)


def shown(compute: Callable[[], Output], title: str, total: int | None) -> Output:
    """`compute()`, under one bar that counts the steps of all the loops in it."""
    if _traced.get() is not None:
        return compute()

    def create() -> np.ndarray:
        from tqdm.auto import tqdm

        handle = next(_handles)
        _open[handle] = tqdm(desc=title, total=total, unit="step")
        return np.array(handle, "int32")

    def finish(handle: Array, _: Array) -> None:
        if (bar := _open.pop(int(handle), None)) is not None:
            bar.total = bar.n
            bar.close()

    handle = io_callback(create, _HANDLE)
    token = _traced.set(handle)
    try:
        output = compute()
    finally:
        _traced.reset(token)
    # Depending on the output keeps the bar open until that is ready.
    jax.debug.callback(finish, handle, jax.tree.leaves(output)[0])
    return output


def update(counts: Array, optimality: Array) -> None:
    """Report a step to the bar that the caller runs under, if any."""

    def show(handle: Array, counts: Array, optimality: Array) -> None:
        if (bar := _open.get(int(handle))) is not None:
            bar.set_postfix_str(f"optimality {float(optimality):.1e}", refresh=False)
            bar.update(int(counts))

    if (handle := _traced.get()) is not None:
        jax.debug.callback(show, handle, counts, optimality)
