"""From the arguments of `summary` to the rows that it works on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import as_floating
from ..core.labels import column_names
from ..core.precision import TINY, cast, edge, epsilon
from ..core.tables import row_labels
from ..core.tracing import is_eager, is_traced, namespace
from ..linalg.design import dense
from ..penalties import Penalty, Quadratic, ops
from ..problem.centring import quantiles
from ..problem.covariates import as_designs, label
from ..problem.diagnosis import check_values
from ..problem.inputs import as_task, densified
from ..problem.padding import by_row
from ..problem.solution import Solution
from ..problem.task import ShapeDesigns, Task
from ..problem.weighting import effective_weights
from .dependence import Dependence
from .effects import Effects, Elimination
from .fitted import FittedLoss, template_of
from .sample import Sample, Values, may_hold

_ROUNDINGS = 8  # in a residual, relative to its terms
_USUAL = 0.75  # the quantile of the residuals that is their usual size, even if half of them are 0
_REACH = 0.5  # of a secant, in that size: see `python -m benchmarks.additive.ablation`


class Data(NamedTuple):
    """As the user gave them."""

    A: Any
    y: Any
    weights: Any
    clusters: Any
    weighting: str
    varying: Any
    effects: Effects | None = None


class Observed(NamedTuple):
    """The rows, each divided by its relative scale."""

    sample: Sample
    model: FittedLoss
    y: Values  # as it was given
    weights: Values  # as the fit had them, but 1 for a precision
    log_scales: Values  # what dividing the rows took from the objective
    rounding: Values  # in each residual
    usual: Values  # the size of a residual
    sampling: Values  # whether the weights are a survey's, so that their sum counts nothing
    indicators: Values  # the columns whose entries are 0 or of one size
    # Whether, under a trace, the arguments are seen not to be the fit's; None if they cannot be.
    foreign: Values | None
    labels: Any  # of the rows, if they have an index

    @property
    def ordinary(self) -> int:
        """How many of the coefficients are those of no effect."""
        elimination = self.sample.elimination
        return elimination.effects.ordinary if elimination else len(self.sample.basis)


def placed(tree: Any, eager: bool) -> Any:
    """In NumPy's float64, or else as tracers of JAX's widest floats."""
    if eager:
        return cast(jax.device_get(tree), np.float64)
    return jax.lax.optimization_barrier(cast(tree, jnp.result_type(float)))


def checked(data: Data, sol: Solution, penalty: Penalty, varying: Any = None) -> Task:
    """The data as dense arrays of one kind, with weights."""
    regularizer = Quadratic() if data.effects or may_hold(sol._record.regularized) else None
    task = as_task(data.A, data.y, penalty, data.weights, regularizer, varying=varying)
    if not is_traced(task):
        check_values(task, column_names(data.A))
    (m, n), count = task.A.shape, sol.coef.shape[-1]
    if n != count:
        raise ValueError(f"`A` has {n} columns, but `sol` has {count} coefficients.")
    arrays = ops.array_parameters(sol.penalty) if sol.taus is None else []
    for rows in [sol.set_aside, *(p.value for p in arrays)]:
        if rows is not None and len(rows) != m:
            raise ValueError(f"`A` has {m} rows, but `sol` was fitted to {len(rows)}.")
    A = densified(task).A if is_traced(task.A) else dense(task.A)
    given = A, task.y, np.ones(m) if task.weights is None else task.weights, task.varying
    given = jax.tree.map(as_floating, given)
    A, y, weights, varying = placed(given, is_eager((given, sol)))
    return task.replace(A=A, y=y, weights=weights, varying=varying)


def observed(data: Data, sol: Solution) -> Observed:
    template = template_of(sol)
    task = checked(data, sol, template, _designs(data, sol))
    xp, foreign = namespace(task.y), _foreign(data, sol, task.varying)
    given: Any = (ops.converted(sol.penalty), template, sol.coef, sol._spread)
    penalty, template, coef, spread = placed(given, xp is np)
    weights = xp.where(False if sol.set_aside is None else sol.set_aside, 0, task.weights)
    live = weights > 0
    A, y = xp.where(live[:, None], task.A, 0), xp.where(live, task.y, 0)
    indicators = xp.all((A == 0) | (abs(A) == abs(A).max(axis=0)), axis=0)

    effects, scale = data.effects, xp.ones_like(y)
    if spread is not None:
        scale = xp.where(live, spread.relative_scale(effects.variables if effects else A), 1)
    if data.weighting == "precision":
        scale, weights = scale / xp.sqrt(xp.where(live, weights, 1)), live.astype(y.dtype)
    penalty = by_row(penalty, lambda x: xp.where(live, x, x[xp.argmax(live)]))
    if _stretches(penalty):
        own = ops.named_parameters(penalty)["scale"]
        typical = xp.asarray(xp.exp(weights @ xp.log(own.value) / weights.sum()))
        scale, penalty = scale * own.value / typical, ops.with_parameters(penalty, [own], [typical])
    A, y = A / scale[:, None], (y - live * effects.offset if effects else y) / scale

    r, coarsest = y - A @ coef, max(sol.coef.dtype, y.dtype, key=epsilon)
    rounding = _ROUNDINGS * epsilon(coarsest) * (abs(A) @ abs(coef) + abs(y))
    usual = quantiles(abs(r), weights, _USUAL)
    resolution = edge(coarsest) * usual + quantiles(rounding, weights, _USUAL)
    dependence, sampling = None, xp.asarray(data.weighting == "sampling")
    if data.clusters is not None:
        # Neither a fraction of a row nor a row that is a cluster by itself can be a frequency.
        dependence = Dependence.of(data.clusters, len(y))
        sampling = sampling | dependence.is_by_row | xp.any(weights % 1)
        dependence = None if dependence.is_by_row else dependence
    # Copies within a cluster are no new evidence.
    copies, factor = weights, live.astype(y.dtype)
    if data.weighting == "sampling" or data.clusters is not None:
        copies, factor = factor, effective_weights(weights)
    elimination, priors = None, []
    if effects:
        entries, reach = live * (effects.levels >= 0) / scale, _REACH * usual + resolution
        curvature = _usual_curvature(penalty, r, weights, reach)
        elimination = Elimination(effects, entries, copies * factor, curvature, A)
        A = elimination.centred
        priors = [x.rows / np.sqrt(curvature) for x in elimination.prior_rows(np.zeros(0))]
    basis = xp.zeros((len(coef),) * 2, y.dtype)
    if (priors or len(y) >= len(coef)) and may_hold(~sol._record.regularized):
        R = xp.linalg.qr(xp.vstack([A * xp.sqrt(copies * factor)[:, None], *priors]), mode="r")
        basis = xp.linalg.inv(R) if may_hold(xp.all(xp.diag(R) != 0)) else basis
        A = A @ basis
    sample = Sample(A, basis, r, copies, factor, dependence, resolution, elimination)
    labels = row_labels(data.A) if row_labels(data.y) is None else row_labels(data.y)
    return Observed(
        sample, FittedLoss.of(sol, template, penalty, sample, task.varying), task.y, weights,
        weights @ xp.log(scale), rounding, usual, sampling, indicators, foreign, labels,
    )  # fmt: skip


def _usual_curvature(penalty: Penalty, r: Values, weights: Values, reach: Values) -> float:
    """The mean of the secants that `reach` so far each way."""
    above, below = ops.on_host(ops.slope, penalty, np.stack([r + reach, r - reach]))
    return max(weights @ (above - below) / (2 * reach * weights.sum()), TINY)


def misses_objective(sol: Solution, objective: Values, slack: Values) -> Values:
    """A flag under a trace. Otherwise it is False, or an error."""
    missed = abs(objective - sol.objective) > slack
    if not is_traced(missed) and missed:
        raise ValueError(
            f"These are not the data of this fit: its objective is {float(sol.objective):.8g}, "
            f"and they give {float(objective):.8g}. Pass the same `A`, `y` and `weights`."
        )
    return missed | (objective != objective) & (sol.objective == sol.objective)


def _stretches(penalty: Penalty) -> bool:
    """Whether a scale varies, and is the unit of the whole penalty."""
    (_, _, shift, part), *others = ops.summands(penalty)
    return bool(np.ndim(part.scale)) and type(shift) is float and not others


def _designs(data: Data, sol: Solution) -> Any:
    if sol.varying is None:
        return None
    if data.varying is not None:
        return {name: Z for name, Z in as_designs(data.varying).items() if name in sol.varying}
    if sol._designs is None:
        raise ValueError("Pass the `varying` of this fit: a replicate does not keep it.")
    return sol._designs


def _foreign(data: Data, sol: Solution, designs: ShapeDesigns | None) -> Values:
    flag = (sol._record.precision != (data.weighting == "precision")) & (data.weights is not None)
    if not is_traced(flag) and flag:
        raise ValueError(
            'This fit took its weights as precisions, so pass weighting="precision" here too.'
            if data.weighting != "precision"
            else 'weighting="precision" changes the fit, so pass it to the fit too.'
        )
    for name, Z in (sol._designs or {}).items():
        given = (designs or {}).get(name)
        xp = namespace((given, Z))
        same = given is not None and xp.array_equal(xp.asarray(given, xp.asarray(Z).dtype), Z)
        if not (is_traced(same) or same):
            raise ValueError(
                f"{label(name)} is not that of this fit. Pass the same, or leave it out."
            )
        flag = flag | ~xp.asarray(same)
    return flag
