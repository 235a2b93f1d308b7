"""Small problems that stand in for a tall one."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..core.precision import TINY
from ..core.stages import stage
from ..linalg.design import Dense
from ..model.problem import Problem
from ..solvers.driver import Options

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


@stage
def subsample(problem: Problem) -> Problem:
    """An importance sample: half of it uniform, and a quarter each by leverage and by residual.

    So it keeps rare dummy levels, leverage points and far outliers.
    """
    design, size = problem.design, sample_size(problem)
    assert isinstance(design, Dense) and size is not None
    far = abs(problem.y) / (problem.mean(abs(problem.y)) + TINY)
    importance = problem.weight * (2 + design.row_norms() ** 2 / design.shape[1] + far) / 4
    chance = jnp.minimum(_FILL * size * importance, 1)
    spin = jnp.arange(len(chance), dtype="uint32") * _GOLDEN
    rows, real = pick(spin.astype(chance.dtype) / 2.0**32 < chance, size)
    weight = jnp.where(real, problem.weight[rows] / chance[rows], 0)
    count = jnp.asarray(size, weight.dtype)
    return problem.with_data(design.take(rows), problem.y[rows], weight / jnp.sum(weight))._replace(
        total_weight=count, rows=count, extent=problem.extent.at[0].set(size), fitted_share=None
    )
