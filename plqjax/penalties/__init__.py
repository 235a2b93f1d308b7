"""Penalties, their densities, and the families that leaving parameters out makes of them."""

from . import algebra as algebra  # which gives `Penalty` its operators
from .admission import as_penalty
from .base import Penalty
from .families import (
    L1,
    Bisquare,
    ElasticNet,
    Hinge,
    Quadratic,
    Quantile,
    SkewT,
    SmoothInsensitive,
    StudentT,
    Vapnik,
)
from .general import PLQ
from .huber import Huber, QuantileHuber

__all__ = [
    "L1",
    "PLQ",
    "Bisquare",
    "ElasticNet",
    "Hinge",
    "Huber",
    "Penalty",
    "Quadratic",
    "Quantile",
    "QuantileHuber",
    "SkewT",
    "SmoothInsensitive",
    "StudentT",
    "Vapnik",
    "as_penalty",
]
