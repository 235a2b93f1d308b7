"""The backtracking line search that every descent method uses."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array

from ..core.precision import Scalar
from ..runtime.control import Flag, do_while

Found = TypeVar("Found")

ARMIJO = 1e-4  # the customary share of the predicted decrease that a step must achieve
_LONGEST_RETRY = 0.5


def backtrack(
    trial: Callable[[Scalar], tuple[Found, Scalar, ArrayLike]],
    dtype: DTypeLike,
    allowance: ArrayLike,
    *,
    sufficient: float = ARMIJO,
    shortest_retry: float = 0.1,
    most_trials: int = 40,
) -> tuple[Found, Scalar]:
    """The first trial that lowers the objective enough, and its length; 0 if all fail.

    `trial(length)` returns what it found, the rise in the objective, and the decrease that the
    gradient predicts. The rise may be `allowance` above what is `sufficient`. A retry goes to the
    minimum of the parabola through those figures. After the last failure, the trial is at length 0.
    """

    def attempt(
        carry: tuple[Scalar, Array],
    ) -> tuple[tuple[Scalar, Array], tuple[Found, Scalar], Flag]:
        length, number = carry
        found, rise, gain = trial(length)
        failed = ~(rise <= allowance - sufficient * gain) & (length > 0)
        share = gain / (2 * (rise + gain))
        share = jnp.where(
            share > shortest_retry, jnp.minimum(share, _LONGEST_RETRY), shortest_retry
        )
        return (
            (jnp.where(number < most_trials, share * length, 0), number + 1),
            (found, length),
            failed,
        )

    return do_while(attempt, (np.ones((), dtype), np.int32(1)))  # type: ignore[arg-type]
