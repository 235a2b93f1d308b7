"""The designs in `varying`, as users give them."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..core.arrays import as_numeric, require_finite
from ..core.precision import cast, convert
from ..core.tables import is_a
from ..core.tracing import is_traced, namespace
from ..penalties import Penalty, ops
from ..penalties.domains import Interval
from ..runtime.calls import call
from ..runtime.devices import on_any_mesh
from .links import ShapeCoefficients, at_rows
from .spread import Spread
from .task import ShapeDesigns


def as_designs(varying: Any) -> ShapeDesigns:
    """Dense matrices. One covariate may come as a vector."""
    if not isinstance(varying, Mapping):
        raise ValueError(
            '`varying` must map parameters to their designs, such as {"scale": Z}, not be of type '
            f'{type(varying).__name__}. Only `fit_robust` and `regress` also take "auto".'
        )
    designs = {}
    for name, given in varying.items():
        if isinstance(given, str) or is_a(given, "lineax", "AbstractLinearOperator"):
            raise ValueError(f"{label(name)} must be a matrix. For a formula, use plq.regress.")
        Z = as_numeric(given, label(name))
        if Z.ndim not in (1, 2) or 0 in Z.shape[1:]:
            raise ValueError(
                f"{label(name)} must have one row per observation, and at least one column, but "
                f"has shape {Z.shape}."
            )
        designs[name] = Z[:, None] if Z.ndim == 1 else Z
    return designs


def label(name: str) -> str:
    return f"`varying[{name!r}]`"


def require_variable(penalty: Penalty, name: str) -> None:
    known = ops.named_parameters(penalty)
    if name not in known:
        raise ValueError(
            f"`varying` names {name!r}, which is not a parameter of {penalty!r}. It has "
            f"{list(known)}."
        )
    if known[name].value is not None:
        raise ValueError(
            f"{name!r} is given in {penalty!r}, so it cannot vary. Leave it out of one of the two."
        )
    if not isinstance(known[name].domain, Interval):
        raise ValueError(
            f"{name!r} lies in a polyhedron, which has no log or logit scale. To let it vary, "
            "write the family as a subclass of plq.Penalty with scalar parameters."
        )


def penalty_at(penalty: Penalty, coef: ShapeCoefficients, varying: Any) -> Penalty:
    """`at_rows`, for designs that come from a user."""
    designs = as_designs(varying)
    if set(designs) != set(coef):
        raise ValueError(
            f"The parameters that vary in this fit are {list(coef)}, but {list(designs)} have "
            "designs here. Give one for each, and no other."
        )
    for name, Z in designs.items():
        if Z.shape[1] != len(coef[name]):
            raise ValueError(
                f"{label(name)} must have the fit's {len(coef[name])} columns, but has shape "
                f"{Z.shape}."
            )
        if not is_traced(Z):
            require_finite(Z, label(name))
    if len({len(Z) for Z in designs.values()}) > 1:
        raise ValueError("The designs in `varying` differ in their numbers of rows.")
    if not designs:
        return penalty
    # The fitted rows' values are dropped, so that they do not decide the program's shapes.
    named = ops.named_parameters(penalty)
    blank = ops.with_parameters(penalty, [named[name] for name in coef], [None] * len(coef))

    def compute(dtype: np.dtype) -> Penalty:
        rows = jax.tree.map(lambda Z: convert(Z, dtype), designs)
        return on_any_mesh(at_rows, *cast((blank, coef), dtype), rows)

    return call(compute, (penalty, coef, designs), list(coef.values()))


def stretched(penalty: Penalty, spread: Spread, A: Any) -> Penalty:
    """The penalty of each row of `A`, given a typical row's."""
    if isinstance(A, Mapping):
        raise ValueError('The spread of this fit was "auto", so pass the new rows of `A` itself.')
    A, n = as_numeric(A, "`A`"), len(spread.direction)
    A = A[:, None] if A.ndim == 1 and n == 1 else A
    if A.ndim != 2 or A.shape[1] != n:
        raise ValueError(f"`A` must have the fit's {n} columns, but has shape {A.shape}.")
    if not is_traced(A):
        require_finite(A, "`A`")
    relative = spread.relative_scale(A)
    scaled = lambda part: ops.replaced(
        part, scale=relative * namespace(relative).asarray(part.scale)
    )
    return ops.map_components(scaled, penalty)
