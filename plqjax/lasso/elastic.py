"""The losses and regularizers that a few numbers describe, which working sets can take."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..core.precision import Scalar
from ..penalties import ops
from ..penalties.base import Penalty
from ..penalties.families import L1, ElasticNet, Quadratic, Quantile
from ..penalties.huber import Huber, QuantileHuber


def has_interval_dual(loss: Penalty) -> bool:
    """Whether ρ(r) is the supremum of u·r − M·u²/2 over an interval around 0."""
    return type(loss) in (Quadratic, Huber, QuantileHuber, L1, Quantile)


def interval_dual(loss: Penalty) -> tuple[Scalar, Scalar, Scalar]:
    """The ends of that interval, and M."""
    form = ops.conjugate(loss)
    low, high = form.c if len(form.c) else jnp.full(2, np.inf, form.M.dtype)
    return -low, high, form.M[0, 0]


def is_elastic_net(regularizer: Penalty | None) -> bool:
    """Whether it is l1·|x| + l2·x²/2. A gain or a shift that was ever given is an array."""
    return regularizer is not None and all(
        type(penalty) in (L1, Quadratic, ElasticNet) and isinstance(gain, float)
        for _, gain, _, penalty in ops.summands(regularizer)
    )


def elastic_net_strengths(
    regularizer: Penalty, n: int, dtype: DTypeLike
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Its l1 and l2."""
    l1 = l2 = jnp.zeros(n, dtype)
    for strength, _, _, penalty in ops.summands(regularizer):
        if not ops.is_smooth(penalty):
            l1 += strength * getattr(penalty, "alpha", 1.0) / penalty.scale
        if not isinstance(penalty, L1):
            l2 += strength / penalty.scale**2
    return l1, l2
