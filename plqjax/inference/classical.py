"""Where the classical formulas cover, so that a table can equal statsmodels' and quantreg's."""

import numpy as np

from . import leverage, sparsity
from .fitted import Model
from .sample import Sample
from .scores import Rows

# Least squares keeps HC1 or CR1 if, under Gaussian noise, their coverage would be this near to 95%.
_COVERAGE_ERROR = 0.01
# A large sample, by the customary rules of thumb. Each coefficient rests on so many rows, and the
# sandwich has so many rows for each coefficient, and so many clusters.
_ROWS_UNDER_EACH = 100
_ROWS_FOR_EACH = 50
_CLUSTERS = 40
# Sampling weights with a design effect past this have a heavy tail: a few rows carry the variance.
_DESIGN_EFFECT = 1.25
# With fewer effective degrees of freedom, normal limits cover under 92% however many the rows.
_FREEDOM = 10
# Two nearby quantile fits give a steady density if the rows between them number so many in all, so
# many for each coefficient, and so many among those of a coefficient that rests on a minority.
_BETWEEN, _BETWEEN_FOR_EACH, _BETWEEN_IN_MINORITY = 25, 10, 40
_MINORITY = 1 / 3


def inflation(sample: Sample) -> float:
    """The factor of HC1 or CR1."""
    count, groups = sample.observations, sample.groups
    return (groups / (groups - 1) * (count - 1) if groups else count) / (count - sample.Q.shape[1])


def suffices(sample: Sample, model: Model, rows: Rows, correlation: float) -> bool:
    """Whether to use HC1, CR1, or for quantile regression the `nid` sandwich."""
    from scipy.special import stdtr, stdtrit

    n, level, count = sample.Q.shape[1], model.level, sample.count
    unknowns = n if model.varied is None else n + len(model.theta)
    squares, groups = model.least_squares and model.varied is None, sample.groups
    even = sample.observations <= _DESIGN_EFFECT * count
    large = even and count >= _ROWS_FOR_EACH * unknowns and (groups or np.inf) >= _CLUSTERS
    if not (large or squares) or rows.thin_pieces or (rows.kinks and level is None):
        return False
    if leverage.unsupported(sample).any():
        return False
    influence = sample.Q @ sample.basis.T
    terms = leverage.terms(sample, influence, correlation)
    freedom, support = terms.freedom(), leverage.support(sample, influence)
    if squares:
        reach = stdtrit(sample.freedom, 0.975) * np.sqrt(inflation(sample) * terms.shrinkage())
        if np.all(abs(2 * stdtr(freedom, reach) - 1 - 0.95) <= _COVERAGE_ERROR):
            return True
    if not (large and support.min() >= _ROWS_UNDER_EACH and freedom.min() >= _FREEDOM):
        return False
    if level is None:
        return True
    between = 2 * sparsity.bandwidth(level, count) * count
    minority = support[support < _MINORITY * sample.observations]
    return between >= max(_BETWEEN, _BETWEEN_FOR_EACH * n) and bool(
        np.all(between * minority / sample.observations >= _BETWEEN_IN_MINORITY)
    )


def information_suffices(sample: Sample, model: Model) -> bool:
    """Whether the fitted density can stand for the noise's. Many coefficients distort it."""
    squares = model.least_squares
    return squares or sample.count >= _ROWS_FOR_EACH * sample.Q.shape[1]
