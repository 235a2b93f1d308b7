"""Robust regression in JAX, with losses that tune their own shape."""

from .adaptive import AdaptiveLoss
from .core.status import ConvergenceWarning, Limit, Status
from .curves.interface import fit_curve
from .formula import compare, regress
from .inference.report import Summary
from .inference.resampling import bootstrap
from .inference.summarise import summary
from .lasso.interface import fit_path
from .likelihood.grid import grid_search, value_function
from .likelihood.interface import fit
from .lowrank import rpca
from .penalties import (
    L1,
    PLQ,
    Bisquare,
    ElasticNet,
    Hinge,
    Huber,
    Penalty,
    Quadratic,
    Quantile,
    QuantileHuber,
    SkewT,
    SmoothInsensitive,
    StudentT,
    Vapnik,
)
from .problem.solution import Solution
from .quantile.interface import fit_quantiles
from .robust.interface import fit_robust
from .smoothing.interface import smooth
from .solvers.first_order import PALM, PAM, VariableProjection
from .solvers.interior_point import InteriorPoint
from .storage import _restore

__all__ = [
    "L1",
    "PLQ",
    "Bisquare",
    "ConvergenceWarning",
    "ElasticNet",
    "Hinge",
    "Huber",
    "Limit",
    "Penalty",
    "Quadratic",
    "Quantile",
    "QuantileHuber",
    "SkewT",
    "SmoothInsensitive",
    "Status",
    "StudentT",
    "Vapnik",
    "AdaptiveLoss",
    "Summary",
    "bootstrap",
    "summary",
    "fit",
    "fit_curve",
    "fit_path",
    "fit_robust",
    "fit_quantiles",
    "regress",
    "compare",
    "smooth",
    "grid_search",
    "value_function",
    "rpca",
    "Solution",
    "InteriorPoint",
    "PALM",
    "PAM",
    "VariableProjection",
]

# Pickles refer to classes and functions by module, and this is the one module that will not move.
for _public in (_restore, *(globals()[_name] for _name in __all__)):
    _public.__module__ = __name__
