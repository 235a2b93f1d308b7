"""A `Lasso`, solved on a few columns at a time until the conditions hold on all of them.

A working set has the coefficients that are not 0, and the columns that are nearest to entering.
Its size is one of a few, each with its own program, and the last is the whole matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..core.precision import TINY, Scalar
from ..core.status import RUNNING, Status
from ..linalg.design import Design
from ..linalg.scaled import Scaled
from ..problem.task import Vector
from ..runtime.control import Flag, select
from ..solvers.driver import Options, stopped
from .barrier import by_barrier
from .conditions import Pair, violation
from .gradient import by_gradients
from .objective import Lasso

# A lasso needs at most one column for each row, so the largest set leaves room beyond that.
_COLUMNS_PER_ROW, _GROWTH, _SMALLEST, _MULTIPLE = 2, 3, 32, 8
_MOST_ENTRIES = 2**25  # of the dense columns that are taken from a sparse matrix
# A set is outgrown when this share of it is in use. At a kink the slopes jump from one round to the
# next, so they tell less well which columns will enter.
_FULL, _FULL_AT_KINK = 0.75, 0.4
_PATIENCE = 8  # rounds after which it grows anyway, which rules out cycling


class Search(NamedTuple):
    """The solve at one strength."""

    pair: Pair
    optimality: Scalar
    status: Int[Array, ""]
    steps: Int[Array, ""]
    rounds: Int[Array, ""]  # with sets of this size
    bucket: Int[Array, ""]  # the place of that size among the sizes
    barrier: Flag  # whether the next round is by the interior point method, or by gradients


def working_set_sizes(design: Scaled) -> list[int]:
    """Those of the working sets."""
    m, n = design.shape
    size = _COLUMNS_PER_ROW * m if 2 * _COLUMNS_PER_ROW * m <= n else n / _GROWTH
    if isinstance(design.matrix, Design):
        size = min(size, _MOST_ENTRIES / m)
    found = [n]
    while size >= _SMALLEST:
        found.insert(0, _MULTIPLE * round(size / _MULTIPLE))
        size /= _GROWTH
    return found


def scaled_design(lasso: Lasso) -> Scaled:
    assert isinstance(lasso.design, Scaled)
    return lasso.design


def _in_use(lasso: Lasso, x: Vector) -> Bool[Array, " n"]:
    return (x != 0) | ((lasso.l1 == 0) & (scaled_design(lasso).right > 0))


def _bucket(lasso: Lasso, x: Vector) -> Int[Array, ""]:
    """The smallest that has room."""
    partial = np.array(working_set_sizes(scaled_design(lasso))[:-1], x.dtype)
    share = np.where(partial >= len(lasso.y), _FULL, _FULL_AT_KINK).astype(x.dtype)
    room = partial * jnp.where(lasso.M > 0, _FULL, share)
    return jnp.sum(jnp.sum(_in_use(lasso, x), dtype=x.dtype) > room, dtype="int32")


def begin(lasso: Lasso, start: Pair, status: Array, barrier: bool, options: Options) -> Search:
    """A search that is over already if `start` is optimal, or if `status` is not RUNNING."""
    optimality, zero = violation(lasso, start), jnp.int32(0)
    solved = (optimality <= options.attainable_tolerance(optimality.dtype)) & (status == RUNNING)
    status = stopped(solved, status, Status.CONVERGED)
    bucket = _bucket(lasso, start.x)
    return Search(start, optimality, status, zero, zero, bucket, (lasso.M == 0) | barrier)


def one_round(lasso: Lasso, search: Search, size: int, barrier: bool, options: Options) -> Search:
    """Choose a working set, solve on it, and test the answer on all the columns."""
    (x, u, r, correlation), tol = search.pair, options.attainable_tolerance(lasso.y.dtype)
    index, part = _working_set(lasso, search.pair, size)
    method, inner = (
        by_barrier if barrier else by_gradients,
        Options(tol=tol, max_steps=options.max_steps),
    )
    (found, _), run = method(part, Pair(x[index], u, r, correlation[index]), inner)

    x = jnp.zeros_like(x).at[index].set(found.x)
    pair = Pair(x, found.u, found.r, lasso.design.rmv(found.u))
    optimality, failed = violation(lasso, pair), run.status != Status.CONVERGED
    status, whole, rounds = search.status, size == len(x), search.rounds + 1
    if barrier:
        # There is no other method, so a failure is final unless columns are left to enter.
        left = (_in_use(lasso, x) | (abs(pair.correlation) > lasso.l1)).at[index].set(False)
        spent = whole | (failed & ~left.any()) | (run.status == Status.MAX_STEPS)
        status = jnp.where(spent, stopped(~failed, run.status), status)
    least = search.bucket + (rounds >= _PATIENCE).astype("int32")
    bucket = jnp.clip(_bucket(lasso, x), least, len(working_set_sizes(scaled_design(lasso))) - 1)
    grown = bucket > search.bucket
    return Search(
        pair=select(optimality < np.inf, pair, search.pair),
        optimality=optimality,
        status=stopped(optimality <= tol, status, Status.CONVERGED),
        steps=search.steps + run.steps,
        rounds=jnp.where(grown, 0, rounds),
        bucket=bucket,
        # Gradients that have failed on a set that is large enough would fail again.
        barrier=(lasso.M == 0) | (~grown & (failed | whole | barrier)),
    )


def _working_set(lasso: Lasso, pair: Pair, size: int) -> tuple[Int[Array, " size"], Lasso]:
    design = scaled_design(lasso)
    design = Scaled(design.matrix, design.left, jnp.where(lasso.l1 < np.inf, design.right, 0))
    # A column of zeros stays at 0 under any l1, so one of a harmless size stands in.
    l1 = jnp.where(design.right > 0, lasso.l1, jnp.linalg.norm(lasso.slope(lasso.root)))
    index = jnp.arange(size)
    if size < len(l1):
        excess = (abs(pair.correlation) - lasso.l1) / (jnp.max(abs(pair.correlation)) + TINY)
        score = jnp.where(
            _in_use(lasso, pair.x), np.inf, jnp.where(design.right > 0, excess, -np.inf)
        )
        index = jax.lax.top_k(score.astype("float32"), size)[1]  # on CPU, only float32 is quick
        design = design.take_columns(index)
    return index, lasso._replace(design=design.formed(), l1=l1[index], l2=lasso.l2[index])
