"""Small problems that stand in for a tall one."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...problem.design import Dense
from ...problem.standard import Problem
from ..driver import Stopping

ROUGH = Stopping(tol=1e-3)  # enough on a sample, whose own error is larger


def sample_size(problem: Problem) -> int | None:
    """How many rows to work on at a time, or None if the problem is too short to gain by it."""
    m, n = problem.design.shape
    size = max(1500, 100 * n)
    suitable = isinstance(problem.design, Dense) and not problem.restrictions
    return size if suitable and m >= 8 * size else None


def pick(chosen: Bool[Array, " m"], size: int) -> tuple[Array, Bool[Array, " size"]]:
    """The first `size` chosen rows, and which of the entries are real rather than padding."""
    total = jnp.cumsum(chosen, dtype="int32")
    wanted = jnp.arange(1, size + 1, dtype="int32")
    return jnp.minimum(jnp.searchsorted(total, wanted), len(chosen) - 1), wanted <= total[-1]


def subsample(problem: Problem, size: int) -> Problem:
    """An importance sample. It keeps rare dummy levels, leverage points and far outliers."""
    assert isinstance(problem.design, Dense)
    far = abs(problem.y) / (problem.mean(abs(problem.y)) + 1e-30)
    importance = (
        problem.weight * (2 + problem.design.row_norms() ** 2 / problem.design.shape[1] + far) / 4
    )
    chance = jnp.minimum(0.97 * size * importance, 1)
    # Multiples of the golden ratio are spread evenly over any run or stride of rows.
    spin = jnp.arange(len(chance), dtype="uint32") * np.uint32(2654435769)
    rows, real = pick(spin.astype(chance.dtype) / 2.0**32 < chance, size)
    weight = jnp.where(real, problem.weight[rows] / chance[rows], 0)
    return problem.replace(
        design=problem.design.take(rows), y=problem.y[rows], weight=weight / jnp.sum(weight),
        count=jnp.asarray(size, weight.dtype), marginal=False,
    )  # fmt: skip
