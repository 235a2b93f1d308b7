"""The standard errors of a curve, which are those of the regression on its tangent."""

import dataclasses

import jax

from ..core.tracing import is_eager, is_traced, namespace
from ..inference.assembly import summarised, written
from ..inference.observed import Data, observed, placed
from ..inference.report import Summary, computing
from ..penalties import ops
from ..problem.solution import as_fitted
from ..problem.task import Task
from .outcome import CurveFit


def summarised_curve(task: Task, fit: CurveFit, labels: object = None) -> Summary:
    """Least squares with known relative scales has its classical table. All else has a sandwich."""
    sol, at, scale, _ = fit
    classical = ops.is_quadratic(task.penalty) and task.varying is None and sol._spread is None
    with computing(eager := is_eager((task, sol, at))):
        sol = jax.device_get(sol) if eager else sol
        sol = sol if is_traced(sol._posed) else as_fitted(sol)
        (coef, fitted, columns), y, weights, scale = placed(
            (at, task.y, task.weights, scale), eager
        )
        xp, A = namespace(y), columns.T / scale[:, None]
        r = xp.where(weights > 0, y - fitted, 0) / scale
        data = Data(A, r + A @ coef, weights, None, "frequency", None)
        given = observed(data, dataclasses.replace(sol, _spread=None))
        given = given._replace(y=y, foreign=None, labels=labels)
        table = summarised(data, given, sol, "model" if classical else "sandwich")[0]
        return written(table, given, sol)
