"""What a smooth is to be, and what of that is left to choose."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ..core.precision import Scalar
from ..penalties import Penalty, ops
from .knots import ORDERS, Knots, Order


class SmoothModel(NamedTuple):
    loss: Penalty
    roughness: Penalty  # a t that leaves out ν too, if its kind is to be chosen
    order: Order  # the least one, if that is to be chosen
    to_choose: tuple[str, ...]  # of "order" and "kind"
    robust: bool  # whether the loss is the default, which sets outliers aside
    envelope: bool  # whether it is a quantile other than the median

    @property
    def orders(self) -> tuple[Any, ...]:
        """Those that it may come to have."""
        return ORDERS if "order" in self.to_choose else (self.order,)

    @property
    def is_given(self) -> bool:
        return not (self.to_choose or ops.missing(self.loss) or ops.missing(self.roughness))

    @property
    def is_whittaker(self) -> bool:
        """Whether it is one linear solve."""
        return self.is_given and ops.is_quadratic(self.loss) and ops.is_quadratic(self.roughness)

    @property
    def is_brownian(self) -> bool:
        """Whether a difference is divided by the root of its span, as a Brownian motion's would be.

        At a kink it is not, so that L1 is the total variation of a derivative however x is spaced.
        """
        return ops.is_smooth(self.roughness)

    def roughness_unit(self, knots: Knots) -> Scalar:
        """A difference in the knots' own unit of x, over that in the user's."""
        order = jnp.asarray(self.order, knots.spacing.dtype)
        return knots.spacing ** (order - 1 + self.is_brownian / 2)
