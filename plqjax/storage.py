"""Pickles that do not depend on where a class is defined.

A pickle of one of our objects holds a format number, the name of its kind, and its fields by name,
with NumPy arrays in place of JAX's. The only function that it refers to is `plqjax._restore`.
Format 1 was Python's default, which records each class's module: those paths must stay importable,
so each that has moved has an alias.
"""

import copyreg
import importlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .adaptive import AdaptiveLoss
from .core import status
from .core.tracing import is_traced
from .inference.prediction import Forecast
from .inference.report import Predictor, Summary
from .likelihood import grid
from .likelihood.grid import GridSearch
from .lowrank.result import Decomposition
from .penalties import algebra, families, general, huber
from .penalties.conjugate import ConjugateForm
from .penalties.domains import Interval
from .problem import solution
from .problem.solution import History, Solution
from .problem.spread import Spread
from .solvers.first_order import PALM, PAM, VariableProjection
from .solvers.interior_point import InteriorPoint

FORMAT = 2
Kind = TypeVar("Kind", bound=type)

# The names are part of the format: a class may be renamed or moved, but its key may not.
KINDS: dict[str, Any] = {
    "AdaptiveLoss": AdaptiveLoss,
    "Affine": algebra.Affine,
    "Bisquare": families.Bisquare,
    "ConjugateForm": ConjugateForm,
    "Decomposition": Decomposition,
    "ElasticNet": families.ElasticNet,
    "Forecast": Forecast,
    "GridSearch": GridSearch,
    "Hinge": families.Hinge,
    "History": History,
    "Huber": huber.Huber,
    "InteriorPoint": InteriorPoint,
    "Interval": Interval,
    "L1": families.L1,
    "Multiple": algebra.Multiple,
    "PALM": PALM,
    "PAM": PAM,
    "PLQ": general.PLQ,
    "Predictor": Predictor,
    "Quadratic": families.Quadratic,
    "Quantile": families.Quantile,
    "QuantileHuber": huber.QuantileHuber,
    "SkewT": families.SkewT,
    "SmoothInsensitive": families.SmoothInsensitive,
    "Solution": Solution,
    "Spread": Spread,
    "StudentT": families.StudentT,
    "Sum": algebra.Sum,
    "Summary": Summary,
    "Vapnik": families.Vapnik,
    "VariableProjection": VariableProjection,
}
_NAMES: dict[type, str] = {}
# The kinds of `regress` need pandas, so they are declared with `stored` once it is imported.
_OF_FORMULAS = (
    "Comparison", "EffectErrors", "EffectLayout", "FittedEffects", "Grouping", "Kind", "Model",
    "Noise", "QuantileModel", "Recipe", "Scope", "SmoothTerm", "Spline", "Terms", "WaldTest",
)  # fmt: skip


def stored(name: str) -> Callable[[Kind], Kind]:
    """A decorator that has a class pickled as this kind.

    If the class has a method `_upgraded`, that takes the fields of any release to today's.
    """

    def register(kind: Kind) -> Kind:
        KINDS[name], _NAMES[kind] = kind, name
        copyreg.pickle(kind, _reduce)
        return kind

    return register


def _reduce(value: Any) -> tuple[Any, tuple[Any, ...]]:
    fields = dict(value._asdict() if hasattr(value, "_asdict") else value.__getstate__())
    in_jax = [name for name, x in fields.items() if isinstance(x, jax.Array) and not is_traced(x)]
    fields |= {name: np.asarray(fields[name]) for name in in_jax}
    return _restore, (FORMAT, _NAMES[type(value)], fields, in_jax)


def _restore(version: int, name: str, fields: dict[str, Any], in_jax: list[str]) -> Any:
    """The object that a pickle describes. Pickles name this function, so it cannot change."""
    if name in _OF_FORMULAS:
        importlib.import_module(f"{__package__}.formula.comparison")  # and with it, the others
    if version > FORMAT or name not in KINDS:
        raise ValueError(f"This {name} was stored by a newer plqjax. Upgrade to open it.")
    for field in in_jax:
        # With JAX's x64 flag off, float64 stays in NumPy rather than be rounded.
        if jax.dtypes.canonicalize_dtype(fields[field].dtype) == fields[field].dtype:
            fields[field] = jnp.array(fields[field])
    kind = KINDS[name]
    fields = getattr(kind, "_upgraded", dict)(fields)
    if issubclass(kind, tuple):
        return kind(**fields)
    restored = object.__new__(kind)
    getattr(restored, "__setstate__", vars(restored).update)(fields)
    return restored


for _name, _module in {"baselines": grid, "solution": solution, "status": status}.items():
    sys.modules[f"{__package__}.{_name}"] = _module

for _name, _kind in list(KINDS.items()):
    stored(_name)(_kind)
