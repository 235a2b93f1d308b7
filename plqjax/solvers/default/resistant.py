"""A start that outliers cannot capture, for penalties that may not be convex.

Descents from least squares can end in the valley that rows of high leverage dig.
"""

import math

import jax
import jax.numpy as jnp

from ...linalg.design import Dense, as_dense
from ...penalties import ops
from ...problem.problem import Problem
from ..s_estimate import s_estimate
from ..starts import Point

_FAR = 100  # the residual at which tails are compared
_MOST_ENTRIES = 2 * 10**7  # of a sparse or operator design, to be made dense


def can_resist(problem: Problem) -> bool:
    m, n = shape = problem.design.shape
    affordable = isinstance(problem.design, Dense) or math.prod(shape) <= _MOST_ENTRIES
    return problem.orthonormal and m > n and affordable


def resistant_start(problem: Problem) -> Point:
    """An S-estimate, with the heaviest-tailed of the family's usual shapes."""
    family, shapes = problem.family, problem.family.starts()
    far = jnp.array([-_FAR, _FAR], problem.dtype)
    tails = jax.vmap(lambda theta: ops.value(family.penalty(theta), far).sum())(shapes)
    dense = problem.with_data(as_dense(problem.design, problem.dtype), problem.y, problem.weight)
    beta = s_estimate(dense._replace(total_weight=problem.rows), family.floor, False).beta
    return Point(jnp.where(problem.rows > problem.extent[1], beta, 0), shapes[jnp.argmin(tails)])
