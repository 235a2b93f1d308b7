"""What was really fitted.

A solution keeps this as bits in one integer leaf, so that differently posed fits can share a stack
or a scan. Only this module knows the bits.
"""

from typing import Any, NamedTuple

import numpy as np

from ..core.tracing import namespace

# The κ of the Huber loss that `fit_robust` falls back to. Stored results rely on these. A narrow
# quadratic piece keeps near to the median; ties take a wide one, or they would hold the line flat.
TIED_KAPPA, MISFIT_KAPPA = 1.345, 0.8

Bit = Any  # a bool, or an array of them, which may be traced


class Record(NamedTuple):
    """Stored results rely on the order: field k is bit k."""

    regularized: Bit = False
    constrained: Bit = False
    marginal: Bit = False
    one_row: Bit = False  # an outlier sets the scale
    robust: Bit = False  # by `fit_robust`, so the shape has priors
    coded: Bit = False  # one value of y is a code for missing data
    tied: Bit = False  # it fell back, since y has many equal values
    misfit: Bit = False  # it fell back, since its one scale was not that of all rows
    held: Bit = False  # of wide data: the shape is from a scaled lasso's residuals
    uneven: Bit = False  # the search found that the spread varies
    precision: Bit = False  # the weights were inverse variances
    auto: Bit = False  # it was asked to choose the spread, and to follow it if it is uneven
    sampling: Bit = False  # the weights were scaled to sum to their effective number

    @classmethod
    def of(cls, bits: Any) -> "Record":
        bits = namespace(bits).asarray(bits)
        return cls(*(bits & np.int32(1 << k) != 0 for k in range(len(cls._fields))))

    def bits(self) -> Any:
        xp = namespace(self)
        each = (xp.where(flag, np.int32(1 << k), np.int32(0)) for k, flag in enumerate(self))
        return xp.asarray(sum(each), "int32")

    @property
    def fell_back(self) -> Bit:
        return self.tied | self.misfit

    @property
    def follows_spread(self) -> Bit:
        """Whether the rows were weighed by a spread that was chosen."""
        return self.auto & self.uneven & ~namespace(self).asarray(self.fell_back)

    @property
    def kappa(self) -> Any:
        """Of the Huber loss, if it fell back."""
        return namespace(self).where(self.tied, TIED_KAPPA, MISFIT_KAPPA)

    def remarks(self) -> list[str]:
        """What one concrete fit found, in words."""
        return [text for name, text in _REMARKS.items() if getattr(self, name)]


_REMARKS = {
    "coded": (
        "One value of y recurs whatever the predictors, as a code for missing data would. Its rows "
        "were set aside."
    ),
    "tied": (
        "y has many equal values (ties), onto which a self-tuning loss would collapse. So the fit "
        f"fell back to Huber({TIED_KAPPA}), which cannot."
    ),
    "misfit": (
        "The noise is not alike in all rows, so a self-tuning "
        f"loss would follow only part of the data. The fit fell back to Huber({MISFIT_KAPPA})."
    ),
    "held": (
        "There are enough columns to fit every row, so the likelihood is unbounded and the "
        "residuals understate the noise. The shape was estimated by a separate pilot fit, and then "
        "held while your regularizer was applied. Its scale includes what the pilot could not "
        "explain, so it overstates the noise if many columns matter. Give `scale` if you know it, "
        "or use `priors`, which estimates it well for a ridge."
    ),
}
