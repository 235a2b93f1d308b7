"""`switch` and `scan`, which like the rest of `control` are Python's between stages."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Int

from .control import when
from .tracing import at_top_level

Carry = TypeVar("Carry")
Output = TypeVar("Output")


def switch(
    index: Int[Array, ""], branches: Sequence[Callable[[Carry], Carry]], carry: Carry
) -> Carry:
    """`branches[index](carry)`."""
    if at_top_level():
        return branches[int(index)](carry)
    for k, branch in enumerate(branches):
        carry = when(index == k, lambda branch=branch, carry=carry: branch(carry), carry)  # type: ignore[misc]
    return carry


def scan(
    step: Callable[[Carry, Array], tuple[Carry, Output]], carry: Carry, items: Array
) -> Output:
    """The outputs of `step` for each of the items in turn, stacked."""
    if not at_top_level():
        return jax.lax.scan(step, carry, items)[1]
    outputs = []
    for item in np.asarray(items):
        carry, output = step(carry, np.asarray(item))  # type: ignore[arg-type]
        outputs.append(output)
    return jax.tree.map(lambda *leaves: jax.device_put(np.stack(leaves)), *outputs)
