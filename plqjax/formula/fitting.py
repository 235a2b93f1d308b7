"""From a design to a `Model`, by way of the array functions."""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..core.precision import ByRowOnHost
from ..core.status import ConvergenceWarning, Limit, Status
from ..inference.report import Summary
from ..inference.summarise import check_options, summary
from ..likelihood.interface import fit
from ..penalties import Penalty, Quantile, check_loss, ops
from ..problem.inputs import as_loss
from ..problem.solution import Solution, as_fitted, as_posed, is_skewed
from ..problem.weighting import effective_weights
from ..robust.interface import ROBUST_PENALTY, fit_with_factors
from .additive_fitting import AdditiveFit, about_the_effects, fitted_additive
from .model import Model
from .noise import Noise, relative_scale
from .reading import Table

_TERMS_SHOWN = 12
_ON_THE_LINE = 1e-4  # times the typical residual


def fitted_model(
    table: Table, penalty: Any, auto: bool, weighting: Any, covariance: Any, progress: bool
) -> Model:
    weights = table.weights
    loss = ROBUST_PENALTY if penalty is None else as_loss(penalty)
    robust = penalty is None or (ops.is_bounded(loss) and loss.scale is None)
    sampled = weighting == "sampling" and weights is not None
    if covariance is None:
        plain = ops.is_quadratic(loss) and loss.scale is None and not table.varying
        covariance = "model" if plain and not sampled and table.clusters is None else "sandwich"
    check_options(covariance, weighting, table.clusters)
    if sampled and weights is not None:
        weights = effective_weights(weights)  # so that the solution's objective has no units

    additive = None
    if table.additive is None:
        given = weights, weighting, covariance, progress
        solution, errors = _fitted_linear(table, loss, robust, auto, *given)
    else:
        named = None if penalty is None else loss
        [additive] = fitted_additive(table, [named], auto, weights, weighting, covariance, progress)
        solution, errors = additive.solution, additive.assessment.written()

    frame, noise = _by_row(table, solution, additive, weights, weighting == "precision")
    notes = [
        *([] if int(solution.status) == Status.CONVERGED else [solution.message]),
        *about_the_table(table),
        *errors.notes,
        *(
            _hinge(table, solution, frame, weights, weighting)
            if additive is None
            else about_the_effects(table, additive.effects)
        ),
        *_intercept(table, solution, noise),
    ]
    frame["prediction"] += table.offset
    frame.loc[table.undetermined, ["prediction", "residual"]] = np.nan
    heading = f"{table.title}, by {'fit_robust' if robust else 'fit'}"
    return Model(
        solution._with_plain_leaves() if auto else solution, tuple(notes), heading, errors,
        table.terms, table.positional, noise, frame, table.incomplete,
        0 if weights is None else int(np.sum(weights == 0)),
        {name: terms for name, (terms, _) in table.varying.items()} or None, str(table.y.name),
        additive and additive.effects, table.errors(covariance),
    )  # fmt: skip


def _fitted_linear(
    table: Table,
    loss: Penalty,
    robust: bool,
    auto: bool,
    weights: ByRowOnHost | None,
    weighting: Any,
    covariance: Any,
    progress: bool,
) -> tuple[Solution, Summary]:
    design, y = (
        pd.DataFrame(table.A, table.y.index, table.terms.names, copy=False),
        table.y.to_numpy(),
    )
    varying = {k: pd.DataFrame(Z, design.index, x.names) for k, (x, Z) in table.varying.items()}
    rows: dict[str, Any] = {"weights": weights, "weighting": weighting, "varying": varying or None}
    if robust:
        given = weights, weighting, "auto" if auto else rows["varying"]
        solution = fit_with_factors(
            design, y, loss, *given, None, None, progress, table.terms.factors
        )
    else:
        solution = fit(design, y, loss, progress=progress, **rows)
    solution = jax.tree.map(np.array, solution)
    rows |= {"covariance": covariance, "clusters": table.clusters}
    return solution, summary(design, table.y, solution, **rows)


def _by_row(
    table: Table,
    solution: Solution,
    additive: AdditiveFit | None,
    weights: ByRowOnHost | None,
    precisions: bool,
) -> tuple[pd.DataFrame, Noise]:
    """What `Model.rows` gives, and the noise of a typical row."""
    A, y, fitted_as = table.A, table.y.to_numpy(), as_fitted(solution)
    aside = np.zeros(len(y), bool) if solution.set_aside is None else solution.set_aside
    weights = np.where(aside, 0, 1.0 if weights is None else weights)
    line, variables = (A @ solution.coef, A) if additive is None else additive[-2:]
    kept, relative = weights > 0, relative_scale(solution, variables)
    own = relative
    if precisions:
        own, weights = relative / np.sqrt(np.where(kept, weights, 1)), 1.0 * kept
    r, penalty = (y - line) / own, fitted_as.penalty
    noise = Noise.of(solution, r, weights)
    centres, spread = relative * noise.centres(solution, penalty), _relative(penalty.scale, len(y))
    if additive is None:
        leverage = np.sum(orthonormal(A / (own * spread)[:, None], weights) ** 2, axis=1)
    else:
        leverage = additive.leverage(table, own)
    with jax.enable_x64(True):
        influence = _influence(fitted_as, r, spread, kept)
    columns = {"prediction": line + centres, "residual": y - line - centres, "weight": influence}
    columns |= {"leverage": leverage * np.where(aside, 1, weights), "set aside": aside}
    columns |= {name: ops.named_parameters(penalty)[name].value for name in fitted_as.varying or {}}
    if np.ptp(own):
        columns["scale"] = own * penalty.scale
    if fitted_as.varying or np.ptp(own):
        columns["standardised"] = noise.standardised(penalty, r)
    return pd.DataFrame(columns, table.y.index), noise


def _hinge(
    table: Table, solution: Solution, frame: pd.DataFrame, weights: Any, weighting: Any
) -> list[str]:
    """A note if the rows set aside would move even median regression by more than the noise."""
    if not frame["set aside"].any() or int(solution.limit) == Limit.EXACT_FIT:
        return []
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        other = fit(
            table.A, table.y.to_numpy(), Quantile(0.5), weights=weights, weighting=weighting
        )
    change = table.A @ np.asarray(other.coef) - frame["prediction"].to_numpy()
    noise = frame["residual"][~frame["set aside"]].to_numpy()
    if not (other.converged and np.mean(change**2) > np.mean(noise**2)):
        return []
    shown = list(zip(table.terms.names, np.asarray(other.coef), strict=True))[:_TERMS_SHOWN]
    more = " and so on" * (len(other.coef) > len(shown))
    return [
        f"The predictions hinge on the rows that were set aside. With them kept, "
        f"median regression gives {', '.join(f'{name} {x:.4g}' for name, x in shown)}{more}. If "
        "they are sound, the model lacks a term or a transform."
    ]


def orthonormal(A: Float[np.ndarray, "m n"], weights: ByRowOnHost) -> Float[np.ndarray, "m n"]:
    return A @ np.linalg.inv(np.linalg.qr(A * np.sqrt(weights)[:, None], mode="r"))


def _relative(scale: Any, m: int) -> ByRowOnHost:
    return np.broadcast_to(scale / np.median(scale), m)


def _influence(
    solution: Solution, r: ByRowOnHost, spread: ByRowOnHost, kept: Bool[np.ndarray, " m"]
) -> ByRowOnHost:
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
        if aliased := ", ".join(x for x in terms.aliased if source or x not in table.determined):
            notes.append(
                f"Dropped{source} as aliased, since earlier terms determine them: {aliased}."
            )
    if determined := ", ".join(name for name in table.determined if name != "Intercept"):
        notes.append(f"Dropped, since the absorbed effects determine them: {determined}.")
    return notes


def _intercept(table: Table, solution: Solution, noise: Noise) -> list[str]:
    if "Intercept" not in table.terms.names:
        return []
    posed, name = as_posed(solution), table.y.name
    moved = f" Predictions add {noise.centre:.4g} to the line, which gives the median."
    if (solution.varying or solution._record.follows_spread) and is_skewed(solution):
        moved = " Predictions add each row's median noise to the line."
    elif not noise.centre:
        moved = ""
    if solution._record.fell_back:
        meaning = f"a value of {name} between its mean and its median"
    elif is_skewed(solution):
        meaning = f"the most likely value (the mode) of {name}"
    elif ops.is_quadratic(posed):
        meaning = f"the mean of {name}"
    elif check_loss.is_check_loss(posed):
        meaning = f"the {float(check_loss.level(posed)):g} quantile of {name}"  # type: ignore[arg-type]
    else:
        meaning = f"the centre of {name} under this loss, not in general its mean or median,"
    return [f"The intercept is {meaning} where every other term is 0.{moved}"]
