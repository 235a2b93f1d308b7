"""Telling which edge of its family an estimated shape has run to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from ..core.precision import Scalar
from ..core.status import Limit
from ..runtime.control import Flag
from .domains import CLOSED_REACH

_NO_ROWS = 0.05  # a region of the density that expects fewer residuals than this is empty
_AT_THE_END = 2.5  # a solver may stop this factor short of the end of a domain


class Evidence(NamedTuple):
    """What a family needs to know of a fit to name the limit that its shape is at."""

    free: frozenset[str]
    lowest: Scalar  # the extreme residuals, over the scale
    highest: Scalar
    rows: Scalar
    nearest: Scalar  # how near estimates may come to an end of their domain


def first_limit(*cases: tuple[ArrayLike, Limit]) -> Int[Array, ""]:
    limit = jnp.int32(Limit.NONE)
    for holds, name in reversed(cases):
        limit = jnp.where(holds, jnp.int32(name), limit)
    return limit


def is_vacant(probability: Array, evidence: Evidence) -> Flag:
    """Whether a region of the density expects no residual, or is as small as estimates get."""
    least = _AT_THE_END * evidence.nearest**CLOSED_REACH
    return (probability * evidence.rows < _NO_ROWS) | (probability < least)
