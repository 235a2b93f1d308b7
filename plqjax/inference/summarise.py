"""`summary`: which figures a fit supports, and what they are."""

import math
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..arrays import fresh
from ..labels import column_names, require_same_rows
from ..penalties import Penalty, Quadratic, density
from ..penalties.domains import Interval
from ..penalties.shape import Shape, family
from ..precision import cast, epsilon, is_eager
from ..problem.inputs import as_task, check_values
from ..solution import Posed, Solution
from ..status import Limit, Status
from . import standard_errors, thin_piece
from .cautions import cautions
from .report import Predictor, Summary, on_host
from .sample import Sample, cluster_numbers
from .scores import Model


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
        A, y, weights: the data that `sol` was fitted to.
        covariance: "sandwich" holds for any independent noise. "model" takes the fitted density to
            be the noise's, in every row.
        clusters: a label for each row. The sandwich then lets rows with one label be dependent.
        weighting: "frequency" counts a row of weight 2 as two observations. "sampling" counts each
            row once, as a survey does, and then the weights' units do not matter.

    A figure that would not be valid is NaN, and the result's `notes` say why. This runs on concrete
    arrays, in float64.
    """
    if covariance not in ("sandwich", "model"):
        raise ValueError(f'`covariance` must be "sandwich" or "model", not {covariance!r}.')
    if weighting not in ("frequency", "sampling"):
        raise ValueError(f'`weighting` must be "frequency" or "sampling", not {weighting!r}.')
    if clusters is not None and covariance == "model":
        raise ValueError('`clusters` needs covariance="sandwich": the model has independent rows.')
    if not isinstance(sol, Solution):
        raise ValueError(f"`sol` must be the Solution of a fit, not {type(sol).__name__}.")
    if not is_eager((A, y, sol, weights, clusters)):
        raise ValueError("`summary` needs concrete arrays. Call it outside jit, vmap and grad.")
    if sol.coef.ndim != 1:
        raise ValueError("`sol` is a batch. Pick one fit with jax.tree.map(lambda x: x[i], sol).")
    if not np.isfinite(sol.coef).all():
        raise ValueError(f"`sol` holds no fit. {sol.message}")
    require_same_rows(A=A, y=y, weights=weights, clusters=clusters)
    with jax.enable_x64(True):
        penalty = cast(fresh(sol.penalty._converted()), np.float64)
        sample = _sample(A, y, weights, clusters, sol, penalty, weighting == "sampling")
        return _summarise(sample, sol, penalty, covariance == "sandwich", column_names(A))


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
    live = weights > 0
    if clusters is not None:
        clusters = np.unique(cluster_numbers(clusters, m)[live], return_inverse=True)[1]
    A, y, weights = on_host(task.A)[live], np.asarray(task.y, np.float64)[live], weights[live]
    r, eps = y - A @ coef, epsilon(sol.coef.dtype)
    rounding = 8 * eps * (abs(A) @ abs(coef) + abs(y))
    usual = lambda x: float(np.quantile(x, 0.75, weights=weights, method="inverted_cdf"))
    resolution = eps**0.45 * usual(abs(r)) + usual(rounding)
    total = float(weights.sum())
    if clusters is not None:
        # Neither a fraction of a row nor a row that is a cluster by itself can be a frequency.
        single = clusters.max() + 1 == len(y)
        sampling |= bool(single or np.any(weights % 1))
        clusters = None if single else clusters
    # Copies within a cluster are no new evidence. Only CR1 for least squares counts them.
    counted = not sampling and (clusters is None or isinstance(penalty, Quadratic))
    ones = np.ones(len(y))
    copies, factor = (weights, ones) if counted else (ones, _effective(weights))
    Q, basis = A, np.eye(n)
    if not regularized:
        objective, slack = _objective(penalty, r, weights, rounding)
        if abs(objective - float(sol.objective)) > slack + eps**0.6 * (abs(objective) + total):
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


def _effective(weights: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """Sampling weights in the units that make their sum Kish's effective number of rows."""
    relative = weights / weights.max()
    return relative * (relative.sum() / (relative @ relative))


@eqx.filter_jit
def _objective(penalty: Penalty, r: Any, weights: Any, rounding: Any) -> tuple[Any, Any]:
    """The objective, and how far rounding in the residuals can move it."""
    normalizer, value = density.log_normalizer(penalty), penalty._value(r)
    slack = sum(abs(penalty._value(r + side * rounding) - value) for side in (-1, 1))
    return weights @ (value + jnp.where(normalizer == np.inf, 0, normalizer)), weights @ slack


def _summarise(
    sample: Sample, sol: Solution, penalty: Penalty, robust: bool, columns: list[str] | None
) -> Summary:
    n, posed, limit = len(sol.coef), Posed(int(sol._posed)), int(sol.limit)
    shape = family(_as_posed(penalty, int(sol._estimated)), np.float64)
    model = Model.of(shape, penalty, Posed.MARGINAL in posed, limit != Limit.NONE)
    names, domains, values, jacobian = _parameters(shape, model.theta)
    has_density = bool(density.has_density(penalty))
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
        shape=values,
        shape_stderr=shape_stderr,
        aic=deviance + 2 * (n + len(names)),
        bic=deviance + math.log(count) * (n + len(names)),
        notes=tuple(notes),
        _title=f"{sol.penalty!r}\n{_method(sample, robust, found.corrected)}",
        _freedom=sample.freedom,
        _domains=domains,
        _cubed=tuple(np.isin(names, thin_piece.vanishing(shape))),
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


def _as_posed(penalty: Penalty, estimated: int) -> Penalty:
    """`penalty` without the parameters that were left out of it."""
    bits = (estimated >> k & 1 for k in range(1 << 16))
    blank = lambda part: part._replace(**{name: None for name in part._domains() if next(bits)})
    return penalty._map_parts(blank)


def _parameters(shape: Shape, theta: Any) -> tuple[Any, Any, np.ndarray, np.ndarray]:
    """The names, domains and values of the estimated parameters, and their Jacobian in θ."""
    names, domains, several = [], [], len(shape.template._parts()) > 1
    for part, name, domain, _ in shape._slots():
        name = f"{name}_{part + 1}" if several else name
        scalar = isinstance(domain, Interval)
        names += [name] if scalar else [f"{name}[{k}]" for k in range(domain.size)]
        domains += [domain if scalar else Interval(-np.inf, np.inf)] * domain.size
    jacobian, values = _values(shape, theta)
    return tuple(names), tuple(domains), np.array(values), np.asarray(jacobian)


@eqx.filter_jit
def _values(shape: Shape, theta: Any) -> tuple[Any, Any]:
    def values(theta: Any) -> Any:
        parts = shape.penalty(theta)._parts()
        return (
            shape._join([getattr(parts[i], name).ravel() for i, name, *_ in shape._slots()]),
        ) * 2

    return jax.jacfwd(values, has_aux=True)(theta)
