"""Checking the arguments of `fit`.

Shapes are always checked. Values are checked here if they are concrete; traced ones are checked by
`screening`, which reports a status instead of raising.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import as_floating, as_numeric, require, require_finite
from ..labels import Labels, last_labels, require_same_columns, require_same_rows
from ..penalties.base import Penalty, as_penalty
from ..tables import column_labels, is_a, row_labels
from .design import Design, Operator, Sparse
from .task import Restrictions, Task


def as_matrix(A: Any) -> Any:
    """A dense array with two axes, or a `Design`. One predictor may come as a vector."""
    if isinstance(A, Design):
        return A
    if is_a(A, "lineax", "AbstractLinearOperator"):
        return Operator.of(A)
    if is_a(A, "jax.experimental.sparse", "JAXSparse") and A.ndim != 1:
        return _from_jax_sparse(A)
    if is_a(A, "scipy.sparse", "sparray", "spmatrix") and A.ndim == 2:
        return _from_scipy_sparse(A)
    array = as_numeric(A, "`A`")
    if array.ndim not in (1, 2):
        raise ValueError(
            f"`A` must have one row per observation, but has shape {array.shape}. For a batch of "
            "problems, use jax.vmap."
        )
    return array[:, None] if array.ndim == 1 else array


def _from_scipy_sparse(A: Any) -> Sparse:
    from scipy import sparse

    # SciPy's own conversions need the machine's byte order, and would add booleans as logic.
    source = A.tocoo(copy=True) if A.dtype.isnative else A.astype(A.dtype.newbyteorder("=")).tocoo()
    values = as_numeric(source.data, "`A`")
    entries = sparse.coo_array((values, (source.row, source.col)), source.shape).tocsr().tocoo()
    return Sparse(entries.data, entries.row, entries.col, entries.shape)


def _from_jax_sparse(A: Any) -> Sparse:
    from jax.experimental import sparse

    if not isinstance(A, sparse.BCOO):
        if not hasattr(A, "to_bcoo"):
            raise ValueError("A sparse `A` must be a BCOO or BCSR matrix. Convert it to one.")
        A = A.to_bcoo()
    if A.ndim != 2:
        raise ValueError(f"A sparse `A` must have two axes, but has shape {A.shape}.")
    if A.n_batch or A.n_dense:
        A = A.update_layout(n_batch=0, n_dense=0)
    if not (A.unique_indices and A.indices_sorted):
        A = A.sum_duplicates(nse=A.nse)
    rows, columns = A.indices.T
    return Sparse(
        jnp.where(rows < A.shape[0], as_floating(A.data), 0), rows, columns, tuple(A.shape)
    )


def as_vector(value: Any, name: str, length: int, of: str, scalar: bool = False) -> Any:
    array = as_numeric(value, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if scalar and array.ndim == 0:
        return (jnp if isinstance(array, jax.Array) else np).broadcast_to(array, (length,))
    if array.shape != (length,):
        remedy = "Make the lengths agree."
        if array.ndim > 1 and len(array) == length:
            remedy = "Pass one column at a time, or use jax.vmap over the columns."
        elif array.ndim > 1:
            remedy = "Pass a vector; for a batch of problems, use jax.vmap."
        raise ValueError(
            f"{name} must have one entry for each of the {length} {of}, but has shape "
            f"{array.shape}. {remedy}"
        )
    return array


def as_task(
    A: Any,
    y: Any,
    penalty: Penalty,
    weights: Any = None,
    regularizer: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    criterion: str = "joint",
) -> Task:
    if criterion not in ("joint", "marginal"):
        raise ValueError(f'`criterion` must be "joint" or "marginal", not {criterion!r}.')
    require_same_rows(A=A, y=y, weights=weights)
    _require_same_coefficients(A, regularizer, bounds, constraints)
    penalty = _scalar_penalty(penalty, "penalty")
    if any(np.ndim(a) for term in penalty._terms() for a in term[:3]):
        raise ValueError("`penalty` takes scalar multiples only. To weight rows, use `weights`.")
    A = as_matrix(A)
    m, n = A.shape
    if not m or not n:
        raise ValueError(f"`A` has no {'columns' if m else 'rows'}. A fit needs at least one.")
    y = as_vector(y, "`y`", m, "rows of `A`")
    if weights is not None:
        weights = as_vector(weights, "`weights`", m, "rows of `A`", scalar=True)
    if m < n and regularizer is None:
        raise ValueError(
            f"`A` has fewer rows ({m}) than unknown coefficients ({n}). Add rows, drop columns or "
            "give a `regularizer`."
        )
    restrictions = Restrictions(
        _regularizer(regularizer, n), _bounds(bounds, n), _constraints(constraints, n)
    )
    return Task(A, y, weights, penalty, restrictions, criterion == "marginal")


def _require_same_coefficients(A: Any, regularizer: Any, bounds: Any, constraints: Any) -> None:
    labels: dict[str, Labels] = {"the columns of `A`": column_labels(A)}
    if isinstance(regularizer, Penalty):
        labels |= {f"{key} in `regularizer`": x for key, x in regularizer._labels().items()}
    if bounds is not None:
        lower, upper = _pair(bounds, "bounds", "(lower, upper)")
        labels |= {"the lower `bounds`": row_labels(lower), "the upper `bounds`": row_labels(upper)}
    if constraints is not None:
        R, h = _pair(constraints, "constraints", "(R, h), for R @ coef <= h")
        labels["R of `constraints`"] = last_labels(R)
        require_same_rows(R=R if getattr(R, "ndim", 2) == 2 else None, h=h)
    require_same_columns(labels)


def _scalar_penalty(penalty: Any, name: str) -> Penalty:
    penalty = as_penalty(penalty, name)
    for part in penalty._parts():
        for parameter, domain in part._domains().items():
            value = getattr(part, parameter)
            if value is not None and np.shape(value) != domain.shape:
                raise ValueError(
                    f"`{parameter}` of `{name}` must be one value, not of shape "
                    f"{np.shape(value)}. To fit with several values, use jax.vmap."
                )
    return penalty


def _regularizer(regularizer: Any, n: int) -> Penalty | None:
    if regularizer is None:
        return None
    regularizer = _scalar_penalty(regularizer, "regularizer")
    shapes = {np.shape(a) for term in regularizer._terms() for a in term[:3]}
    if wrong := shapes - {(), (1,), (n,)}:
        raise ValueError(
            f"The strength of `regularizer` must be a scalar or have one entry for each of the {n} "
            f"coefficients, but has shape {wrong.pop()}."
        )
    return regularizer._completed()


def _pair(value: Any, name: str, form: str) -> tuple[Any, Any]:
    if not (hasattr(value, "__len__") and len(value) == 2):
        raise ValueError(f"`{name}` must be a pair {form}.")
    first, second = value
    return first, second


def _bounds(bounds: Any, n: int) -> tuple[Any, Any] | None:
    if bounds is None:
        return None
    lower, upper = _pair(bounds, "bounds", "(lower, upper)")
    side = lambda x, far: as_vector(far if x is None else x, "`bounds`", n, "coefficients", True)
    return side(lower, -np.inf), side(upper, np.inf)


def _constraints(constraints: Any, n: int) -> tuple[Any, Any] | None:
    if constraints is None:
        return None
    R, h = _pair(constraints, "constraints", "(R, h), for R @ coef <= h")
    R = as_numeric(R, "R of `constraints`")
    R = R[None] if R.ndim == 1 else R
    if R.ndim != 2 or R.shape[1] != n:
        raise ValueError(f"R of `constraints` must have {n} columns, but has shape {R.shape}.")
    h = as_vector(h, "h of `constraints`", len(R), "rows of R", scalar=True)
    return (R, h) if len(R) else None


def check_values(task: Task, names: list[str] | None) -> None:
    """Raise for the first bad value in a concrete task."""
    A, limits = task.A, task.restrictions
    if isinstance(A, Sparse):
        bad = ~np.isfinite(np.asarray(A.values))
        if bad.any():
            row = np.asarray(A.rows)[bad].min()
            raise ValueError(f"`A` has a missing or infinite value at row {row}. Drop or fill it.")
    elif not isinstance(A, Design):
        require_finite(A, "`A`", names)
    require_finite(task.y, "`y`")
    count = A.shape[0]
    if task.weights is not None:
        weights = np.asarray(task.weights)
        require_finite(weights, "`weights`")
        require(
            weights >= 0, weights, "`weights` holds {}. Use 0 to drop a row; none may be negative."
        )
        live, count = np.count_nonzero(weights), weights.sum()
        if live < (A.shape[1] if limits.regularizer is None else 1):
            raise ValueError(
                f"`weights` leaves fewer rows ({live}) than unknown coefficients ({A.shape[1]}). "
                "Give more rows a positive weight."
            )
    if task.marginal and count <= A.shape[1]:
        raise ValueError('criterion="marginal" needs more rows than coefficients. Use "joint".')
    if limits.bounds is not None:
        lower, upper = map(np.asarray, limits.bounds)
        for side in (lower, upper):
            require(~np.isnan(side), side, "`bounds` holds {}. Use infinity for no bound.")
        empty = "`bounds` are infeasible: no value lies between the lower bound {} and the upper."
        require((lower <= upper) & (lower < np.inf) & (upper > -np.inf), lower, empty)
    if limits.constraints is not None:
        R, h = map(np.asarray, limits.constraints)
        require_finite(R, "R of `constraints`")
        require(~np.isnan(h), h, "h of `constraints` holds {}. Use infinity for no constraint.")
