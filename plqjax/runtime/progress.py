"""Progress bars, for loops on the host and inside jitted programs."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..core.unstable import called_on_host

if TYPE_CHECKING:
    from tqdm import tqdm

Output = TypeVar("Output")
Tick = Callable[[Array | int, Array], None]

_HANDLE = jax.ShapeDtypeStruct((), "int32")
_handles = itertools.count()
# A program passes a handle to its bar around, so that it can run many times at once.
_open: dict[int, "tqdm"] = {}
_traced: ContextVar[Tick | None] = ContextVar("tick", default=None)


@contextlib.contextmanager
def host_bar(title: str, total: int, unit: str, wanted: bool) -> Iterator[Callable[[int], object]]:
    """A function that advances a bar by a count, for a loop on the host."""
    if not wanted:
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=title, total=total, unit=unit) as shown:
        yield shown.update
        shown.total = shown.n


def under_bar(
    compute: Callable[[Tick], Output], title: str, total: int | None, unit: str
) -> Output:
    """`compute(tick)` under a bar, which `tick(count, optimality)` advances."""

    def create() -> np.ndarray:
        from tqdm.auto import tqdm

        handle = next(_handles)
        _open[handle] = tqdm(desc=title, total=total, unit=unit)
        return np.array(handle, "int32")

    def advance(handle: Array, count: Array, optimality: Array) -> None:
        if (bar := _open.get(int(handle))) is not None:
            bar.set_postfix_str(f"optimality {float(optimality):.1e}", refresh=False)
            bar.update(int(count))

    def finish(handle: Array, *_: Array) -> None:
        if (bar := _open.pop(int(handle), None)) is not None:
            bar.total = bar.n
            bar.close()

    handle = called_on_host(create, _HANDLE)
    output = compute(functools.partial(jax.debug.callback, advance, handle))
    # Depending on the output keeps the bar open until that is ready. Any one part may be a given.
    first, *others = jax.tree.leaves(output)
    jax.debug.callback(finish, handle, first, *(x for x in others if not np.ndim(x)))
    return output


def shown(compute: Callable[[], Output], title: str, total: int | None) -> Output:
    """`compute()`, under one bar that counts the steps of all the loops in it.

    No jit may lie between this and those loops: its cache would keep this call's bar.
    """
    if is_open():
        return compute()

    def within(tick: Tick) -> Output:
        token = _traced.set(tick)
        try:
            return compute()
        finally:
            _traced.reset(token)

    return under_bar(within, title, total, "step")


def is_open() -> bool:
    return _traced.get() is not None


def update(count: Array, optimality: Array) -> None:
    """Report steps to the bar that `shown` has opened, if any."""
    if (tick := _traced.get()) is not None:
        tick(count, optimality)


def mapped(
    solve: Callable[[PyTree], Output], items: PyTree, title: str, batch_size: int | None = None
) -> Output:
    """`jax.lax.map`, under a bar that counts the fits. The first output of `solve` is a result."""

    def each(tick: Tick, item: PyTree) -> Output:
        output: PyTree = solve(item)
        tick(1, (output[0] if isinstance(output, tuple) else output).optimality)
        return output

    run = lambda tick: jax.lax.map(functools.partial(each, tick), items, batch_size=batch_size)
    return under_bar(run, title, len(jax.tree.leaves(items)[0]), "fit")
