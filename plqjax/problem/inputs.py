"""Converting the arguments of `fit`, and checking their shapes and labels.

Values are checked by `diagnosis` if they are concrete, and by `screening` if they are traced.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import as_floating, as_numeric, fresh, require_finite, require_one_of
from ..core.labels import Labels, last_labels, require_same_columns, require_same_rows
from ..core.tables import column_labels, is_a, row_labels
from ..core.tracing import is_traced
from ..linalg.design import Design, Operator, Predictors, Sparse, as_dense, dense
from ..penalties import Penalty, as_penalty, ops
from ..penalties.admission import require_scalar_parameters
from ..penalties.algebra import refuse_matrix
from .covariates import as_designs, label, require_variable
from .solution import Solution
from .task import Prior, Restrictions, Start, Task


def as_matrix(A: Any, name: str = "`A`") -> Predictors:
    """A dense array with two axes, or a `Design`. One predictor may come as a vector."""
    if isinstance(A, Design):
        return A
    if is_a(A, "lineax", "AbstractLinearOperator"):
        return Operator.of(A)
    if is_a(A, "jax.experimental.sparse", "JAXSparse") and A.ndim != 1:
        # One that jit closes over stays concrete, so that its band can be seen.
        with jax.ensure_compile_time_eval():
            return _from_jax_sparse(A, name)
    if is_a(A, "scipy.sparse", "sparray", "spmatrix") and A.ndim == 2:
        return _from_scipy_sparse(A, name)
    array = as_numeric(A, name)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} must have one row per observation, but has shape {array.shape}. For a batch "
            "of problems, use jax.vmap."
        )
    return array[:, None] if array.ndim == 1 else array


def _from_scipy_sparse(A: Any, name: str) -> Sparse:
    from scipy import sparse

    # SciPy's own conversions need the machine's byte order, and would add booleans as logic.
    source = A.tocoo(copy=True) if A.dtype.isnative else A.astype(A.dtype.newbyteorder("=")).tocoo()
    values = as_numeric(source.data, name)
    entries = sparse.coo_array((values, (source.row, source.col)), source.shape).tocsr().tocoo()
    return Sparse(entries.data, entries.row, entries.col, entries.shape)


def _from_jax_sparse(A: Any, name: str) -> Sparse:
    from jax.experimental import sparse

    if not isinstance(A, sparse.BCOO):
        if not hasattr(A, "to_bcoo"):
            raise ValueError(f"A sparse {name} must be a BCOO or BCSR matrix. Convert it to one.")
        A = A.to_bcoo()
    if A.ndim != 2:
        raise ValueError(f"A sparse {name} must have two axes, but has shape {A.shape}.")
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
    varying: Any = None,
    priors: tuple[Prior, ...] = (),
) -> Task:
    require_one_of(criterion, ("joint", "marginal"), "`criterion`")
    designs = {} if varying is None else as_designs(varying)
    shapes = {f"varying[{name!r}]": varying[name] for name in designs}
    require_same_rows(A=A, y=y, weights=weights, **shapes)
    require_same_coefficients("A", A, regularizer, bounds, constraints)
    penalty, A = as_loss(penalty), as_matrix(A)
    m, n = A.shape
    if not m or not n:
        raise ValueError(f"`A` has no {'columns' if m else 'rows'}. A fit needs at least one.")
    y = as_vector(y, "`y`", m, "rows of `A`")
    if weights is not None:
        weights = as_vector(weights, "`weights`", m, "rows of `A`", scalar=True)
    if m < n and regularizer is None and not priors:
        raise ValueError(
            f"`A` has fewer rows ({m}) than unknown coefficients ({n}). Add rows, drop columns or "
            "give a `regularizer`."
        )
    restrictions = Restrictions(
        as_regularizer(regularizer, n), _bounds(bounds, n), _constraints(constraints, n)
    )
    for name, Z in designs.items():
        require_variable(penalty, name)
        if len(Z) != m:
            raise ValueError(f"{label(name)} has {len(Z)} rows, but `A` has {m}. Make them agree.")
    for k, (D, _) in enumerate(priors):
        if D.shape[1] != n:
            raise ValueError(
                f"D of `priors[{k}]` must have a column for each of the {n} coefficients, but has "
                f"shape {D.shape}."
            )
    task = Task(A, y, weights, penalty, restrictions, criterion == "marginal" and not priors)
    return task.replace(varying=designs or None, priors=priors)


def densified(task: Task) -> Task:
    """The task, with its design as a dense matrix."""
    if not isinstance(task.A, Design):
        return task
    dtype = np.result_type(*(x.dtype for x in task.data()), np.float32)
    A = as_dense(task.A, dtype).columns.T if is_traced(task.A) else dense(task.A).astype(dtype)
    return task.replace(A=A)


def require_same_coefficients(
    name: str, A: Any, regularizer: Any, bounds: Any = None, constraints: Any = None
) -> None:
    labels: dict[str, Labels] = {f"the columns of `{name}`": column_labels(A)}
    if isinstance(regularizer, Penalty):
        labels |= {f"{key} in `regularizer`": x for key, x in ops.labels(regularizer).items()}
    if bounds is not None:
        lower, upper = _pair(bounds, "bounds", "(lower, upper)")
        labels |= {"the lower `bounds`": row_labels(lower), "the upper `bounds`": row_labels(upper)}
    if constraints is not None:
        R, h = _pair(constraints, "constraints", "(R, h), for R @ coef <= h")
        labels["R of `constraints`"] = last_labels(R)
        require_same_rows(R=R if getattr(R, "ndim", 2) == 2 else None, h=h)
    require_same_columns(labels)


def as_loss(penalty: Any) -> Penalty:
    """A penalty that is the same for every residual."""
    penalty = as_penalty(penalty, "penalty")
    require_scalar_parameters(penalty, "penalty")
    for summand in ops.summands(penalty):
        if np.ndim(summand.gain) or np.ndim(summand.shift):
            raise ValueError(
                "The `gain` and `shift` of `penalty` must be scalars. For the loss of "
                "D @ (y - A @ coef) + shift, fit D @ y + shift to D @ A."
            )
        if np.ndim(summand.strength):
            raise ValueError(
                "`penalty` takes scalar multiples only. To weight rows, use `weights`."
            )
    return penalty


def as_regularizer(regularizer: Any, n: int) -> Penalty | None:
    if regularizer is None:
        return None
    regularizer = as_penalty(regularizer, "regularizer")
    require_scalar_parameters(regularizer, "regularizer")
    for summand in ops.summands(regularizer):
        refuse_matrix(summand.gain)
        for name in ("strength", "gain", "shift"):
            if (shape := np.shape(getattr(summand, name))) not in {(), (1,), (n,)}:
                raise ValueError(
                    f"The {name} of `regularizer` must be a scalar or have one entry for each of "
                    f"the {n} coefficients, but has shape {shape}."
                )
    return ops.completed(regularizer)


def as_start(init: Any, task: Task, A: Any) -> Start:
    if init is None:
        return None
    if not isinstance(init, Solution):
        require_same_columns({"the columns of `A`": column_labels(A), "`init`": row_labels(init)})
        coef = as_floating(as_vector(init, "`init`", task.A.shape[1], "coefficients"))
        if not is_traced(coef):
            require_finite(coef, "`init`")
        return coef, None
    if init.coef.shape != task.A.shape[1:]:
        raise ValueError(
            f"`init` has coefficients of shape {init.coef.shape}, not {task.A.shape[1:]}."
        )
    alike = ops.same_kind(init.penalty, task.penalty)
    if alike and init.varying is not None:
        widths = {name: Z.shape[1:] for name, Z in (task.varying or {}).items()}
        same = widths == {name: coef.shape for name, coef in init.varying.items()}
        return fresh(init.coef), ops.converted(init.penalty_at(task.varying)) if same else None
    return fresh(init.coef), ops.converted(init.penalty) if alike else None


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
