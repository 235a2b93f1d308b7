"""The `Summary` of one fit: which figures it supports, and what they are."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from ..core.labels import column_names
from ..core.precision import epsilon
from ..core.status import Limit, Status
from ..core.tracing import is_traced
from ..penalties import ops
from ..penalties.domains import Interval
from ..problem.padding import by_row
from ..problem.solution import Solution
from . import scores
from .account import NO_CRITERIA, NO_ERRORS, NO_PREDICTION, WITHHELD, Account, any_of, first
from .cautions import cautions
from .covariance import Covariance, covariance, require_applicable
from .fitted import FittedLoss, place_of
from .observed import Data, Observed, misses_objective, placed
from .prediction import Forecast, residual_quantiles
from .report import Summary
from .sample import Values, may_hold
from .thin_piece import may_vanish

_REAL_LINE = Interval(-np.inf, np.inf)
_ROWS_FOR_MODEL = 50  # for each coefficient; with fewer, model-based errors get a caution
_SUM_POWER = 0.6  # the fit's own objective is good to ε to this power
_INTERPOLATED = 1e-6  # the most that a row's log n_c errs by, if its shape varies


def summarised(data: Data, given: Observed, sol: Solution, kind: str) -> tuple[Summary, Values]:
    """The table, with no text yet; and the `influence` of its `Covariance`."""
    sample, model, xp = given.sample, given.model, given.sample.xp
    n, record, eager = len(sol.coef), sol._record, xp is np
    require_applicable(model, kind)
    place, free = placed(place_of(model.typical), eager), model.free[model.owners]
    flags = _flags(given, sol, sample.columns + free.sum(), kind)
    size = n + len(free)
    blank = xp.zeros((size, 1)), xp.full(size, sample.freedom), xp.zeros((n, n)), free
    found = Covariance(*blank, faults={})
    if may_hold(~any_of(NO_ERRORS, flags)):
        found = covariance(given, sol, place, kind)
    shown = lambda flag: flag[: given.ordinary] if np.ndim(flag) else flag
    flags |= {name: xp.any(shown(flag)) for name, flag in found.faults.items()}
    flags["one-sided"] = (sol.limit == int(Limit.ONE_SIDED)) & (
        flags.get("few beyond", True) | (kind != "sandwich")
    )
    flags["flat shape"] = xp.any(found.unseen & free) & ~flags["at limit"]
    none = any_of(NO_ERRORS, flags)
    withheld = xp.broadcast_to(none | any_of(WITHHELD, found.faults), (n,))
    lacking = none | found.unseen | (flags["at limit"] & ~model.varies)
    root = xp.where(xp.concatenate([withheld, xp.full(len(free), none)])[:, None], 0, found.root)
    freedom = xp.where(none | ~xp.isfinite(found.freedom), sample.freedom, found.freedom)
    rates = xp.where(model.varies, 1, abs(place.rates[model.owners]))

    total, spread = given.weights.sum(), placed(sol._spread, eager)
    count = xp.where(given.sampling, sample.count, total)
    deviance = xp.where(any_of(NO_CRITERIA, flags), np.nan, 2 * (count / total) * sol.objective)
    unknowns = sample.columns + free.sum() + (0 if spread is None else spread.parameters())

    varying, entries = placed(sol.varying, eager), _entries(model, data)
    values = [
        place.values[j] if x.column is None else varying[x.parameter][x.column]
        for j, x in zip(model.owners, entries, strict=True)
    ]
    cubed = np.array([x.name in ("kappa", "scale") for x in entries], bool)

    share = xp.minimum(sample.mean(sample.leverage), 1 - 1 / sample.count)
    share = xp.where(record.regularized, 0, share)
    stretch = xp.where(model.estimates_scale & ~record.marginal, (1 - share) ** -0.5, 1)
    unfit, observed = record.fell_back | flags["no likelihood"], None
    if may_hold(unfit):
        observed = residual_quantiles(sample, ops.components(model.loss.penalty)[0].scale)
        stretch = xp.where(unfit, (1 - share) ** -0.5, stretch)
    columns = column_names(data.A)
    forecast = Forecast(
        penalty=by_row(placed(ops.converted(sol.penalty), eager), lambda _: None),
        varying=varying,
        root=root,
        withheld=withheld,
        rough=xp.where(record.regularized, 0, sample.basis * given.usual),
        freedom=freedom[:n],
        scale_freedom=xp.maximum(sample.count * (1 - share), 1),
        stretch=xp.where(any_of(NO_PREDICTION, flags), np.nan, stretch),
        template=model.loss.template,
        skewed=model.estimates("tau"),
        unfit=unfit,
        observed=observed,
        spread=spread,
        columns=None if columns is None else tuple(columns),
        refusal=first(NO_PREDICTION, flags) if eager else None,
    )
    account = Account(
        dataclasses.replace(sol, history=None, _designs=None),
        flags,
        xp.where(given.sampling, sample.observations, total),
        xp.where(given.sampling & sample.unequal, sample.count, 0),
        sample.units * (sample.clusters is not None),
        kind,
        None if sample.dependence is None else sample.dependence.described(sample.copies),
    )
    summary = Summary(
        names=tuple(columns or (f"x{j}" for j in range(n))),
        coef=xp.array(placed(sol.coef, eager)),
        cov=xp.where(withheld | withheld[:, None], np.nan, root[:n] @ root[:n].T),
        aic=deviance + 2 * unknowns,
        bic=deviance + xp.log(count) * unknowns,
        _degrees=freedom[:n],
        _parameters=tuple(x.name for x in entries),
        _domains=tuple(x.domain for x in entries),
        _estimated=free,
        _values=xp.array(values, root.dtype),
        _stderr=xp.where(lacking, np.nan, rates * xp.linalg.norm(root[n:], axis=1)),
        _freedom=freedom[n:],
        _cubed=may_vanish(model) & cubed,
        _forecast=forecast,
        _text=None,
        _account=account,
    )
    return summary, found.influence


def written(summary: Summary, given: Observed, sol: Solution) -> Summary:
    """With its text in place of its account, and the cautions that need the data."""
    if summary._account is None or is_traced(summary):
        return summary
    noise, method, notes = summary._account.text(given.labels)
    text = noise, method, (*notes, *cautions(given, sol))
    criteria = {"aic": float(summary.aic), "bic": float(summary.bic)}
    return dataclasses.replace(summary, _text=text, _account=None, **criteria)  # type: ignore[arg-type]


def _flags(given: Observed, sol: Solution, unknowns: Values, kind: str) -> dict[str, Values]:
    """What can be told before there is a covariance. `account` has their meanings."""
    sample, model, record, xp = given.sample, given.model, sol._record, given.sample.xp
    at, foreign = lambda limit: sol.limit == int(limit), given.foreign
    if foreign is not None and may_hold(~record.regularized):
        terms, slack = scores.objective(sample, model, given.rounding)
        slack = slack + _INTERPOLATED * bool(ops.array_parameters(model.loss.penalty))
        objective, eps = given.weights @ terms, max(epsilon(sol.coef.dtype), epsilon(terms.dtype))
        size = abs(objective) + abs(given.log_scales) + given.weights.sum()
        slack = given.weights @ slack + eps**_SUM_POWER * size
        missed = misses_objective(sol, objective + given.log_scales, slack)
        foreign = foreign | (missed & ~record.regularized)
    squares, n = ops.is_quadratic(model.loss.penalty), sample.columns
    # Least squares has an exact theory, and its errors allow for the bias of its scale.
    exact = squares and kind == "model" and not model.varies.any()
    biased = model.free.any() & ~record.marginal & at(Limit.NONE) & (not squares)
    flags = {
        "foreign": False if foreign is None else foreign,
        "unsolved": sol.status != int(Status.CONVERGED),
        "exact": at(Limit.EXACT_FIT),
        "shrunk": record.regularized,
        "constrained": record.constrained,
        "no likelihood": ~(scores.fit_has_density(model) | record.fell_back),
        "few rows": sample.observations <= (n if exact else unknowns),
        "uniform": at(Limit.UNIFORM),
        "at limit": ~at(Limit.NONE),
        "crowded": biased & (n**2 > sample.observations),
        "small model": (sample.count < _ROWS_FOR_MODEL * n) & (kind == "model" and not exact),
        "given scale": ~model.estimates_scale & (kind == "model"),
    }
    return jax.tree.map(xp.asarray, flags)


class _Entry(NamedTuple):
    """A line of the table for the shape, and so an entry of θ."""

    name: str
    parameter: str
    column: int | None  # of its design, if it varies
    domain: Interval


def _entries(model: FittedLoss, data: Data) -> list[_Entry]:
    entries, designs = [], iter(model.designs)
    for name, (_, _, domain, value) in ops.named_parameters(model.loss.template).items():
        if value is not None:
            continue
        Z, *_ = [next(designs) for _ in range(domain.size)]
        if Z is not None:
            columns = column_names((data.varying or {}).get(name))
            columns = columns or [f"x{j}" for j in range(Z.shape[1])]
            entries += [_Entry(f"{name}[{x}]", name, j, _REAL_LINE) for j, x in enumerate(columns)]
        elif isinstance(domain, Interval):
            entries.append(_Entry(name, name, None, domain))
        else:
            entries += [_Entry(f"{name}[{k}]", name, None, _REAL_LINE) for k in range(domain.size)]
    return entries
