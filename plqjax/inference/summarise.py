"""`summary`: which figures a fit supports, and what they are."""

import math
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float

from ..core.labels import column_names, require_same_rows
from ..core.precision import cast, edge, epsilon
from ..core.stages import stage
from ..core.status import Limit, Status
from ..core.tracing import is_eager
from ..linalg.design import dense
from ..model.diagnosis import check_values
from ..model.inputs import as_task
from ..model.solution import Posed, Solution, as_fitted, as_posed
from ..penalties import Penalty, Quadratic, density, ops
from ..penalties.coordinates import slots
from ..penalties.domains import Interval
from . import standard_errors, thin_piece
from .cautions import cautions
from .report import Predictor, Summary
from .sample import Sample, cluster_numbers
from .scores import Model

_ROUNDINGS = 8  # in a residual, relative to its terms
_USUAL = 0.75  # the quantile of the residuals that is their usual size, even if half of them are 0
_SUM_POWER = 0.6  # the fit's own objective is good to ε to this power

_normalizing_term = stage(density.normalizing_term)


def summary(
    A: Any,
    y: Any,
    sol: Solution,
    *,
    weights: Any = None,
    covariance: Literal["sandwich", "model"] = "sandwich",
    clusters: Any = None,
    weighting: Literal["frequency", "sampling"] = "frequency",
) -> Summary:
    """Standard errors, intervals, AIC and BIC for a fit, allowing for its estimated shape.

    Args:
        A, y, weights: the data that `sol` was fitted to, with any rows that it set aside.
        covariance: "sandwich" holds for any independent noise. "model" takes the fitted density to
            be the noise's, in every row.
        clusters: a label for each row. The sandwich then lets rows with one label be dependent.
        weighting: "frequency" counts a row of weight 2 as two observations. "sampling" counts each
            row once, as a survey does, and then the weights' units do not matter.

    A figure that would not be valid is NaN, and the result's `notes` say why. This runs on concrete
    arrays, in float64.
    """
    check_options(covariance, weighting, clusters)
    if not isinstance(sol, Solution):
        raise ValueError(f"`sol` must be the Solution of a fit, not {type(sol).__name__}.")
    if not is_eager((A, y, sol, weights, clusters)):
        raise ValueError("`summary` needs concrete arrays. Call it outside jit, vmap and grad.")
    if sol.coef.ndim != 1:
        raise ValueError("`sol` is a batch. Pick one fit with jax.tree.map(lambda x: x[i], sol).")
    if not np.isfinite(np.asarray(sol.coef)).all():
        raise ValueError(f"`sol` holds no fit. {sol.message}")
    require_same_rows(A=A, y=y, weights=weights, clusters=clusters)
    sol = as_fitted(sol)
    with jax.enable_x64(True):
        penalty = cast(jax.device_get(ops.converted(sol.penalty)), np.float64)
        sample = _sample(A, y, weights, clusters, sol, penalty, weighting == "sampling")
        return _summarise(sample, sol, penalty, covariance == "sandwich", column_names(A))


def check_options(covariance: Any, weighting: Any, clusters: Any) -> None:
    if covariance not in ("sandwich", "model"):
        raise ValueError(f'`covariance` must be "sandwich" or "model", not {covariance!r}.')
    if weighting not in ("frequency", "sampling"):
        raise ValueError(f'`weighting` must be "frequency" or "sampling", not {weighting!r}.')
    if clusters is not None and covariance == "model":
        raise ValueError('`clusters` needs covariance="sandwich": the model has independent rows.')


def _sample(
    A: Any, y: Any, weights: Any, clusters: Any, sol: Solution, penalty: Penalty, sampling: bool
) -> Sample:
    regularized = int(sol._posed) & Posed.REGULARIZED
    task = as_task(A, y, penalty, weights, Quadratic() if regularized else None)
    check_values(task, column_names(A))
    (m, n), coef = task.A.shape, np.asarray(sol.coef, np.float64)
    if n != len(coef):
        raise ValueError(f"`A` has {n} columns, but `sol` has {len(coef)} coefficients.")
    weights = np.ones(m) if task.weights is None else np.asarray(task.weights, np.float64)
    if sol.set_aside is not None:
        if len(sol.set_aside) != m:
            raise ValueError(f"`A` has {m} rows, but `sol` was fitted to {len(sol.set_aside)}.")
        weights = np.where(np.asarray(sol.set_aside), 0, weights)
    live = weights > 0
    if clusters is not None:
        clusters = np.unique(cluster_numbers(clusters, m)[live], return_inverse=True)[1]
    A, y, weights = dense(task.A)[live], np.asarray(task.y, np.float64)[live], weights[live]
    r, eps = y - A @ coef, epsilon(sol.coef.dtype)
    rounding = _ROUNDINGS * eps * (abs(A) @ abs(coef) + abs(y))
    usual = lambda x: float(np.quantile(x, _USUAL, weights=weights, method="inverted_cdf"))
    resolution = edge(sol.coef.dtype) * usual(abs(r)) + usual(rounding)
    total = float(weights.sum())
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
        if abs(objective - float(sol.objective)) > slack + eps**_SUM_POWER * (
            abs(objective) + total
        ):
            raise ValueError(
                f"These are not the data of this fit: its objective is {float(sol.objective):.8g}, "
                f"and they give {float(objective):.8g}. Pass the same `A`, `y` and `weights`."
            )
        root = np.sqrt(copies * factor)[:, None]
        Q, R = np.linalg.qr(A * root)
        Q, basis = Q / root, np.linalg.inv(R)
    positions, size = np.flatnonzero(live), abs(A)
    indicators = np.all((size == 0) | (size == size.max(axis=0)), axis=0)
    return Sample(
        Q, basis, r, copies, factor, clusters, resolution, total, sampling, positions, indicators
    )


def effective_weights(weights: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """Sampling weights in the units that make their sum Kish's effective number of rows."""
    relative = weights / weights.max()
    return relative * (relative.sum() / (relative @ relative))


def _objective(
    penalty: Penalty, r: np.ndarray, weights: np.ndarray, rounding: np.ndarray
) -> tuple[float, float]:
    """The objective, and how far rounding in the residuals can move it."""
    value, *sides = (ops.on_host(ops.value, penalty, r + k * rounding) for k in (0, -1, 1))
    slack = sum(abs(side - value) for side in sides)
    return weights @ (value + float(_normalizing_term(penalty))), weights @ slack


def _summarise(
    sample: Sample, sol: Solution, penalty: Penalty, robust: bool, columns: list[str] | None
) -> Summary:
    n, posed, limit = len(sol.coef), Posed(int(sol._posed)), int(sol.limit)
    template = cast(jax.device_get(as_posed(sol)), np.float64)
    model = Model.of(template, penalty, Posed.MARGINAL in posed, limit != Limit.NONE)
    model = model._replace(priors=Posed.ROBUST in posed)
    (names, domains), jacobian = _parameters(template), model.jacobian
    has_density = bool(ops.is_coercive(penalty) or density.has_density(penalty))
    unfit = None if has_density else "the penalty has no density"
    unfit = standard_errors.IRREGULAR[Limit.EXACT_FIT] if limit == Limit.EXACT_FIT else unfit
    unfit = unfit if int(sol.status) == Status.CONVERGED else "the fit did not converge"

    sample, simplest = thin_piece.simplest(sample, model, limit)
    found = standard_errors.estimate(sample, sol, model, simplest, robust, has_density)
    notes, shape_stderr = list(found.notes), np.full(len(names), np.nan)
    if found.shape is not None:
        shape_stderr = np.sqrt(np.diag(jacobian @ found.shape @ jacobian.T))
    notes += cautions(sample, sol, model, simplest)

    uncounted = unfit or (standard_errors.SHRUNK if Posed.REGULARIZED in posed else None)
    count = sample.count if sample.sampling else sample.given_weight
    deviance = np.nan if uncounted else 2 * float(sol.objective) * (count / sample.given_weight)
    if sol.set_aside is not None and np.any(sol.set_aside) and not uncounted:
        notes.append("AIC and BIC cover only the rows that were kept.")
    notes += [f"No AIC or BIC: {uncounted}."] if uncounted else []
    error = None
    if not uncounted and limit not in standard_errors.IRREGULAR:
        error = sample.basis * math.exp(-float(density.log_information(penalty)) / 2)
        if sample.unequal:
            variances, axes = np.linalg.eigh(sample.gram(sample.factor))
            error = error @ (axes * np.sqrt(abs(variances)))
    return Summary(
        names=tuple(columns or (f"x{j}" for j in range(n))),
        coef=np.array(sol.coef, np.float64),
        cov=found.coef,
        shape_names=names,
        shape=np.array(model.values),
        shape_stderr=shape_stderr,
        aic=deviance + 2 * (n + len(names)),
        bic=deviance + math.log(count) * (n + len(names)),
        notes=tuple(notes),
        _title=f"{sol.penalty!r}\n{_method(sample, robust, found.corrected)}",
        _freedom=sample.freedom,
        _domains=domains,
        _cubed=tuple(np.isin(names, thin_piece.vanishing(model))),
        _predictor=Predictor(jax.tree.map(np.asarray, penalty), error, columns, unfit),
        _coef_freedom=found.freedom,
    )


def _method(sample: Sample, robust: bool, corrected: bool) -> str:
    rows = f"{sample.observations if sample.sampling else sample.given_weight:.10g} rows"
    if sample.sampling and sample.unequal:
        rows += f" with sampling weights (worth {sample.count:.0f})"
    kind = "sandwich" if robust else "model-based"
    kind = f"clustered ({sample.groups} clusters)" if sample.groups else kind
    return f"{rows}, {kind} standard errors{', corrected for small samples' * corrected}"


def _parameters(template: Penalty) -> tuple[tuple[str, ...], tuple[Interval, ...]]:
    """The names and domains of the estimated parameters."""
    names, domains, several = [], [], len(ops.components(template)) > 1
    for part, name, domain, _ in slots(template):
        name = f"{name}_{part + 1}" if several else name
        scalar = isinstance(domain, Interval)
        names += [name] if scalar else [f"{name}[{k}]" for k in range(domain.size)]
        domains += [
            domain if isinstance(domain, Interval) else Interval(-np.inf, np.inf)
        ] * domain.size
    return tuple(names), tuple(domains)
