"""Robust regression in JAX, with losses that tune their own shape."""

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
]
