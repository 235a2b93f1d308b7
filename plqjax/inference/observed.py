"""From the arguments of `summary` to the rows that it works on."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..core.labels import column_names
from ..core.precision import cast, edge, epsilon
from ..core.stages import stage
from ..core.tables import row_labels
from ..linalg.design import dense
from ..model.covariates import as_designs, label
from ..model.diagnosis import check_values
from ..model.inputs import as_task
from ..model.padding import by_row
from ..model.solution import Solution, as_posed
from ..model.task import ShapeDesigns
from ..penalties import Penalty, Quadratic, density, ops
from .sample import Sample, cluster_numbers

_ROUNDINGS = 8  # in a residual, relative to its terms
_USUAL = 0.75  # the quantile of the residuals that is their usual size, even if half of them are 0
_SUM_POWER = 0.6  # the fit's own objective is good to ε to this power
_INTERPOLATED = 1e-6  # the most that a row's log n_c errs by, if its shape varies

_normalizing_term = stage(density.normalizing_term)


class Data(NamedTuple):
    """As the user gave them."""

    A: Any
    y: Any
    weights: Any
    clusters: Any
    sampling: bool
    varying: Any


class Observed(NamedTuple):
    """The rows that have weight, each divided by its relative scale."""

    sample: Sample
    penalty: Penalty
    designs: ShapeDesigns | None
    y: Float[np.ndarray, " m"]  # as it was given
    labels: Any  # of all the caller's rows, if they have an index


def observed(data: Data, sol: Solution) -> Observed:
    penalty = cast(jax.device_get(ops.converted(sol.penalty)), np.float64)
    regularized = sol._record.regularized
    regularizer, varying = Quadratic() if regularized else None, _designs(data, sol)
    task = as_task(data.A, data.y, as_posed(sol), data.weights, regularizer, varying=varying)
    check_values(task, column_names(data.A))
    (m, n), coef = task.A.shape, np.asarray(sol.coef, np.float64)
    if n != len(coef):
        raise ValueError(f"`A` has {n} columns, but `sol` has {len(coef)} coefficients.")
    for rows in [sol.set_aside, *(p.value for p in ops.array_parameters(penalty))]:
        if rows is not None and len(rows) != m:
            raise ValueError(f"`A` has {m} rows, but `sol` was fitted to {len(rows)}.")
    weights = np.ones(m) if task.weights is None else np.asarray(task.weights, np.float64)
    if sol.set_aside is not None:
        weights = np.where(np.asarray(sol.set_aside), 0, weights)
    live, clusters, sampling = weights > 0, data.clusters, data.sampling
    if clusters is not None:
        clusters = np.unique(cluster_numbers(clusters, m)[live], return_inverse=True)[1]
    A, y, weights = dense(task.A)[live], np.asarray(task.y, np.float64)[live], weights[live]
    indicators = np.all((A == 0) | (abs(A) == abs(A).max(axis=0)), axis=0)
    penalty, total = by_row(penalty, lambda x: x[live]), float(weights.sum())
    if task.varying is not None:
        _require_same_designs(sol, task.varying)
    if np.ndim(penalty.scale):
        typical = np.exp(weights @ np.log(penalty.scale) / total)
        A, y = A * (typical / penalty.scale)[:, None], y * (typical / penalty.scale)
        penalty = ops.replaced(penalty, scale=np.array(typical))

    r, eps = y - A @ coef, epsilon(sol.coef.dtype)
    rounding = _ROUNDINGS * eps * (abs(A) @ abs(coef) + abs(y))
    usual = lambda x: float(np.quantile(x, _USUAL, weights=weights, method="inverted_cdf"))
    resolution = edge(sol.coef.dtype) * usual(abs(r)) + usual(rounding)
    if clusters is not None:
        # Neither a fraction of a row nor a row that is a cluster by itself can be a frequency.
        single = clusters.max() + 1 == len(y)
        sampling |= bool(single or np.any(weights % 1))
        clusters = None if single else clusters
    # Copies within a cluster are no new evidence. Only CR1 for least squares counts them.
    counted = not sampling and (clusters is None or ops.is_quadratic(penalty))
    ones = np.ones(len(y))
    copies, factor = (weights, ones) if counted else (ones, effective_weights(weights))
    Q, basis = A, np.eye(n)
    if not regularized:
        objective, slack = _objective(penalty, r, weights, rounding)
        require_objective(sol, objective, slack + eps**_SUM_POWER * (abs(objective) + total))
        root = np.sqrt(copies * factor)[:, None]
        Q, R = np.linalg.qr(A * root)
        Q, basis = Q / root, np.linalg.inv(R)
    sample = Sample(
        Q, basis, r, copies, factor, clusters, resolution, total, sampling, np.flatnonzero(live),
        indicators,
    )  # fmt: skip
    designs = jax.tree.map(lambda Z: np.asarray(Z, np.float64)[live], task.varying)
    labels = row_labels(data.A) if row_labels(data.y) is None else row_labels(data.y)
    return Observed(sample, penalty, designs, np.asarray(task.y, np.float64)[live], labels)


def effective_weights(weights: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """Sampling weights in the units that make their sum Kish's effective number of rows."""
    relative = weights / weights.max()
    return relative * (relative.sum() / (relative @ relative))


def require_objective(sol: Solution, objective: float, slack: float) -> None:
    if abs(objective - float(sol.objective)) > slack:
        raise ValueError(
            f"These are not the data of this fit: its objective is {float(sol.objective):.8g}, "
            f"and they give {float(objective):.8g}. Pass the same `A`, `y` and `weights`."
        )


def _designs(data: Data, sol: Solution) -> Any:
    if sol.varying is None:
        return None
    if data.varying is not None:
        return {name: Z for name, Z in as_designs(data.varying).items() if name in sol.varying}
    if sol._designs is None:
        raise ValueError("Pass the `varying` of this fit: a replicate does not keep it.")
    return sol._designs


def _require_same_designs(sol: Solution, designs: ShapeDesigns) -> None:
    if sol._designs is None:
        return
    for name, Z in sol._designs.items():
        given = np.asarray(designs.get(name, ()), Z.dtype)
        if not np.array_equal(given, Z):
            raise ValueError(
                f"{label(name)} is not that of this fit. Pass the same, or leave it out."
            )


def _objective(
    penalty: Penalty, r: np.ndarray, weights: np.ndarray, rounding: np.ndarray
) -> tuple[float, float]:
    """The objective, and how far rounding in the residuals can move it."""
    value, *sides = (ops.on_host(ops.value, penalty, r + k * rounding) for k in (0, -1, 1))
    slack = sum(abs(side - value) for side in sides)
    if not ops.array_parameters(penalty):
        return weights @ (value + float(_normalizing_term(penalty))), weights @ slack
    normalizer = ops.on_host(_log_normalizer, penalty, r)
    return weights @ (value + normalizer), weights @ (slack + _INTERPOLATED)


def _log_normalizer(penalty: Penalty, _: jax.Array) -> jax.Array:
    return density.log_normalizer(penalty)
