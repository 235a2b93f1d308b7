"""The strengths of a path, which is solved from the strongest to the weakest."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..core.precision import Scalar
from ..penalties import ops
from ..problem.task import Task
from ..runtime import progress
from ..runtime.control import scan
from ..runtime.stages import stage
from ..solvers.driver import Options

Carry = TypeVar("Carry")
Strengths = Float[Array, " fits"]

# The default strengths: how many, and the last as a share of the first. Wide data are interpolated
# by the end of theirs. A ridge zeroes nothing, so it starts where each coefficient moves a typical
# residual by a negligible share, and has further to go.
_FITS = 30
_LAST_IF_WIDE, _LAST_IF_TALL, _LAST_IF_SMOOTH = 1e-2, 1e-3, 1e-6
NEGLIGIBLE = 1e-3


class Sweep(NamedTuple):
    options: Options
    limited: bool  # whether the user gave `max_steps`
    wide: bool  # of the data before any padding
    fits: int = _FITS  # if the strengths are not given

    def falling_from(self, first: Scalar, task: Task) -> Strengths:
        assert task.restrictions.regularizer is not None
        last = _LAST_IF_WIDE if self.wide else _LAST_IF_TALL
        last = _LAST_IF_SMOOTH if ops.is_smooth(task.restrictions.regularizer) else last
        return first * np.geomspace(1, last, self.fits).astype(first.dtype)

    def along(
        self, step: Callable[[Carry, Scalar], tuple[Carry, PyTree]], carry: Carry, at: Strengths
    ) -> PyTree:
        """`scan`, under a bar if one is wanted."""
        if not self.options.progress:
            return scan(step, carry, at)

        def counted(tick: progress.Tick) -> PyTree:
            def each(carry: Carry, strength: Scalar) -> tuple[Carry, PyTree]:
                carry, found = step(carry, strength)
                tick(1, found.optimality)
                return carry, found

            return scan(each, carry, at)

        return progress.under_bar(counted, "fit_path", len(at), "fit")


@stage
def descending(strengths: Strengths) -> tuple[Strengths, Int[Array, " fits"]]:
    """The strengths sorted, with NaN last for any that is not valid, and the place of each."""
    strengths = jnp.where((strengths >= 0) & (strengths < np.inf), strengths, np.nan)
    order = jnp.argsort(-strengths)
    return strengths[order], jnp.argsort(order)


@stage
def reordered(tree: PyTree, places: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[places], tree)


@stage
def times(task: Task, strength: Scalar) -> Task:
    assert task.restrictions.regularizer is not None
    regularizer = task.restrictions.regularizer * strength
    limits = dataclasses.replace(task.restrictions, regularizer=regularizer)
    return task.replace(restrictions=limits).astype(strength.dtype)
