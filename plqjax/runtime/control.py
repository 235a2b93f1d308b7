"""Control flow that is Python's between stages, and XLA's under a trace.

Between stages, a branch that is not taken is never compiled. Under a trace every branch is a loop:
a batched `cond` runs both of its sides, while a loop that no problem of the batch enters is free.
"""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..core.tracing import at_top_level
from ..core.unstable import unhoisted

Tree = TypeVar("Tree")
Carry = TypeVar("Carry")
Flag = Bool[Array, ""]


class Going(Protocol):
    @property
    def going(self) -> Flag: ...


Looped = TypeVar("Looped", bound=Going)


def select(condition: Flag, if_true: Tree, if_false: Tree) -> Tree:
    condition = jax.lax.optimization_barrier(condition)  # see `together`
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def when(condition: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if `condition` holds, and else `otherwise`."""
    if at_top_level():
        return compute() if condition else otherwise
    inputs, function = eqx.partition(eqx.filter_closure_convert(compute), eqx.is_array)

    def once(carry: tuple[Flag, Tree]) -> tuple[Flag, Tree]:
        # Unless its inputs seem to depend on the carry, XLA moves the work out of the loop.
        tied = jax.lax.optimization_barrier((carry[0], inputs))[1]
        return jnp.array(False), eqx.combine(tied, function)()

    return unhoisted(jax.lax.while_loop(lambda carry: carry[0], once, (condition, otherwise))[1])


def repeat(step: Callable[[Looped], Looped], state: Looped) -> Looped:
    """Apply `step` for as long as the state is `going`."""
    if not at_top_level():
        return jax.lax.while_loop(lambda state: state.going, step, state)
    while state.going:
        state = step(state)
    return state


def do_while(step: Callable[[Carry], tuple[Carry, Tree, Flag]], carry: Carry) -> Tree:
    """The last result of `step`, which returns the next carry, a result and whether to go on."""
    if at_top_level():
        while True:
            carry, result, going = step(carry)
            if not going:
                return result
    traced = jax.jit(step)  # once, for the shape of its result and for the loop
    blank = jax.tree.map(jnp.zeros_like, traced.eval_shape(carry)[1])
    start = (carry, blank, jnp.array(True))
    last = jax.lax.while_loop(lambda last: last[2], lambda last: traced(last[0]), start)
    return unhoisted(last[1])


def switch(
    index: Int[Array, ""], branches: Sequence[Callable[[Carry], Carry]], carry: Carry
) -> Carry:
    """`branches[index](carry)`."""
    if at_top_level():
        return branches[int(index)](carry)
    for k, branch in enumerate(branches):
        carry = when(index == k, lambda branch=branch, carry=carry: branch(carry), carry)  # type: ignore[misc]
    return carry


def scan(step: Callable[[Carry, Array], tuple[Carry, Tree]], carry: Carry, items: Array) -> Tree:
    """The outputs of `step` for each of the items in turn, stacked."""
    if not at_top_level():
        return jax.lax.scan(step, carry, items)[1]
    outputs = []
    for item in np.asarray(items):
        carry, output = step(carry, np.asarray(item))  # type: ignore[arg-type]
        outputs.append(output)
    return jax.tree.map(lambda *leaves: jax.device_put(np.stack(leaves)), *outputs)


def together(*arrays: Array) -> list[Array]:
    """Small arrays of one shape and dtype, computed by one kernel and stored.

    XLA's CPU compiler would otherwise make a kernel for each exponential or quotient among them,
    and copy the rest of their formulas into every kernel that reads them.
    """
    return list(jax.lax.optimization_barrier(jnp.stack(arrays)))
