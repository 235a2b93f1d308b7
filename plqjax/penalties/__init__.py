"""Penalties, their densities, and the families that leaving parameters out makes of them."""

from .base import Penalty
from .families import (
    L1,
    ElasticNet,
    Hinge,
    Huber,
    Quadratic,
    Quantile,
    QuantileHuber,
    SmoothInsensitive,
    StudentT,
    Vapnik,
)
from .general import PLQ

__all__ = [
    "L1",
    "PLQ",
    "ElasticNet",
    "Hinge",
    "Huber",
    "Penalty",
    "Quadratic",
    "Quantile",
    "QuantileHuber",
    "SmoothInsensitive",
    "StudentT",
    "Vapnik",
]
