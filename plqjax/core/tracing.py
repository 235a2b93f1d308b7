"""Whether JAX is running code or tracing it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .unstable import any_tracer, trace_state

with jax.ensure_compile_time_eval():
    _TOP_LEVEL = trace_state()


def at_top_level() -> bool:
    """Whether this call is known to be outside every jit, vmap and grad."""
    return _TOP_LEVEL is not None and trace_state() == _TOP_LEVEL


def is_traced(tree: PyTree) -> bool:
    return any_tracer(jax.tree.leaves(tree))


def is_eager(tree: PyTree) -> bool:
    """Whether computing on `tree` gives concrete values; under jit even constants do not."""
    return not is_traced((tree, None if at_top_level() else jax.device_put(np.int32(0))))


def namespace(tree: PyTree) -> Any:
    """`jax.numpy` if `tree` is traced; else NumPy, which has no compiler to wait for."""
    return jnp if is_traced(tree) else np
