"""Errors that name what is wrong with a concrete curve."""

from collections.abc import Callable

import numpy as np

from ..core.arrays import require, require_weights
from ..core.status import REFUSED, Status
from ..problem.diagnosis import (
    check_values,
    dependent_columns,
    is_singular,
    refuse,
    singular_design,
)
from ..problem.task import Restrictions, Task, Vector
from .outcome import CurveFit
from .parameters import Signature
from .predictor import Linearisation
from .result import message_of


def require_enough(points: int, parameters: int, robust: bool) -> None:
    if points < parameters + robust:
        raise ValueError(
            f"There are too few points: {points} for {parameters} parameters. It takes at least "
            f"{parameters + robust}{', to judge the noise by' * robust}."
        )


def check_curve(task: Task, start: Vector, signature: Signature, shape: tuple[int, ...]) -> None:
    """Raise for the first bad value. Places are given as in a `y` of that `shape`."""
    assert task.weighting is not None
    y, weights, sigma = (np.reshape(x, shape) for x in (task.y, task.weights, task.weighting.scale))  # type: ignore[arg-type]
    require(np.isfinite(y), y, "`y` holds {}. Use NaN for a gap.")
    require_weights(weights)
    require(np.isfinite(sigma) & (sigma > 0), sigma, "`sigma` holds {}; each must be positive.")
    require_enough(int(np.count_nonzero(weights)), len(start), task.robust)
    lower, upper = map(np.asarray, task.restrictions.bounds or (start - np.inf, start + np.inf))
    for name, value, low, high in zip(
        signature.names, np.asarray(start), lower, upper, strict=True
    ):
        if not np.isfinite(value):
            raise ValueError(f"`p0` has {value} for {name}. Give a finite starting value.")
        if not low < high:
            raise ValueError(
                f"The `bounds` of {name} are {low:g} and {high:g}, and the lower must be less. To "
                "hold a parameter, leave it out of `p0` and let `f` close over its value."
            )
        if not low <= value <= high:
            raise ValueError(f"`p0` has {value:g} for {name}, outside its `bounds`.")
    check_values(task, None)


def review_curve(
    task: Task,
    fit: CurveFit,
    at_start: Callable[[], Linearisation],
    signature: Signature,
    shape: tuple[int, ...],
) -> str | None:
    """Raise for bad input, and say if the fit has not converged."""
    status, dtype = Status(int(fit.solution.status)), fit.at.coef.dtype
    if status not in REFUSED:
        return None if status == Status.CONVERGED else message_of(fit.solution)
    coef, fitted, columns = map(np.asarray, fit.at)
    fitted, slopes = fitted.reshape(shape), np.sum(0 * columns, axis=0).reshape(shape)
    remedy = "Start elsewhere, or check `x` there."
    require(np.isfinite(fitted), fitted, f"`f` is not finite at `p0`: it gives {{}}. {remedy}")
    require(np.isfinite(slopes), slopes, f"The derivative of `f` at `p0` is {{}}. {remedy}")

    free = task.replace(restrictions=Restrictions(None, None, None))
    tangent = lambda at: free.replace(A=np.asarray(at.columns).T / np.asarray(fit.scale)[:, None])
    if status != Status.SINGULAR or singular_design(task, dtype):
        refuse(tangent(fit.at), dtype, status, None)
    found = dependent_columns(tangent(fit.at), dtype)
    names, one = ", ".join(signature.names[j] for j in found), len(found) == 1
    fault = f"The data cannot tell {names} apart"
    if one or not columns[found].any():
        fault = f"The curve does not depend on {names}"
    if is_singular(tangent(at_start()), dtype):
        raise ValueError(
            f"{fault}, at `p0` or where the fit ended. Drop or hold {'it' if one else 'one'}, or "
            "start where every parameter has an effect of its own."
        )
    values = ", ".join(f"{signature.names[j]}={coef[j]:.4g}" for j in found)
    return f"Not converged. {fault} where the fit ended ({values}). Try another `p0`, or `bounds`."
