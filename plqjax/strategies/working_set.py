"""A `Lasso`, solved on a few columns at a time until the conditions hold on all of them.

A working set has the coefficients that are not 0, and the columns that are nearest to entering.
Its size is one of a few, each with its own program, and the last is the whole matrix.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..core.control import Flag, repeat, select
from ..core.precision import Scalar, epsilon
from ..core.sequences import switch
from ..core.stages import stage
from ..core.status import RUNNING, Status
from ..linalg.design import Design
from ..linalg.scaled import Scaled
from ..model.lasso import Lasso
from ..model.task import Vector
from ..solvers.driver import Options, stopped
from ..solvers.lasso.barrier import by_barrier
from ..solvers.lasso.conditions import Pair, violation
from ..solvers.lasso.gradient import by_gradients

# A lasso needs at most one column for each row, so the largest set leaves room beyond that.
_COLUMNS_PER_ROW, _GROWTH, _SMALLEST, _MULTIPLE = 1.5, 3, 32, 8
_MOST_ENTRIES = 2**25  # of the dense columns that are taken from a sparse matrix
_FULL = 0.75  # a set is outgrown when this share of it is in use,
_PATIENCE = 8  # or after so many rounds, which rules out cycling
_FINEST_TOLERANCE = 16  # roundings


class Search(NamedTuple):
    pair: Pair
    optimality: Scalar
    status: Int[Array, ""]
    steps: Int[Array, ""]
    rounds: Int[Array, ""]  # with sets of this size
    bucket: Int[Array, ""]  # the place of that size among the sizes
    branch: Int[Array, ""]  # of the next round: each size has one for each method
    going: Flag


def sizes(design: Design) -> list[int]:
    """Those of the working sets."""
    assert isinstance(design, Scaled)
    m, n = design.shape
    size = _COLUMNS_PER_ROW * m if 2 * _COLUMNS_PER_ROW * m <= n else n / _GROWTH
    if isinstance(design.matrix, Design):
        size = min(size, _MOST_ENTRIES / m)
    found = [n]
    while size >= _SMALLEST:
        found.insert(0, _MULTIPLE * round(size / _MULTIPLE))
        size /= _GROWTH
    return found


def start_at(lasso: Lasso, x: Vector) -> Pair:
    """`x`, with the slopes of its residuals."""
    return Pair.of(lasso, x, lasso.slope(lasso.y - lasso.design.mv(x)))


def solve_lasso(
    lasso: Lasso, strength: Scalar, start: Pair, status: Array, smooth: bool, options: Options
) -> Search:
    """The solution at a multiple of the regularizer, unless `status` says that there is none."""
    # A kinked loss never takes a branch of gradients, so under a trace it need not compile one.
    rounds = [
        functools.partial(_round, lasso, strength, size, gradients, options)
        if smooth or not gradients
        else lambda search: search
        for size in sizes(lasso.design)
        for gradients in (True, False)
    ]
    first = _begin(lasso, strength, start, status, options)
    return repeat(lambda search: switch(search.branch, rounds, search), first)


def tolerance(options: Options, dtype: np.dtype) -> float:
    return max(options.tolerance(dtype), _FINEST_TOLERANCE * epsilon(dtype))


def _in_use(lasso: Lasso, x: Vector) -> Array:
    assert isinstance(lasso.design, Scaled)
    return (x != 0) | ((lasso.l1 == 0) & (lasso.design.right > 0))


def _bucket(lasso: Lasso, x: Vector) -> Int[Array, ""]:
    """The smallest that has room."""
    room = (_FULL * np.array(sizes(lasso.design)[:-1])).astype("int32")
    return jnp.sum(jnp.sum(_in_use(lasso, x), dtype="int32") > room, dtype="int32")


@stage
def _begin(lasso: Lasso, strength: Scalar, start: Pair, status: Array, options: Options) -> Search:
    lasso = lasso.times(strength)
    optimality, bucket, zero = violation(lasso, start), _bucket(lasso, start.x), jnp.int32(0)
    solved = optimality <= tolerance(options, optimality.dtype)
    status = stopped(solved & (status == RUNNING), status, Status.CONVERGED)
    branch = 2 * bucket + (lasso.M == 0).astype("int32")
    return Search(start, optimality, status, zero, zero, bucket, branch, status == RUNNING)


@stage
def _round(
    lasso: Lasso,
    strength: Scalar,
    size: int,
    gradients: bool,
    options: Options,
    search: Search,
) -> Search:
    """Choose a working set, solve on it, and test the answer on all the columns."""
    lasso, (x, u, r, correlation) = lasso.times(strength), search.pair
    assert isinstance(lasso.design, Scaled)
    held, whole, tol = lasso.l1 == np.inf, size == len(x), tolerance(options, x.dtype)
    open_ = Scaled(lasso.design.matrix, lasso.root, jnp.where(held, 0, lasso.design.right))
    if whole:
        index, design = jnp.arange(size), open_.formed()
    else:
        excess = (abs(correlation) - lasso.l1) / (jnp.max(abs(correlation)) + epsilon(x.dtype) ** 2)
        # Only float32 has a quick selection on CPU.
        score = jnp.where(_in_use(lasso, x), np.inf, excess).astype("float32")
        index = jax.lax.top_k(score, size)[1]
        design = open_.take_columns(index)
    # A column of zeros stays at 0 under any l1, so one of a harmless size stands in.
    l1 = jnp.where(open_.right > 0, lasso.l1, jnp.linalg.norm(lasso.slope(lasso.root)))
    part = lasso._replace(design=design, l1=l1[index], l2=lasso.l2[index])
    method = by_gradients if gradients else by_barrier
    inner = Options(tol=tol, max_steps=options.max_steps)
    (found, _), run = method(part, Pair(x[index], u, r, correlation[index]), inner)

    x = jnp.zeros_like(x).at[index].set(found.x)
    pair = Pair(x, found.u, found.r, lasso.design.rmv(found.u))
    optimality, failed = violation(lasso, pair), run.status != Status.CONVERGED
    pair = select(optimality < np.inf, pair, search.pair)
    rounds, last = search.rounds + 1, len(sizes(lasso.design)) - 1
    # If the barrier method fails on a set, a larger one helps only if columns are left to enter.
    outside = jnp.where(_in_use(lasso, x), 0, abs(pair.correlation) - lasso.l1).at[index].set(0)
    spent = (not gradients) & (whole | (failed & ~jnp.any(outside > 0)))
    spent |= (not gradients) & (run.status == Status.MAX_STEPS)
    status = jnp.where(spent, stopped(~failed, run.status), search.status)
    status = stopped(optimality <= tol, status, Status.CONVERGED)
    least = search.bucket + (rounds >= _PATIENCE).astype("int32")
    bucket = jnp.clip(_bucket(lasso, x), least, last)
    grown = bucket > search.bucket
    # Gradients that have failed on a set that is large enough would fail again.
    barrier = (lasso.M == 0) | (~grown & (failed | whole | (not gradients)))
    return Search(
        pair, optimality, status, search.steps + run.steps, jnp.where(grown, 0, rounds), bucket,
        2 * bucket + barrier.astype("int32"), status == RUNNING,
    )  # fmt: skip
