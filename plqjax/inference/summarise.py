"""`summary`: which figures a fit supports, and what they are."""

import math
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import column_names
from ..penalties import Penalty, Quadratic, density
from ..penalties.domains import Interval
from ..penalties.shape import Shape, family
from ..precision import cast, epsilon, is_eager
from ..problem.inputs import as_task, check_values
from ..solution import Posed, Solution
from ..status import Limit, Status
from . import thin_piece
from .covariance import Covariance, Model, covariance
from .report import Predictor, Summary, on_host
from .sample import Sample, Unavailable, cluster_numbers

_IRREGULAR = {
    Limit.ONE_SIDED: "at the one-sided limit the fit rests on a few extreme rows",
    Limit.UNIFORM: "at the uniform limit the fit rests on a few extreme rows",
    Limit.EXACT_FIT: "the fit is exact, so the scale collapsed and the likelihood is unbounded",
}
_SHRUNK = (
    "a regularizer, such as a lasso or a ridge, biases the coefficients by an unknown amount and "
    "leaves no count of parameters"
)


def summary(
    A: Any,
    y: Any,
    sol: Solution,
    *,
    weights: Any = None,
    covariance: Literal["sandwich", "model"] = "sandwich",
    clusters: Any = None,
) -> Summary:
    """Standard errors, intervals, AIC and BIC for a fit, allowing for its estimated shape.

    Args:
        A, y, weights: the data that `sol` was fitted to.
        covariance: "sandwich" holds for any independent noise. "model" takes the fitted density to
            be the noise's, in every row.
        clusters: a label for each row. The sandwich then lets rows with one label be dependent.

    A figure that would not be valid is NaN, and the result's `notes` say why. This runs on concrete
    arrays, in float64.
    """
    if covariance not in ("sandwich", "model"):
        raise ValueError(f'`covariance` must be "sandwich" or "model", not {covariance!r}.')
    if clusters is not None and covariance == "model":
        raise ValueError('`clusters` needs covariance="sandwich": the model has independent rows.')
    if not isinstance(sol, Solution):
        raise ValueError(f"`sol` must be the Solution of a fit, not {type(sol).__name__}.")
    if not is_eager((A, y, sol, weights)):
        raise ValueError("`summary` needs concrete arrays. Call it outside jit, vmap and grad.")
    if sol.coef.ndim != 1:
        raise ValueError("`sol` is a batch. Pick one fit with jax.tree.map(lambda x: x[i], sol).")
    if not np.isfinite(sol.coef).all():
        raise ValueError(f"`sol` holds no fit. {sol.message}")
    with jax.enable_x64(True):
        penalty = cast(sol.penalty, np.float64)
        sample = _sample(A, y, weights, clusters, sol, penalty)
        return _summarise(sample, sol, penalty, covariance == "sandwich", column_names(A))


def _sample(A: Any, y: Any, weights: Any, clusters: Any, sol: Solution, penalty: Penalty) -> Sample:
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
    if regularized:
        return Sample(A, np.eye(n), r, weights, clusters, resolution)

    objective, slack = _objective(penalty, r, weights, rounding)
    if abs(objective - float(sol.objective)) > slack + eps**0.6 * (abs(objective) + weights.sum()):
        raise ValueError(
            f"These are not the data of this fit: its objective is {float(sol.objective):.8g}, and "
            f"they give {float(objective):.8g}. Pass the same `A`, `y` and `weights`."
        )
    root = np.sqrt(weights)[:, None]
    Q, R = np.linalg.qr(A * root)
    return Sample(Q / root, np.linalg.inv(R), r, weights, clusters, resolution)


@eqx.filter_jit
def _objective(penalty: Penalty, r: Any, weights: Any, rounding: Any) -> tuple[Any, Any]:
    """The objective, and how far rounding in the residuals can move it."""
    normalizer, value = density.log_normalizer(penalty), penalty._value(r)
    slack = sum(abs(penalty._value(r + side * rounding) - value) for side in (-1, 1))
    return weights @ (value + jnp.where(normalizer == np.inf, 0, normalizer)), weights @ slack


def _summarise(
    sample: Sample, sol: Solution, penalty: Penalty, robust: bool, columns: list[str] | None
) -> Summary:
    n, count, posed, limit = len(sol.coef), sample.count, Posed(int(sol._posed)), int(sol.limit)
    shape = family(_as_posed(penalty, int(sol._estimated)), np.float64)
    model = Model.of(shape, penalty, Posed.MARGINAL in posed, limit != Limit.NONE)
    names, domains, values, jacobian = _parameters(shape, model.theta)
    cov, shape_stderr, notes = np.full((n, n), np.nan), np.full(shape.size, np.nan), []
    has_density = bool(density.has_density(penalty))
    unfit = None if has_density else "the penalty has no density"
    unfit = _IRREGULAR[Limit.EXACT_FIT] if limit == Limit.EXACT_FIT else unfit
    unfit = unfit if int(sol.status) == Status.CONVERGED else "the fit did not converge"

    try:
        _require_regular(sample, sol, model, robust, has_density)
        found = covariance(sample, thin_piece.simplest(model, limit), robust)
        cov = found.coef
        notes += _shape_notes(sample, model, found, sol)
        if doubt := thin_piece.doubt_in_mode(model, count):
            constant = sample.basis @ (sample.weights @ sample.Q)
            cov += doubt**2 * np.outer(constant, constant)
            notes.append(
                "The data say little about the width of the quadratic piece, which moves the "
                "fitted line. An intercept's standard error includes a rough allowance for that."
            )
        if found.shape is not None and not model.at_limit:
            shape_stderr = np.sqrt(np.diag(jacobian @ found.shape @ jacobian.T))
        if not robust and not shape.scales.any():
            notes.append("The scale was given, and these errors hold only if it is the noise's.")
        if robust and (lone := sample.unsupported()).any():
            cov[lone] = cov[:, lone] = np.nan
            notes.append(
                "No standard error for a coefficient that rests on one row or cluster, whose noise "
                'a sandwich cannot see. covariance="model" gives one.'
            )
    except Unavailable as reason:
        notes.append(f"No standard errors: {reason}.")

    uncounted = unfit or (_SHRUNK if Posed.REGULARIZED in posed else None)
    deviance = np.nan if uncounted else 2 * float(sol.objective)
    notes += [f"No AIC or BIC: {uncounted}."] if uncounted else []
    error = None
    if not uncounted and limit not in _IRREGULAR:
        error = sample.basis * math.exp(-float(density.log_information(penalty)) / 2)
    groups = None if sample.clusters is None else int(sample.clusters.max()) + 1
    kind = f"clustered ({groups} clusters)" if groups else "sandwich" if robust else "model-based"
    return Summary(
        names=tuple(columns or (f"x{j}" for j in range(n))),
        coef=np.array(sol.coef, np.float64),
        cov=cov,
        shape_names=names,
        shape=values,
        shape_stderr=shape_stderr,
        aic=deviance + 2 * (n + shape.size),
        bic=deviance + math.log(count) * (n + shape.size),
        notes=tuple(notes),
        _title=f"{sol.penalty!r}\n{count:.10g} rows, {kind} standard errors",
        _freedom=max(groups - 1 if groups else count - n, 1),
        _domains=domains,
        _cubed=tuple(np.isin(names, thin_piece.vanishing(shape))),
        _predictor=Predictor(jax.tree.map(np.asarray, penalty), error, columns, unfit),
    )


def _require_regular(
    sample: Sample, sol: Solution, model: Model, robust: bool, has_density: bool
) -> None:
    """Raise `Unavailable` where estimates are not near to normally distributed about the truth."""
    n, posed = len(sol.coef), int(sol._posed)
    if int(sol.status) != Status.CONVERGED:
        raise Unavailable("the fit did not converge")
    if posed & Posed.REGULARIZED:
        raise Unavailable(_SHRUNK)
    if posed & Posed.CONSTRAINED:
        raise Unavailable(
            "estimates pile up on bounds and constraints. If none is active, fit without them"
        )
    if int(sol.limit) in _IRREGULAR:
        raise Unavailable(f"{_IRREGULAR[Limit(int(sol.limit))]}. Give the shape's parameters")
    if not (robust or has_density):
        raise Unavailable('the penalty has no density. Use covariance="sandwich"')
    # Only least squares has an exact theory for small samples.
    exact = isinstance(sol.penalty, Quadratic) and not robust
    needed = n + 1 if exact else n + model.shape.size + max(n, 10)
    if sample.count < needed:
        raise Unavailable(
            f"too few rows: there are {sample.count:g}, counting weights as frequencies, and this "
            f"model needs {needed}"
        )
    if sample.clusters is not None and sample.clusters.max() < 4:
        raise Unavailable("too few clusters: it takes at least 5")


def _shape_notes(sample: Sample, model: Model, found: Covariance, sol: Solution) -> list[str]:
    notes, n = [], len(sol.coef)
    if model.at_limit:
        notes.append(
            f"No standard errors for the shape, which is at a limit ({Limit(int(sol.limit)).name}) "
            "where its estimate is not normally distributed. The coefficients' are those of the "
            "limiting model."
        )
    if found.shape is None:
        notes.append(
            "The likelihood is too flat to give the shape a standard error. The coefficients' take "
            "the fitted shape as given, so they leave out how an intercept moves with it."
        )
    elif model.shape.size and not (model.marginal or model.at_limit) and n * n > sample.count:
        notes.append(
            "With this many coefficients for the rows, the shape is biased and its intervals are "
            'off centre. Fit with criterion="marginal".'
        )
    return notes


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
