"""Errors that name what is wrong with a concrete task. Nothing here compiles for a dense one."""

from typing import NoReturn

import jax
import numpy as np
from jax.typing import DTypeLike

from ..core.arrays import require, require_finite
from ..core.precision import epsilon, resolution
from ..core.status import Limit, Status, describe
from ..linalg.design import Design, Predictors, Sparse, as_numpy
from ..penalties import ops
from .covariates import label
from .task import Restrictions, Task

# The host refuses what is this factor past the solver's limit, so that the two cannot disagree.
_CLEARLY = 10
# Directions within this factor of the least singular value belong to the dependence, and so do the
# columns that have this many roundings of weight in them, and at least this share.
_AS_SMALL, _ROUNDINGS, _LEAST_SHARE = 10, 1e3, 1e-9
_SOLVER_ACCURACY = 1e-6  # HiGHS can be trusted on violations and entries above this

_WITH_PRIORS = {
    Status.SINGULAR: (
        "The coefficients are not determined: some change in them moves neither A @ coef, on the "
        "rows that have weight, nor any prior's D @ coef. Add rows or a prior, or drop a column."
    ),
    Status.INVALID_INPUT: (
        "The parameters of these `priors` cannot be estimated. The rows of their D are linearly "
        "dependent, as in a fused lasso or on an image, and then only Gaussian priors have a known "
        "normalizer. Give every parameter of each, as in plq.L1(scale=0.5), or use plq.Quadratic()."
    ),
}

Names = list[str] | None


def check_values(task: Task, names: Names) -> None:
    """Raise for the first bad value."""
    A, limits = task.A, task.restrictions
    _require_finite_matrix(A, "`A`", names)
    for k, prior in enumerate(task.priors):
        _require_finite_matrix(prior.D, f"D of `priors[{k}]`", names)
    require_finite(task.y, "`y`")
    for name, Z in (task.varying or {}).items():
        require_finite(Z, label(name))
    count = A.shape[0]
    if task.weights is not None:
        weights = np.asarray(task.weights)
        require_finite(weights, "`weights`")
        require(
            weights >= 0, weights, "`weights` holds {}. Use 0 to drop a row; none may be negative."
        )
        live, count = np.count_nonzero(weights), weights.sum()
        if live < (1 if task.may_be_wide else A.shape[1]):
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


def _require_finite_matrix(A: Predictors, name: str, names: Names) -> None:
    if not isinstance(A, Design):
        require_finite(A, name, names)
    elif isinstance(A, Sparse) and (bad := ~np.isfinite(np.asarray(A.values))).any():
        row = np.asarray(A.rows)[bad].min()
        raise ValueError(f"{name} has a missing or infinite value at row {row}. Drop or fill it.")


def refuse_early(task: Task, dtype: DTypeLike, names: Names, whitened: bool) -> None:
    """Raise for a small task that its solver is sure to refuse."""
    if ops.missing(task.penalty) and ops.is_coercive(task.penalty) is False and not task.is_mm:
        refuse(task, dtype, Status.INVALID_INPUT, names)
    if _is_infeasible(task.restrictions):
        refuse(task, dtype, Status.INFEASIBLE, names)
    designs = [task] * whitened + [*_shape_tasks(task).values()]
    if any(np.any(_singular_values(x)[1] < resolution(dtype) / _CLEARLY) for x in designs):
        refuse(task, dtype, Status.SINGULAR, names)


def refuse(task: Task, dtype: DTypeLike, status: Status, names: Names) -> NoReturn:
    """Raise the error for a task that has one of the `REFUSED` statuses."""
    with jax.enable_x64(True):
        check_values(task.astype(dtype), names)
    if task.priors and status in _WITH_PRIORS:
        raise ValueError(_WITH_PRIORS[status])
    if status == Status.SINGULAR:
        plain = not (task.robust or ops.array_parameters(task.penalty))  # so the call is `fit`
        matrix, other = "`A`", ", or give a `regularizer`" * plain
        if (name := singular_design(task, dtype)) is not None:
            task, names, matrix, other = _shape_tasks(task)[name], None, label(name), ""
        found = [repr(names[j]) if names else str(j) for j in dependent_columns(task, dtype)]
        what = f"Column {found[0]} of {matrix} is zero" if len(found) == 1 else (
            f"Columns {', '.join(found)} of {matrix} are linearly dependent"
        )  # fmt: skip
        hint = " If they are not quite, use float64." if dtype == np.float32 else ""
        raise ValueError(
            f"{what}, so the coefficients are not determined. Drop "
            f"{'it' if len(found) == 1 else 'one of them'}{other}.{hint}"
        )
    if status == Status.INFEASIBLE:
        raise ValueError(
            "`constraints` are infeasible: no coefficients satisfy them all, and the `bounds`. "
            "Relax or remove one."
        )
    if status == Status.INVALID_INPUT and (missing := ops.missing(task.penalty)):
        instead = ""
        if task.replace(robust=True, varying=None).is_mm:
            instead = ", or use `fit_robust`" + " without `varying`" * (task.varying is not None)
        raise ValueError(
            f"`penalty` is not coercive, so {task.penalty!r} has no density and its "
            f"{' and '.join(f'`{name}`' for name in missing)} cannot be estimated. Give every "
            f"parameter, such as scale=1.0{instead}."
        )
    raise ValueError(describe(status, Limit.NONE))


def singular_design(task: Task, dtype: DTypeLike) -> str | None:
    """The name of a parameter that varies with dependent columns, if there is one."""
    designs = reversed(_shape_tasks(task).items())
    return next((name for name, x in designs if is_singular(x, dtype)), None)


def is_singular(task: Task, dtype: DTypeLike) -> bool:
    return _singular_values(task)[1].min() < resolution(dtype) * _CLEARLY


def _shape_tasks(task: Task) -> dict[str, Task]:
    """For each parameter that varies, a task with its design in the place of `A`."""
    free = task.replace(restrictions=Restrictions(None, None, None))
    return {name: free.replace(A=Z) for name, Z in (task.varying or {}).items()}


def _free_rows_and_columns(task: Task) -> tuple[np.ndarray, np.ndarray]:
    """The rows' weights, and the columns that no regularizer acts on."""
    weights = np.ones(len(task.y)) if task.weights is None else np.asarray(task.weights, float)
    return weights, np.flatnonzero(~jax.device_get(task.restrictions).regularized(task.A.shape[1]))


def _singular_values(task: Task) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The free columns, and the singular values and vectors of those, scaled to length 1."""
    weights, free = _free_rows_and_columns(task)
    A = as_numpy(task.A)[weights > 0][:, free]
    for size in (lambda A: abs(A).max(axis=0), lambda A: np.linalg.norm(A, axis=0)):
        A = A / np.maximum(size(A), np.finfo(float).tiny)
        A, weights = A * np.sqrt(weights[weights > 0] / weights.max())[:, None], np.ones(len(A))
    _, values, vectors = np.linalg.svd(np.linalg.qr(A, mode="r"))
    return free, np.pad(values, (0, len(free) - len(values))), vectors


def dependent_columns(task: Task, dtype: DTypeLike) -> np.ndarray:
    if isinstance(task.A, Design):
        weights, free = _free_rows_and_columns(task)
        with jax.enable_x64(True):
            squares = task.astype(dtype).A.gram_diagonal(jax.numpy.asarray(weights, dtype))  # type: ignore[union-attr]
        if (zero := np.asarray(squares)[free] == 0).any():
            return free[zero]
    free, values, vectors = _singular_values(task)
    null = vectors[values <= max(_AS_SMALL * values[-1], resolution(dtype))]
    part = np.linalg.norm(null, axis=0)
    return free[part > max(_LEAST_SHARE, _ROUNDINGS * epsilon(dtype)) * part.max()]


def _is_infeasible(limits: Restrictions) -> bool:
    """Whether the least violation of the constraints, within the bounds, is clearly above 0."""
    if limits.constraints is None:
        return False
    from scipy.optimize import linprog

    R, h = (np.asarray(x, float) for x in limits.constraints)
    if np.any((h == -np.inf) | (~R.any(axis=1) & (h < 0))):
        return True
    kept = R.any(axis=1) & (h < np.inf)
    length = abs(R[kept]).max(axis=1)
    R, h = R[kept] / length[:, None], h[kept] / length
    if not len(h) or abs(R[R != 0]).min() < _SOLVER_ACCURACY:
        return False
    sides = (
        np.full((2, R.shape[1]), [[-np.inf], [np.inf]]) if limits.bounds is None else limits.bounds
    )
    bounds = [*zip(*np.asarray(sides, float), strict=True), (0, np.inf)]
    least = linprog(np.eye(len(bounds))[-1], np.c_[R, -np.ones(len(h))], h, bounds=bounds)
    return least.success and least.fun > _SOLVER_ACCURACY * (1 + abs(least.x).max())
