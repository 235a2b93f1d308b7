"""A progress bar driven from inside a jitted loop."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jaxtyping import Array

_HANDLE = jax.ShapeDtypeStruct((), "int32")
_handles = itertools.count()
_open: dict[int, Any] = {}


class Bar:
    """The loop carries a handle to the bar, so one compiled solver can run many at once."""

    def __init__(self, title: str, total: int) -> None:
        self.title, self.total = title, total

    def open(self) -> Array:
        def create() -> np.ndarray:
            from tqdm.auto import tqdm

            handle = next(_handles)
            _open[handle] = tqdm(desc=self.title, total=self.total, unit="step")
            return np.array(handle, "int32")

        return io_callback(create, _HANDLE)

    def update(self, handle: Array, steps: Array, optimality: Array) -> Array:
        def show(handle: Array, steps: Array, optimality: Array) -> None:
            if (bar := _open.get(int(handle))) is not None:
                bar.set_postfix_str(f"optimality {float(optimality):.1e}", refresh=False)
                bar.update(max(int(steps) - bar.n, 0))

        jax.debug.callback(show, handle, steps, optimality)
        return handle

    def close(self, handle: Array, steps: Array) -> None:
        def finish(handle: Array, steps: Array) -> None:
            if (bar := _open.pop(int(handle), None)) is not None:
                bar.n = bar.total = int(steps)
                bar.close()

        jax.debug.callback(finish, handle, jnp.maximum(steps, 0))
