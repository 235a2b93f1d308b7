"""The `Summary` of one fit: which figures it supports, and what they are."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..core.precision import cast
from ..core.status import Limit, Status
from ..model.padding import by_row
from ..model.solution import Solution, as_posed
from ..penalties import density, ops
from ..penalties.coordinates import SHRINKING
from ..penalties.domains import Interval
from . import standard_errors, thin_piece
from .cautions import cautions
from .fitted import Model
from .observed import Observed
from .report import Predictor, Summary
from .sample import FOLLOWS, Sample
from .standard_errors import StandardErrors

Labels = Mapping[str, list[str] | None]  # of the columns of each design in `varying`

_REAL_LINE = Interval(-np.inf, np.inf)


def summarised(
    rows: Observed, sol: Solution, robust: bool, columns: list[str] | None, labels: Labels
) -> tuple[Summary, StandardErrors]:
    n, posed, limit = len(sol.coef), sol._record, int(sol.limit)
    template = cast(jax.device_get(as_posed(sol)), np.float64)
    sample, marginal = rows.sample, bool(posed.marginal)
    model = Model.of(template, rows.penalty, marginal, limit != Limit.NONE, sample, rows.designs)
    model = model._replace(priors=bool(posed.robust))
    entries, penalty = _entries(model, labels), model.penalty
    names, varying = tuple(entry.name for entry in entries), jax.device_get(sol.varying)
    has_density = bool(ops.is_coercive(penalty) or density.has_density(penalty))
    unfit = None if has_density else "the penalty has no density"
    unfit = standard_errors.IRREGULAR[Limit.EXACT_FIT] if limit == Limit.EXACT_FIT else unfit
    unfit = unfit if int(sol.status) == Status.CONVERGED else "the fit did not converge"

    sample, simplest = thin_piece.simplest(sample, model, limit)
    found = standard_errors.estimate(sample, sol, model, simplest, robust, has_density)
    notes = [*found.notes, *found.shape_notes, *cautions(rows, sample, sol, model, simplest)]

    uncounted = unfit or (standard_errors.SHRUNK if posed.regularized else None)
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
    pairs = zip(entries, model.values, strict=True)
    shape = [x if e.column is None else varying[e.parameter][e.column] for e, x in pairs]
    blank = by_row(jax.tree.map(np.asarray, rows.penalty), lambda _: None)
    summary = Summary(
        names=tuple(columns or (f"x{j}" for j in range(n))),
        coef=np.array(sol.coef, np.float64),
        cov=found.coef,
        shape_names=names,
        shape=np.array(shape, np.float64),
        shape_stderr=_shape_stderr(entries, simplest, found, limit, labels),
        aic=deviance + 2 * (n + len(names)),
        bic=deviance + math.log(count) * (n + len(names)),
        notes=tuple(notes),
        _title=f"{_described(sol)}\n{_method(sample, robust, found.corrected)}",
        _freedom=sample.freedom,
        _domains=tuple(entry.domain for entry in entries),
        _cubed=tuple(np.isin(names, thin_piece.vanishing(model))),
        _predictor=Predictor(blank, error, columns, unfit, cast(varying, np.float64)),
        _coef_freedom=found.freedom,
        _shape_freedom=found.shape_freedom if simplest is model else None,
    )
    return summary, found


def _described(sol: Solution) -> str:
    if not sol.varying:
        return repr(sol.penalty)
    shared = by_row(sol.penalty, lambda _: None)
    return f"{shared!r}, with varying {' and '.join(sol.varying)}"


def _method(sample: Sample, robust: bool, corrected: bool) -> str:
    rows = f"{sample.observations if sample.sampling else sample.given_weight:.10g} rows"
    if sample.sampling and sample.unequal:
        rows += f" with sampling weights (worth {sample.count:.0f})"
    kind = "sandwich" if robust else "model-based"
    kind = f"clustered ({sample.groups} clusters)" if sample.groups else kind
    return f"{rows}, {kind} standard errors{', corrected for small samples' * corrected}"


class _Entry(NamedTuple):
    """A line of the table for the shape, and so a coordinate of θ."""

    name: str
    parameter: str
    column: int | None  # of its design, if it varies
    domain: Interval


def _entries(model: Model, labels: Labels) -> list[_Entry]:
    designs, entries = {} if model.varied is None else model.varied.given, []
    for name, (_, _, domain, value) in ops.named_parameters(model.family.template).items():
        if name in designs:
            columns = labels.get(name) or [f"x{j}" for j in range(designs[name].shape[1])]
            entries += [_Entry(f"{name}[{x}]", name, j, _REAL_LINE) for j, x in enumerate(columns)]
        elif value is None and isinstance(domain, Interval):
            entries.append(_Entry(name, name, None, domain))
        elif value is None:
            entries += [_Entry(f"{name}[{k}]", name, None, _REAL_LINE) for k in range(domain.size)]
    return entries


def _shape_stderr(
    entries: list[_Entry],
    simplest: Model,
    found: StandardErrors,
    limit: int,
    labels: Labels,
) -> Float[np.ndarray, " p"]:
    """At a limit, only the coefficients that keep their meaning in the simplest model have one."""
    if found.shape is None:
        return np.full(len(entries), np.nan)
    stderr = np.sqrt(np.diag(simplest.jacobian @ found.shape @ simplest.jacobian.T))
    if limit == Limit.NONE:
        return stderr
    kept = {}
    for entry, value in zip(_entries(simplest, labels), stderr, strict=True):
        if entry.column is None or simplest.varied is None:
            continue
        if entry.parameter == "scale":
            # Where the scale vanishes, so does the meaning of whatever sets its level.
            Z = simplest.varied.given["scale"]
            follows = np.linalg.lstsq(Z / abs(Z).max(axis=0), np.ones(len(Z)))[0][entry.column]
            kept[entry.name] = np.nan if limit in SHRINKING and abs(follows) > FOLLOWS else value
        elif limit == Limit.LAPLACE and entry.parameter == "tau":
            kept[entry.name] = value
    return np.array([kept.get(entry.name, np.nan) for entry in entries])
