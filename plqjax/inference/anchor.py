"""Intervals around an estimate that has no theory of its own, by way of one that has.

Its error is that of a Huber fit to the same rows, plus the known distance between the two.
The Huber fit is nearly efficient, so its error is nearly independent of that distance.
"""

import dataclasses
import warnings

import numpy as np
from jaxtyping import Float

from ..core.precision import cast
from ..core.status import ConvergenceWarning, Limit
from ..penalties import Huber
from ..regression.fit import fit
from .covariance import covariance
from .fitted import Model
from .sample import Sample

_KAPPA = 1.345  # Huber's constant for 95% efficiency under Gaussian noise
_HALVINGS = 40


def anchored(sample: Sample) -> tuple[Float[np.ndarray, "n n"], Float[np.ndarray, " n"]] | None:
    """A covariance and degrees of freedom that give 95% limits; None if Huber's fit fails too."""
    from scipy.special import stdtr, stdtrit

    if np.max(abs(sample.residual)) <= sample.resolution:
        return None
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        huber = fit(sample.Q, sample.residual, Huber(_KAPPA), weights=sample.weights)
    if not huber.converged or int(huber.limit) != Limit.NONE:
        return None
    step, penalty = np.asarray(huber.coef), cast(huber.penalty, np.float64)
    model = Model.of(Huber(_KAPPA), penalty, marginal=False, at_limit=False)
    moved = dataclasses.replace(sample, residual=sample.residual - sample.Q @ step)
    found = covariance(moved, model, robust=True)

    # In standard errors: the reach, on either side of the estimate, that holds 95% of Huber's t.
    distance = abs(sample.basis @ step) / np.sqrt(np.diag(found.coef))
    critical = stdtrit(found.freedom, 0.975)
    low, high = critical, critical + distance
    for _ in range(_HALVINGS):
        reach = (low + high) / 2
        held = stdtr(found.freedom, reach - distance) - stdtr(found.freedom, -reach - distance)
        low, high = np.where(held < 0.95, reach, low), np.where(held < 0.95, high, reach)
    return found.coef * np.outer(high / critical, high / critical), found.freedom
