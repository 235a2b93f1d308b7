"""What `fit_curve` returns."""

import dataclasses
import math
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..core.arrays import as_numeric, require_one_of
from ..core.precision import cast, run_in
from ..core.status import Status
from ..core.tracing import is_eager, is_traced, namespace
from ..inference.observed import placed
from ..inference.report import Summary, computing
from ..inference.sample import Values
from ..inference.student import check_level
from ..penalties import Penalty
from ..problem.solution import Solution, picked
from ..runtime.calls import warn
from ..runtime.stages import stage
from ..storage import stored
from .parameters import Signature
from .predictor import CurvePredictor, as_inputs

_FOR_DETAILS = "Call outside jit and vmap for an error that says which."
_STATUS_TEXT = {
    Status.MAX_STEPS: (
        "Not converged: the step limit was reached. A parameter may be running off to infinity. "
        "Try another `p0`, give `bounds`, or raise `max_steps`."
    ),
    Status.STALLED: (
        "Not converged: no step made progress. Try another `p0`, or float64. `f` must be smooth in "
        "its parameters, and finite near the answer."
    ),
    Status.NONFINITE_INPUT: (
        f"Not solved: `y` is infinite, or `f` is not finite at `p0`. {_FOR_DETAILS}"
    ),
    Status.INVALID_INPUT: (
        "Not solved: there are too few points, or a weight, a `sigma` or a parameter of the "
        f"penalty is outside its domain. {_FOR_DETAILS}"
    ),
    Status.SINGULAR: (
        "Not converged: where the fit ended, the data cannot tell some parameters apart, or the "
        "curve does not depend on one. An ordinary call names them."
    ),
    Status.INFEASIBLE: "Not solved: a lower bound is above its upper bound.",
}


def message_of(solution: Solution) -> Any:
    usual = np.array(solution.message, object)
    return np.vectorize(_STATUS_TEXT.get, otypes=[object])(np.asarray(solution.status), usual)[()]


@stored("Curve")
class Curve(eqx.Module):
    """The result of `fit_curve`, which prints as a table. It is a pytree, so vmap returns it.

    Attributes:
        params: the estimates, in the structure of `p0`.
        names: a name for each number in them, from the signature of `f`.
        coef: those numbers, as a vector.
        stderr: their standard errors.
        cov: their covariance matrix.
        penalty: the loss, with every parameter filled in. Its scale is a typical point's.
        set_aside: in the shape of `y`, whether each point was left out as an outlier; or None if
            the penalty was named.
        objective: the negative log-likelihood of the points that were kept.
        converged: whether the optimality conditions were checked and hold.
        status: why the solver stopped, as a `Status`.
        message: that in words; for a batch, an array of strings.
        notes: cautions, and the reason for every figure that is NaN because it would not be valid.
    """

    _solution: Solution
    _summary: Summary
    _on_bound: Values
    _x: Values | None  # if it has the shape of y
    _y: Values
    _fitted: Values
    _has_sigma: bool = eqx.field(static=True)
    _signature: Signature = eqx.field(static=True)

    @property
    def params(self) -> PyTree:
        return self._signature.params(self.coef)

    @property
    def names(self) -> tuple[str, ...]:
        return self._signature.names

    @property
    def coef(self) -> Values:
        return self._solution.coef

    @property
    def stderr(self) -> Values:
        return self._summary.stderr

    @property
    def cov(self) -> Values:
        return self._summary.cov

    @property
    def penalty(self) -> Penalty:
        return self._solution.penalty

    @property
    def set_aside(self) -> Values | None:
        aside = self._solution.set_aside
        return None if aside is None else aside.reshape(self._y.shape)

    @property
    def objective(self) -> Values:
        return self._solution.objective

    @property
    def converged(self) -> Values:
        return self._solution.converged

    @property
    def status(self) -> Values:
        return self._solution.status

    @property
    def message(self) -> Any:
        return message_of(self._solution)

    @property
    def notes(self) -> tuple[str, ...]:
        return self._summary.notes + self._about_bounds()

    def _about_bounds(self) -> tuple[str, ...]:
        on = np.asarray(self._on_bound).reshape(-1, len(self.names)).any(axis=0)
        names = ", ".join(name for name, x in zip(self.names, np.ravel(on), strict=True) if x)
        where = " in some fits" * bool(np.ndim(self.status))
        note = f"On a bound{where}: {names}. The errors are those of a fit with no bounds."
        return (note,) if names else ()

    def conf_int(self, level: float = 0.95) -> Values:
        """Lower and upper confidence limits for each entry of `coef`, with coverage `level`."""
        return self._summary.conf_int(level)

    def predict(self, x: Any) -> Values:
        """The curve at `x`. For a batch, each fit's."""
        return self._with_predictor(x, _values)

    def interval(
        self,
        x: Any,
        level: float = 0.95,
        kind: Literal["confidence", "prediction"] = "confidence",
        *,
        sigma: Any = None,
        varying: Mapping[str, Any] | None = None,
    ) -> Values:
        """Lower and upper limits at `x`, along a new last axis.

        Args:
            x: as `f` takes it.
            level: the coverage of each interval.
            kind: "confidence" for the curve, or "prediction" for a new y. Both allow for the error
                of the fit.
            sigma: for a prediction, the new points' relative deviations, if the fit had any.
            varying: for a prediction, the new points' designs, if the fit was given any.
        """
        check_level(level)
        require_one_of(kind, ("confidence", "prediction"), "`kind`")
        if np.ndim(self.status):
            one = lambda fit: fit.interval(x, level, kind, sigma=sigma, varying=varying)
            return jax.vmap(one)(self)
        if kind == "prediction" and (refusal := self._summary._forecast.refusal):
            raise ValueError(f"There are no prediction intervals: {refusal}.")
        if kind == "prediction" and sigma is None and self._has_sigma:
            warn("The fit had `sigma`, so these limits are for new points whose `sigma` is 1.")
        sigma = 1.0 if sigma is None else sigma
        values, A = self._with_predictor(x, _tangents)
        given = self._summary._forecast, values, A, as_numeric(sigma, "`sigma`")
        with computing(eager := is_eager(given)):
            forecast, values, A, sigma = placed(given, eager)
            xp, fitted = namespace(values), values.reshape(-1, 1)
            if kind == "confidence":
                reach = forecast.margin(A, level, False)[:, None] * np.array([-1, 1], np.float32)
            else:
                spread, sigma = forecast.spread, xp.broadcast_to(sigma, values.shape).ravel()
                forecast = dataclasses.replace(forecast, spread=None, skewed=False)
                rows = forecast.rows(A, varying)
                rows = rows if spread is None else rows.following(spread, fitted)
                reach = forecast.limits(rows._replace(relative=rows.relative * sigma), level)
            return (fitted + reach).reshape(*values.shape, 2)

    def plot(self, ax: Any = None) -> Any:
        """Draw the data, the curve, its 95% bands and the outliers on `ax` or a new figure.

        If `x` is not one variable, the data are drawn against the fitted values. Returns the axes.
        """
        from .picture import plot_curve

        if np.ndim(self.status):
            raise ValueError("This is a batch. Pick one fit with curves[i].")
        return plot_curve(self, ax)

    def _with_predictor(self, x: Any, compute: Callable[[CurvePredictor, Values], Any]) -> Any:
        x, dtype = as_inputs(x), self.coef.dtype
        dtype = dtype if is_eager((x, self.coef)) else jax.dtypes.canonicalize_dtype(dtype)
        predictor = lambda: CurvePredictor.of(self._signature, x, dtype)
        return run_in(dtype, lambda: compute(predictor(), cast(self.coef, dtype)))

    def __getitem__(self, index: Any) -> "Curve":
        """One fit of a batch; or several, for a slice or a mask."""
        return picked(self, index)

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Curve({', '.join(self.names)})"
        if np.ndim(self.status):
            count = f"{np.sum(self.converged)} of {np.size(self.status)} curves converged."
            lines = [f"{count} Pick one with curves[i].", *self.notes]
            return "\n".join(textwrap.fill(line, 88) for line in lines)
        extra = [*([] if self.converged else [self.message]), *self._about_bounds()]
        return "\n".join([repr(self._summary), *(textwrap.fill(line, 88) for line in extra)])


@stage
def _values(predictor: CurvePredictor, coef: Values) -> Values:
    values = jax.vmap(predictor)(coef.reshape(-1, coef.shape[-1]))
    return values.reshape(coef.shape[:-1] + predictor.shape)


@stage
def _tangents(predictor: CurvePredictor, coef: Values) -> tuple[Values, Values]:
    at = predictor.linearised(coef, np.ones(math.prod(predictor.shape), bool))  # type: ignore[arg-type]
    return at.fitted.reshape(predictor.shape), at.columns.T
