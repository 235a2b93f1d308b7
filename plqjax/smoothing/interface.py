"""`smooth`, the way in to one series."""

from typing import Any

import jax
import numpy as np

from ..core.arrays import as_floating, as_numeric, is_count, require, require_weights
from ..core.labels import require_same_rows
from ..core.precision import cast
from ..core.status import Status
from ..core.tables import row_labels
from ..core.tracing import is_eager, namespace
from ..penalties import Penalty, Quadratic, StudentT, ops
from ..priors.inputs import as_options, as_prior_penalty, require_solvable
from ..problem.inputs import as_loss, as_vector
from ..runtime.calls import call, execute
from .axis import Axis
from .envelope import ORDER, is_envelope
from .knots import Knots, on_knots
from .method import SmoothFit, smoothed
from .model import SmoothModel
from .result import Smooth
from .series import SPARE

_HIGHEST_ORDER = 6


def smooth(
    y: Any,
    x: Any = None,
    penalty: Penalty | None = None,
    *,
    order: int | None = None,
    roughness: Penalty | None = None,
    weights: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Smooth:
    """Smooth a series, with no constant to guess.

    The curve's differences are taken to be draws from the density of `roughness`. Parameters that
    it and `penalty` leave out are estimated by marginal likelihood. On concrete arrays, bad input
    raises ValueError and non-convergence warns. Under jit or vmap, `status` says so instead.

    Args:
        y: the values. NaN is a gap, which is filled.
        x: their places: numbers or dates, in any order and with any ties. None is the index of a
            pandas Series, and otherwise 0, 1, 2 and so on.
        penalty: the loss. None tunes a Student's t, and sets clear outliers aside. `Quantile(tau)`
            gives a baseline or an envelope.
        order: that of the differences: 1 favours a level curve, 2 a straight one, and 3 a parabola.
            None chooses among those by cross-validation.
        roughness: the prior on them. `Quadratic()` is Whittaker's smoother, and `L1()` the trend
            filter. None chooses between a Gaussian and a Cauchy, which allows jumps and corners.
        weights: how many times each point counts. 0 makes it a gap. If the scale is estimated,
            weights whose mean is below 1 are only relative.
        tol: the optimality residual that counts as converged. None is 1e-9, or 2e-5 in float32.
        max_steps: the most iterations in each fit. None is 1000.
        progress: show a bar that counts the iterations.

    Returns:
        The curve, with its errors and what was chosen.
    """
    require_same_rows(y=y, x=x, weights=weights)
    model = _as_model(penalty, roughness, order)
    options = as_options(None, tol, max_steps, progress)
    y, axis, x = _as_points(y, x)
    weights = None if weights is None else as_vector(weights, "`weights`", len(y), "points", True)
    eager = is_eager(inputs := (y, x, weights, model))

    def compute(dtype: np.dtype) -> Smooth:
        counts = np.ones(len(y)) if weights is None else as_floating(weights)
        knots, columns = on_knots(x, [y, counts], dtype, pads=eager)
        knots, (values, counts), given = cast((knots, columns, model), dtype)
        counts = None if weights is None and knots.unsort is None else counts
        bar, own = ("smooth", None) if options.progress else None, knots._replace(unsort=None)
        fit = execute(smoothed, values, counts, own, given, options, bar=bar)
        return _as_result(fit, values, knots, axis, model)

    def review(result: Smooth, _: np.dtype) -> str | None:
        if result.status in (Status.NONFINITE_INPUT, Status.INVALID_INPUT):
            raise ValueError(
                f"This smooth needs points at {model.order + (not model.is_given)} or more "
                "distinct values of `x`, and numbers that the working precision can hold."
            )
        return None if result.converged else result.message

    return call(compute, inputs, [y], review, lambda: _check(y, x, weights, model))


def _as_model(penalty: Any, roughness: Any, order: Any) -> SmoothModel:
    if order is not None and not (is_count(order) and order <= _HIGHEST_ORDER):
        raise ValueError(
            f"`order` must be a whole number from 1 to {_HIGHEST_ORDER}, not {order!r}."
        )
    loss = as_loss(StudentT() if penalty is None else penalty)
    roughness = None if roughness is None else as_prior_penalty(roughness, "roughness")
    if envelope := is_envelope(loss):
        order, roughness = order or ORDER, roughness or Quadratic()
    to_choose = ("order",) * (order is None) + ("kind",) * (roughness is None)
    roughness = roughness or StudentT()
    require_solvable(loss, {"roughness": roughness}, chooses=bool(to_choose))
    return SmoothModel(loss, roughness, int(order or 1), to_choose, penalty is None, envelope)


def _as_points(y: Any, x: Any) -> tuple[Any, Axis, Any]:
    index, y = row_labels(y), as_floating(as_numeric(y, "`y`"))
    y = y[:, 0] if y.ndim == 2 and y.shape[1] == 1 else y
    if y.ndim != 1 or not len(y):
        raise ValueError(
            f"`y` must be one series, but has shape {y.shape}. For a batch, use jax.vmap."
        )
    if x is None and index is None:
        return y, Axis(), None
    try:
        axis = Axis.of(index if x is None else x)
    except ValueError as error:
        hint = "The index of `y` serves as `x`. For even spacing, pass y.to_numpy(). " * (x is None)
        raise ValueError(f"{hint}{error}") from None
    return y, axis, as_vector(axis.positions(index if x is None else x), "`x`", len(y), "points")


def _check(y: Any, x: Any, weights: Any, model: SmoothModel) -> None:
    require(~np.isinf(y), y, "`y` holds {}. For a gap, use NaN.")
    if x is not None:
        require(np.isfinite(x), x, "`x` has a missing or infinite value: {}. Drop that point.")
    seen = ~np.isnan(y)
    if weights is not None:
        require_weights(weights)
        seen = seen & (np.asarray(weights) > 0)
    count, least = np.count_nonzero(seen), model.order + SPARE * (not model.is_given)
    if count < least:
        remedy = " Or give `order`, and every parameter of both penalties." * (not model.is_given)
        raise ValueError(
            f"This smooth needs at least {least} points, and `y` has {count} that are not gaps."
            + remedy
        )


def _as_result(fit: SmoothFit, y: Any, knots: Knots, axis: Axis, model: SmoothModel) -> Smooth:
    (values, (loss, roughness), _, status, limit, *_), order, known, weights, aside, tied = fit
    fitted, outliers = values, aside
    if knots.unsort is not None and knots.of_row is not None:
        xp = namespace((fit, knots))
        fitted = xp.asarray(values)[knots.of_row[knots.unsort]]
        outliers = None if aside is None else xp.asarray(aside)[knots.unsort]
        fitted, outliers = jax.device_put((fitted, outliers))
    return Smooth(
        fitted, order, outliers, status, limit, tied, loss, roughness, values, y.copy(),
        weights, aside, knots, known, axis, model.orders, "tau" in ops.missing(model.loss),
    )  # fmt: skip
