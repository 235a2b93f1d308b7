"""Robust regression in JAX, with losses that tune their own shape."""

from .fitting import fit
from .lowrank import rpca
from .penalties import (
    L1,
    PLQ,
    ElasticNet,
    Hinge,
    Huber,
    Penalty,
    Quadratic,
    Quantile,
    QuantileHuber,
    SmoothInsensitive,
    StudentT,
    Vapnik,
)
from .solution import Solution
from .solvers.first_order import PALM, PAM, VariableProjection
from .solvers.interior_point import InteriorPoint
from .status import ConvergenceWarning, Limit, Status

__all__ = [
    "L1",
    "PLQ",
    "ConvergenceWarning",
    "ElasticNet",
    "Hinge",
    "Huber",
    "Limit",
    "Penalty",
    "Quadratic",
    "Quantile",
    "QuantileHuber",
    "SmoothInsensitive",
    "Status",
    "StudentT",
    "Vapnik",
    "fit",
    "rpca",
    "Solution",
    "InteriorPoint",
    "PALM",
    "PAM",
    "VariableProjection",
]
