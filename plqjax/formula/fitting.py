"""From a design to a `Model`, by way of the array functions."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..core.status import Limit, Status
from ..inference.observed import effective_weights
from ..inference.summarise import check_options, summary
from ..model.inputs import as_loss
from ..model.solution import Solution, as_fitted, as_posed
from ..penalties import check_loss, ops
from ..regression.fit import fit
from ..regression.robust import ROBUST_PENALTY, fit_robust
from .model import Model
from .noise import Noise, is_skewed
from .reading import Table
from .spread import uneven_coverage

_ON_THE_LINE = 1e-4  # times the typical residual

Vector = Float[np.ndarray, " m"]


def fitted(table: Table, penalty: Any, weighting: Any, covariance: Any, progress: bool) -> Model:
    A, y, weights = table.A, table.y.to_numpy(), table.weights
    loss = ROBUST_PENALTY if penalty is None else as_loss(penalty)
    robust = penalty is None or (ops.is_bounded(loss) and loss.scale is None)
    sampled = weighting == "sampling" and weights is not None
    if covariance is None:
        plain = ops.is_quadratic(loss) and loss.scale is None and not table.varying
        covariance = "model" if plain and not sampled and table.clusters is None else "sandwich"
    check_options(covariance, weighting, table.clusters)
    if sampled and weights is not None:
        weights = effective_weights(weights)

    design = pd.DataFrame(A, table.y.index, table.terms.names, copy=False)
    varying = {k: pd.DataFrame(Z, design.index, x.names) for k, (x, Z) in table.varying.items()}
    rows: dict[str, Any] = {"weights": weights, "varying": varying or None}
    solution = (fit_robust if robust else fit)(design, y, loss, progress=progress, **rows)
    solution = jax.tree.map(np.array, solution)
    options = {"covariance": covariance, "clusters": table.clusters, "weighting": weighting}
    errors = summary(design, table.y, solution, **rows, **options)

    aside = np.zeros(len(y), bool) if solution.set_aside is None else np.asarray(solution.set_aside)
    weights = np.where(aside, 0, 1.0 if weights is None else weights)
    line, kept = A @ errors.coef, weights > 0
    noise, fitted_as = Noise.of(solution, y - line, weights), as_fitted(solution)
    penalty = fitted_as.penalty
    centres, spread = noise.centres(solution, penalty), _relative(penalty.scale, len(y))
    Q = orthonormal(A / spread[:, None], weights)
    with jax.enable_x64(True):
        influence = _influence(fitted_as, y - line, spread, kept)
    columns = {"prediction": line + centres, "residual": y - line - centres, "weight": influence}
    columns |= {"leverage": np.sum(Q**2, axis=1) * np.where(aside, 1, weights), "set aside": aside}
    alike = y - line
    if fitted_as.varying:
        alike = noise.standardised(penalty, y - line)
        columns |= {name: ops.named_parameters(penalty)[name].value for name in fitted_as.varying}
        columns |= {"standardised": alike}

    notes = [
        *([] if int(solution.status) == Status.CONVERGED else [solution.message]),
        *about_the_table(table),
        *errors.notes,
        *_intercept(table, solution, noise),
        *_spread(Q[kept], line[kept], alike[kept], covariance, table),
    ]
    frame = pd.DataFrame(columns, table.y.index)
    heading = f"{table.title}, by {'fit_robust' if robust else 'fit'}"
    return Model(
        solution, tuple(notes), heading, errors, table.terms, table.positional, noise, frame,
        table.incomplete, int(np.sum(~kept & ~aside)),
        {name: terms for name, (terms, _) in table.varying.items()} or None,
    )  # fmt: skip


def orthonormal(A: Float[np.ndarray, "m n"], weights: Vector) -> Float[np.ndarray, "m n"]:
    return A @ np.linalg.inv(np.linalg.qr(A * np.sqrt(weights)[:, None], mode="r"))


def _relative(scale: Any, m: int) -> Vector:
    return np.broadcast_to(scale / np.median(scale), m)


def _influence(
    solution: Solution, r: Vector, spread: Vector, kept: Bool[np.ndarray, " m"]
) -> Vector:
    """ρ′(r)/r, over its value at 0 on the same side; with a kink, at a typical residual."""
    penalty = ops.ready(solution.penalty, np.float64)
    smooth = ops.is_smooth(penalty) and int(solution.limit) not in (Limit.LAPLACE, Limit.ONE_SIDED)
    typical = np.median(abs(r / spread)[kept]) * spread
    least = np.where(typical > 0, typical, penalty.scale) * (_ON_THE_LINE if smooth else 1)
    points = np.where(r < 0, -1, 1) * np.stack([np.maximum(abs(r), least), least])
    own, usual = ops.on_host(ops.slope, penalty, points) / points
    return np.where(kept, own / np.where(usual > 0, usual, own.max() or 1), 0)


def about_the_table(table: Table) -> list[str]:
    notes = table.warnings + table.notes
    if count := table.incomplete:
        rows = "1 row has a missing value, and was" if count == 1 else (
            f"{count} rows have missing values, and were"
        )  # fmt: skip
        notes.append(f"{rows} dropped.")
    formulas = {"": table.terms} | {f" from {k}": terms for k, (terms, _) in table.varying.items()}
    for source, terms in formulas.items():
        if aliased := ", ".join(terms.aliased):
            notes.append(
                f"Dropped{source} as aliased, since earlier terms determine them: {aliased}."
            )
    return notes


def _intercept(table: Table, solution: Solution, noise: Noise) -> list[str]:
    if "Intercept" not in table.terms.names:
        return []
    posed, name = as_posed(solution), table.y.name
    moved = f" Predictions add {noise.centre:.4g} to the line, which gives the median."
    if solution.varying and is_skewed(solution):
        moved = " Predictions add each row's median noise to the line."
    elif not noise.centre:
        moved = ""
    if solution._record.fell_back:
        meaning = f"a value of {name} between its mean and its median"
    elif "tau" in ops.missing(posed):
        meaning = f"the most likely value (the mode) of {name}"
    elif ops.is_quadratic(posed):
        meaning = f"the mean of {name}"
    elif check_loss.is_check_loss(posed):
        meaning = f"the {float(check_loss.level(posed)):g} quantile of {name}"  # type: ignore[arg-type]
    else:
        meaning = f"the centre of {name} under this loss, not in general its mean or median,"
    return [f"The intercept is {meaning} where every other term is 0.{moved}"]


def _spread(Q: np.ndarray, line: Vector, r: Vector, covariance: str, table: Table) -> list[str]:
    if (held := uneven_coverage(Q, line, r)) is None:
        return []
    terms = " + ".join(str(term) for term in table.terms.spec.formula if str(term) != "1")
    remedy = f'Pass varying={{"scale": "~ {terms}"}}'
    remedy = "Add terms to the scale's formula" if "scale" in table.varying else remedy
    errors = ' The standard errors assume one spread too: pass covariance="sandwich".'
    return [
        f"The spread of the noise varies, which spoils prediction intervals: one that holds 90% of "
        f"all rows holds {held[0]:.0%} of the quietest third and {held[1]:.0%} of the noisiest. "
        f"{remedy}, or fit `quantiles`.{errors * (covariance == 'model')}"
    ]
