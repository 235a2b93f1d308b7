"""Small problems that stand in for a tall one."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.precision import TINY
from ..linalg.design import Dense
from ..penalties.varying import VaryingFamily
from ..problem.problem import Problem
from ..runtime.stages import stage
from .driver import Options

ROUGH = Options(tol=1e-3)  # enough on a sample, whose own error is larger

_FEWEST_ROWS, _ROWS_PER_COLUMN = 1500, 100
_WORTH_IT = 8  # a problem is tall if it has this many samples' worth of rows
_FILL = 0.97  # the share of its room that a sample is expected to take, so that it seldom overflows
_GOLDEN = np.uint32(2654435769)  # 2³²/φ, whose multiples spread evenly over any run or stride


def sample_size(problem: Problem) -> int | None:
    """How many rows to work on at a time, or None if the problem is too short to gain by it."""
    m, n = problem.design.shape
    size = max(_FEWEST_ROWS, _ROWS_PER_COLUMN * n)
    suitable = isinstance(problem.design, Dense) and not problem.restrictions
    return size if suitable and m >= _WORTH_IT * size else None


def pick(chosen: Bool[Array, " m"], size: int) -> tuple[Array, Bool[Array, " size"]]:
    """The first `size` chosen rows, and which of the entries are real rather than padding."""
    total = jnp.cumsum(chosen, dtype="int32")
    wanted = jnp.arange(1, size + 1, dtype="int32")
    return jnp.minimum(jnp.searchsorted(total, wanted), len(chosen) - 1), wanted <= total[-1]


def spread_rows(weights: Float[Array, " m"], size: int) -> Array:
    """`size` rows, in proportion to their weights and in step with no cycle."""
    below = jnp.cumsum(weights)
    places = (jnp.arange(size, dtype=below.dtype) + _spin(size, below.dtype)) / size
    return jnp.minimum(jnp.searchsorted(below, places * below[-1], "right"), len(weights) - 1)


def _spin(size: int, dtype: np.dtype) -> Array:
    return (jnp.arange(size, dtype="uint32") * _GOLDEN).astype(dtype) / 2.0**32


def sample_rows(problem: Problem, size: int) -> tuple[Array, Array]:
    """An importance sample, and its weights: half uniform, a quarter each by leverage and residual.

    So it keeps rare dummy levels, leverage points and far outliers.
    """
    design = problem.design
    assert isinstance(design, Dense)
    far = abs(problem.y) / (problem.mean(abs(problem.y)) + TINY)
    norms = design.squared_row_norms()
    importance = problem.weight * (2 + norms / (problem.mean(norms) + TINY) + far) / 4
    chance = jnp.minimum(_FILL * size * importance, 1)
    rows, real = pick(_spin(len(chance), chance.dtype) < chance, size)
    weight = jnp.where(real, problem.weight[rows] / chance[rows], 0)
    return rows, weight / jnp.sum(weight)


@stage
def subsample(problem: Problem, size: int) -> Problem:
    assert isinstance(problem.design, Dense)
    rows, weight = sample_rows(problem, size)
    count = jnp.asarray(size, weight.dtype)
    if isinstance(family := problem.family, VaryingFamily):
        take = lambda array, axis=0: jnp.take(array, rows, axis)
        family = family.relinked(family.on(take).links, weight)
    return problem.with_data(problem.design.take(rows), problem.y[rows], weight)._replace(
        family=family,
        total_weight=count,
        rows=count,
        extent=problem.extent.at[0].set(size),
        fitted_share=None,
    )
