"""Errors that name what is wrong with a concrete curve."""

from typing import NoReturn

import numpy as np
from jax.typing import DTypeLike

from ..core.arrays import require, require_weights
from ..core.status import Status
from ..problem.diagnosis import check_values, dependent_columns, refuse, singular_design
from ..problem.task import Restrictions, Task, Vector
from .outcome import CurveFit
from .parameters import Signature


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


def refuse_curve(
    task: Task, fit: CurveFit, signature: Signature, shape: tuple[int, ...], dtype: DTypeLike
) -> NoReturn:
    """Raise the error for a fit that has one of the `REFUSED` statuses."""
    status, (coef, fitted, columns) = Status(int(fit.solution.status)), map(np.asarray, fit.at)
    fitted, slopes = fitted.reshape(shape), np.sum(0 * columns, axis=0).reshape(shape)
    remedy = "Start elsewhere, or check `x` there."
    require(np.isfinite(fitted), fitted, f"`f` is not finite at `p0`: it gives {{}}. {remedy}")
    require(np.isfinite(slopes), slopes, f"The derivative of `f` at `p0` is {{}}. {remedy}")
    aside = np.asarray(False if fit.solution.set_aside is None else fit.solution.set_aside)
    linear = task.replace(
        A=columns.T / np.asarray(fit.scale)[:, None],
        weights=np.where(aside, 0, task.row_weights()),
        restrictions=Restrictions(None, None, None),
    )
    if status != Status.SINGULAR or singular_design(linear, dtype):
        refuse(linear, dtype, status, None)
    found = dependent_columns(linear, dtype)
    names = ", ".join(signature.names[j] for j in found)
    values = ", ".join(f"{signature.names[j]}={coef[j]:.4g}" for j in found)
    flat = not columns[found].any() or len(found) == 1
    raise ValueError(
        (f"The curve does not depend on {names}" if flat else f"The data cannot tell {names} apart")
        + f", where the fit ended ({values}). Drop or hold {'it' if len(found) == 1 else 'one'}; "
        "or if that is far from the answer, start from a better `p0`, or give `bounds`."
    )
