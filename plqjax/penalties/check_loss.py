"""Families that are a multiple of the check loss, or tend to one as κ and the scale vanish.

That part of a family is a set of linear programs, check(r)/σ at each level τ.
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ..core.precision import edge
from . import ops
from .base import Penalty
from .named import Centred


class CheckLoss(Centred):
    _peaked: ClassVar[bool | None] = True
    _jump: ClassVar[float] = 1.0  # in the slope at 0, for a family with a kink there


def is_check_loss(penalty: Penalty) -> bool:
    return isinstance(penalty, CheckLoss) and not ops.is_smooth(penalty)


def has_laplace_limit(penalty: Penalty) -> bool:
    """Whether this is a smooth family with enough left out for it to become a check loss."""
    free = {"kappa", "scale"} <= set(ops.missing(penalty))
    return isinstance(penalty, CheckLoss) and ops.is_smooth(penalty) and free


def level(penalty: Penalty) -> Array | float | None:
    """τ, or None if it is left out."""
    return getattr(penalty, "tau", 0.5)


def sigma(penalty: Penalty) -> Array | None:
    """σ, or None if the scale is left out."""
    assert isinstance(penalty, CheckLoss)
    if penalty.scale is None:
        return None
    if is_check_loss(penalty):
        return penalty.scale / penalty._jump
    low, high = penalty.breakpoints()
    return penalty.scale / (high - low)


def member(penalty: Penalty, tau: Array, sigma: Array, thinner: Array | float = 1.0) -> Penalty:
    """The member of the family that is check(r)/σ at level τ, to within tolerance.

    A quadratic piece is as thin as estimates get, or `thinner` times that.
    """
    assert isinstance(penalty, CheckLoss)
    if is_check_loss(penalty):
        return ops.replaced(penalty, tau=tau, scale=sigma * penalty._jump)
    thin = ops.replaced(penalty, tau=tau, kappa=jnp.full_like(sigma, edge(sigma.dtype)) * thinner)
    low, high = thin.breakpoints()
    return ops.replaced(thin, scale=sigma * (high - low))


def log_odds(penalty: Penalty) -> Array:
    """Those of τ, for a smooth member."""
    low, high = penalty.breakpoints()
    return jnp.log(-high / low)


def core_probability(penalty: Penalty) -> Array:
    """Roughly, the probability of a smooth member's quadratic piece."""
    low, high = penalty.breakpoints()
    return jnp.minimum(-low, high) * (jnp.minimum(-low, 1) + jnp.minimum(high, 1))
