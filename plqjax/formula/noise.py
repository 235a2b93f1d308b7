"""The distribution of y about the fitted line."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from ..core.precision import ByRowOnHost
from ..penalties import Penalty, density, ops
from ..penalties.broadcasting import batch_shape
from ..problem.solution import Solution, is_skewed
from ..storage import stored

_STORED_QUANTILES = 2001
_LEAST_TAIL = 1e-15  # that a normal score can tell from 0

Probabilities = Float[np.ndarray, " levels"]


@stored("Noise")
class Noise(NamedTuple):
    centre: float  # what a prediction adds to the line, if nothing varies
    # Quantiles at evenly spaced levels from 0 to 1, if the penalty's density cannot give them. A
    # scale that varies is divided out of them.
    observed: Probabilities | None

    @classmethod
    def of(cls, solution: Solution, r: ByRowOnHost, weights: ByRowOnHost) -> "Noise":
        """`r` has any relative scales divided out, so that this is the noise of a typical row.

        A fall-back's density is known not to fit, and some penalties have none.
        """
        noise = cls(0.0, None)
        with jax.enable_x64(True):
            penalty = ops.ready(solution.penalty, np.float64)
            unfit = solution._record.fell_back or not density.has_density(penalty)
        if unfit:
            r, weights = (r / _stretch(penalty))[weights > 0], weights[weights > 0]
            order = np.argsort(r)
            middles = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
            noise = cls(0.0, np.interp(np.linspace(0, 1, _STORED_QUANTILES), middles, r[order]))
        if solution.varying or not is_skewed(solution):
            return noise
        return noise._replace(centre=float(noise.quantiles(penalty, np.array([0.5]))[0]))

    def quantiles(self, penalty: Penalty, levels: Probabilities) -> Float[np.ndarray, "*m levels"]:
        """For each row of `penalty`, if its parameters vary."""
        if self.observed is not None:
            found = np.interp(levels, np.linspace(0, 1, len(self.observed)), self.observed)
            return np.multiply.outer(_stretch(penalty), found)
        with jax.enable_x64(True):
            each = np.add.outer(levels, np.zeros(batch_shape(penalty)))
            return ops.on_host(density.icdf, ops.ready(penalty, np.float64), each).T

    def centres(self, solution: Solution, penalty: Penalty) -> ByRowOnHost | float:
        """What a prediction adds to the line in those rows: the median, if τ was estimated."""
        if solution.varying and is_skewed(solution):
            return self.quantiles(penalty, np.array([0.5]))[..., 0]
        return self.centre

    def standardised(self, penalty: Penalty, r: ByRowOnHost) -> ByRowOnHost:
        """Residuals from the line, made alike in all rows.

        Under a density these are Dunn and Smyth's quantile residuals, which are standard normal.
        """
        if self.observed is not None:
            return r / _stretch(penalty)
        with jax.enable_x64(True):
            below = ops.on_host(density.cdf, ops.ready(penalty, np.float64), r)
        return ndtri(np.clip(below, _LEAST_TAIL, 1 - _LEAST_TAIL))


def relative_scale(solution: Solution, A: Float[np.ndarray, "m n"]) -> ByRowOnHost:
    """That of each row, under a spread that follows those variables."""
    spread = solution._with_spread()._spread
    return np.ones(len(A)) if spread is None else np.asarray(spread.relative_scale(A))


def _stretch(penalty: Penalty) -> ByRowOnHost | float:
    return np.asarray(penalty.scale, float) if np.ndim(penalty.scale) else 1.0
