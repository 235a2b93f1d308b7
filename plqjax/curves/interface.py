"""`fit_curve`, the way in to nonlinear models."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np

from ..core.arrays import as_floating, as_numeric
from ..core.labels import require_same_rows
from ..core.precision import cast, run_in, working_dtype
from ..core.tracing import at_top_level, is_eager, namespace
from ..penalties import Penalty, StudentT, ops
from ..problem.inputs import as_loss, as_task
from ..problem.padding import can_pad, pad, trim
from ..problem.spread import is_auto
from ..problem.task import GivenWeights, Task
from ..runtime.calls import call
from ..solvers.driver import Options
from .diagnosis import check_curve, require_enough, review_curve
from .errors import summarised_curve
from .method import MAX_STEPS, CurveMethod, solve_curve
from .outcome import CurveFit
from .parameters import Signature, as_signature
from .predictor import CurvePredictor, Linearisation, as_inputs, labels_of, linearised
from .result import Curve


def fit_curve(
    f: Callable[..., Any],
    x: Any,
    y: Any,
    p0: Any,
    penalty: Penalty | None = None,
    *,
    sigma: Any = None,
    weights: Any = None,
    varying: Mapping[str, Any] | Literal["auto"] | None = None,
    bounds: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Curve:
    """Fit y ≈ f(x, *params), with a loss that tunes itself.

    By default this is `fit_robust`'s estimator with symmetric noise: it finds whether the spread
    follows the fitted value, sets clear outliers aside, and tunes a Student's t to the rest. On
    concrete arrays, bad input raises ValueError and non-convergence warns. Under jit or vmap, each
    curve's `status` says so instead.

    Args:
        f: the model, written with `jax.numpy`. It is called as `f(x, *p0)`, or `f(x, **p0)`.
        x: whatever `f` takes. Series and lists of numbers become arrays, and a table a dict.
        y: the data, in the shape that `f` returns. NaN is a gap.
        p0: the starting values: a sequence, or a dict by name. Each may be an array or a pytree,
            such as an equinox model, whose floats are estimated.
        penalty: a loss, to fit by maximum likelihood on all the points. Parameters that it gives
            are held fixed. `Quadratic()` is least squares, with its classical standard errors.
        sigma: each point's deviation, but for a common factor.
        weights: how many times each point counts. 0 drops it.
        varying: "auto" lets the spread follow the fitted value, and is the default unless `sigma`
            or `penalty` is given. `{}` asks for one spread. Or a design for each parameter of the
            penalty that varies, as in `fit`, with a row for each entry of `y`.
        bounds: (lower, upper). Each is a scalar, has an entry for each parameter, or is a dict of
            some of them by name.
        tol: the optimality residual that counts as converged. None is 1e-9, or 2e-5 in float32.
        max_steps: the most iterations in each descent. None is 500.
        progress: show a bar that counts the iterations.

    Returns:
        The estimates with their standard errors, and the curve.
    """
    require_same_rows(x=x, y=y, sigma=sigma, weights=weights)
    signature, start = as_signature(f, p0)
    labelled, x, y = (x, y), as_inputs(x), as_floating(as_numeric(y, "`y`"))
    auto = is_auto(varying) or (varying is None and penalty is None and sigma is None)
    sigma, weights = _like(y, sigma, "`sigma`"), _like(y, weights, "`weights`")
    task = _as_task(signature, y, penalty, sigma, weights, None if auto else varying, bounds)
    steps = MAX_STEPS if max_steps is None else max_steps
    method = CurveMethod.of(task, Options(tol=tol, max_steps=steps, progress=bool(progress)), auto)

    data = [task.y, *jax.tree.leaves(eqx.filter(x, eqx.is_array))]
    # What `f` closes over may be all that is traced.
    traced = lambda dtype: CurvePredictor.of(signature, x, dtype)
    probe = None if at_top_level() else traced(working_dtype(*data, eager=False))
    eager = is_eager(inputs := (task, start, x, probe))

    def compute(dtype: np.dtype) -> CurveFit:
        predictor = traced(dtype) if probe is None or eager else probe
        _require_shape(predictor, y)
        given = task, (start, None)
        padded, (first, _) = pad(*given) if (pads := eager and can_pad(*given)) else given  # type: ignore[misc]
        fit = solve_curve(predictor, padded.astype(dtype), cast(first, dtype), method, not eager)
        return _trimmed(fit, *task.A.shape) if pads else fit

    def review(fit: CurveFit, dtype: np.dtype) -> str | None:
        live: Any = np.asarray(task.weights) > 0
        first = lambda: linearised(traced(dtype), cast(start, dtype), live)
        return review_curve(task, fit, lambda: run_in(dtype, first), signature, y.shape)

    fit = call(compute, inputs, data, review, lambda: check_curve(task, start, signature, y.shape))
    summary = fit.summary or summarised_curve(task, fit, labels_of(*labelled, y.shape))
    summary = dataclasses.replace(summary, names=signature.names)
    x = x.copy() if eqx.is_array(x) and x.shape == y.shape else None
    shown = x, y.copy(), fit.at.fitted.reshape(y.shape), sigma is not None
    return Curve(fit.solution, summary, _on_bound(task, fit.solution.coef), *shown, signature)


def _like(y: Any, values: Any, name: str) -> Any:
    if values is None:
        return None
    values = as_floating(as_numeric(values, name))
    try:
        return namespace(values).broadcast_to(values, y.shape).copy()
    except ValueError:
        raise ValueError(
            f"{name} must have a value for each entry of `y`, whose shape is {y.shape}, but has "
            f"shape {values.shape}."
        ) from None


def _as_task(
    signature: Signature, y: Any, penalty: Any, sigma: Any, weights: Any, varying: Any, bounds: Any
) -> Task:
    """A regression on the entries of y, with no weight on its gaps and no design yet."""
    loss = as_loss(StudentT() if penalty is None else penalty)
    m, n = y.size, len(signature.names)
    robust = penalty is None or (ops.is_bounded(loss) and ops.missing(loss) == ["scale"])
    require_enough(m, n, robust)
    xp = namespace((y, weights, sigma))
    gaps = xp.isnan(y := xp.asarray(y).ravel())
    weights = xp.where(gaps, 0, xp.ones_like(y) if weights is None else weights.ravel())
    A, bounds = np.broadcast_to(np.zeros((), y.dtype), (m, n)), signature.bounds(bounds)
    task = as_task(A, xp.where(gaps, 0, y), loss, weights, bounds=bounds, varying=varying)
    given = None if sigma is None else xp.where(weights > 0, sigma.ravel(), 1)
    weighting = GivenWeights(xp.ones_like(y) if given is None else given, np.ones(()))  # type: ignore[arg-type]
    return task.replace(robust=robust, marginal=penalty is None, weighting=weighting)


def _require_shape(predictor: CurvePredictor, y: Any) -> None:
    if predictor.shape != y.shape:
        raise ValueError(
            f"`f` returns shape {predictor.shape}, but `y` has shape {y.shape}. For replicates of "
            "one curve, broadcast `x` to that shape. For a batch of curves, use jax.vmap."
        )


def _on_bound(task: Task, coef: Any) -> Any:
    coef = namespace((task, coef)).asarray(coef)
    lower, upper = cast(task.restrictions.bounds, coef.dtype) or (-np.inf, np.inf)
    return (coef <= lower) | (coef >= upper)


def _trimmed(fit: CurveFit, m: int, n: int) -> CurveFit:
    (coef, fitted, columns), scale = jax.device_get((fit.at, fit.scale))
    solution = trim(dataclasses.replace(fit.solution, _spread=None), m, n)
    solution = dataclasses.replace(solution, _spread=fit.solution._spread)
    return CurveFit(solution, Linearisation(coef[:n], fitted[:m], columns[:n, :m]), scale[:m])
