"""Solving a `Lasso` at several strengths in turn, each from the solution before.

A program is for one size of working set and one method. It goes on from strength to strength for
as long as those suit, so a path takes only a few calls, and compiles only what it uses.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.precision import ByRow, Scalar
from ..core.status import RUNNING
from ..problem.task import Vector
from ..runtime.control import Flag, repeat, select, switch, when
from ..runtime.stages import stage
from ..solvers.driver import Options
from .conditions import Pair
from .objective import Lasso
from .working_columns import Search, begin, one_round, scaled_design, working_set_sizes

SEGMENT = 32  # strengths at a time, however many there are, so that all paths share their programs


class Found(NamedTuple):
    """What is kept of a search."""

    x: Vector
    u: ByRow
    r: ByRow
    optimality: Scalar
    status: Int[Array, ""]
    steps: Int[Array, ""]

    @classmethod
    def of(cls, search: Search) -> "Found":
        return cls(*search.pair[:3], search.optimality, search.status, search.steps)


class Segment(NamedTuple):
    search: Search  # the last
    found: Found  # with a leading axis
    strengths: Float[Array, " SEGMENT+1"]
    status: Int[Array, ""]  # of the data
    number: Int[Array, ""]  # of the strengths that are done
    program: Int[Array, ""]  # that the search needs next
    going: Flag


def start_at(lasso: Lasso, x: Vector) -> Pair:
    """`x`, with the slopes of its residuals."""
    return Pair.of(lasso, x, lasso.slope(lasso.y - lasso.design.mv(x)))


def solve_lasso(
    lasso: Lasso, strengths: Array, start: Pair, status: Array, smooth: bool, options: Options
) -> Segment:
    """At one multiple of the regularizer, or at up to `SEGMENT`, which end at the first NaN.

    No step is taken unless `status` is RUNNING.
    """
    # A kinked loss never takes gradient steps, so under a trace it need not compile them.
    programs = [
        functools.partial(_stretch, lasso, size, barrier, options)
        if barrier or smooth
        else lambda segment: segment
        for size in working_set_sizes(scaled_design(lasso))
        for barrier in (False, True)
    ]
    first = _set_out(lasso, strengths, start, status, options)
    return repeat(lambda segment: switch(segment.program, programs, segment), first)


@stage
def _set_out(
    lasso: Lasso, strengths: Array, start: Pair, status: Array, options: Options
) -> Segment:
    strengths = jnp.append(
        strengths, jnp.full(SEGMENT + 1 - strengths.size, np.nan, strengths.dtype)
    )
    search = begin(lasso.times(strengths[0]), start, status, False, options)
    found = jax.tree.map(lambda x: jnp.zeros((SEGMENT, *x.shape), x.dtype), Found.of(search))
    zero = jnp.int32(0)
    segment = Segment(search, found, strengths, status, zero, zero, jnp.array(True))
    return _noted(lasso, segment, False, options)


def _noted(lasso: Lasso, segment: Segment, barrier: bool, options: Options) -> Segment:
    """Record the search, and if it is over, begin the next."""
    search, over = segment.search, segment.search.status != RUNNING
    found = jax.tree.map(
        lambda all_, x: all_.at[segment.number].set(x), segment.found, Found.of(search)
    )
    number = segment.number + over.astype("int32")
    strength = segment.strengths[number]
    going = ~jnp.isnan(strength)
    # A path only gets harder, so the interior point method keeps what it has taken over.
    following = begin(lasso.times(strength), search.pair, segment.status, barrier, options)
    search = select(over & going, following, search)
    program = 2 * search.bucket + search.barrier.astype("int32")
    return Segment(search, found, segment.strengths, segment.status, number, program, going)


@stage
def _stretch(lasso: Lasso, size: int, barrier: bool, options: Options, segment: Segment) -> Segment:
    """Go on for as long as this program is the one that is needed."""

    def step(last: Segment) -> Segment:
        at = lasso.times(last.strengths[last.number])
        advance = lambda: one_round(at, last.search, size, barrier, options)
        search = when(last.search.status == RUNNING, advance, last.search)
        return _noted(lasso, last._replace(search=search), barrier, options)

    return jax.lax.while_loop(
        lambda last: last.going & (last.program == segment.program), step, segment
    )
