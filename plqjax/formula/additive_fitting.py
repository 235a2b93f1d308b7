"""Fitting a table that has smooths, or random or absorbed effects."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..additive.errors import Assessment, assessed, require_covariance, scales_and_strength
from ..additive.method import fit_additive
from ..core.precision import ByRowOnHost
from ..inference.effects import Codes, at_levels, singletons
from ..inference.observed import Data
from ..inference.report import computing
from ..penalties import Penalty
from ..problem.solution import Solution
from .effects import FittedEffects, spread_variables
from .reading import Table

_CRAMPED = 0.95  # of a smooth's columns: see the job `knots` of `make additive`


class AdditiveFit(NamedTuple):
    solution: Solution
    effects: FittedEffects
    assessment: Assessment
    line: ByRowOnHost
    variables: Any  # that the spread follows

    def leverage(self, table: Table, scale: Any) -> ByRowOnHost:
        """Of a row of weight 1 and that `scale`, against those that were kept."""
        assert table.additive is not None
        sample, placement = self.assessment.given.sample, table.additive[1]
        assert sample.elimination is not None
        centred = self.effects.errors.centred(placement.columns, placement.levels)[0]
        own = at_levels(sample.elimination.inverse, placement.levels)
        return (np.sum((centred @ sample.basis) ** 2, axis=1) + own) / scale**2


def fitted_additive(
    table: Table,
    losses: Sequence[Penalty | None],
    auto: bool,
    weights: ByRowOnHost | None,
    weighting: Any,
    covariance: str,
    progress: bool,
) -> list[AdditiveFit]:
    """A fit for each of the `losses`, in which None is the default."""
    assert table.additive is not None
    if others := sorted(table.varying.keys() - {"scale"}):
        raise ValueError(
            f"Beside s(), re() or absorbed effects, only the scale can vary: not {others}."
        )
    (layout, placement), names = table.additive, table.terms.names
    design = layout.design(placement, len(names))
    for loss in losses:
        require_covariance(covariance, design, loss)
    terms, Z = table.varying.get("scale", (None, None))
    variables = spread_variables(placement, table.A, terms, Z, table.terms.factors)
    offered = variables if auto or (terms is not None and variables.columns.size) else None
    y, hidden = table.y.to_numpy(), range(design.columns.shape[1] - len(names))
    solutions = fit_additive(design, y, losses, weights, weighting, offered, progress)

    frame = pd.DataFrame(design.columns, table.y.index, [*names, *map(str, hidden)], copy=False)
    data = Data(frame, table.y, weights, table.clusters, weighting, None)
    components = _components(design.absorbed)

    def with_errors(solution: Solution) -> AdditiveFit:
        line = design.line(coef := np.array(solution.coef))
        with computing(eager=True):
            found = assessed(design, solution, data, followed := variables.at(line), covariance)
        scales = scales_and_strength(solution)[0]
        effects = FittedEffects(layout, tuple(names), coef, scales, found.errors, components, terms)
        return AdditiveFit(solution, effects, found, line, followed)

    return [with_errors(solution) for solution in solutions]


def _components(factors: list[Codes]) -> list[Int[np.ndarray, " levels"]]:
    """Those of `FittedEffects`."""
    from scipy.sparse import coo_array, csgraph

    if len(factors) < 2:
        return []
    codes = np.stack(factors)[:, np.min(factors, axis=0) >= 0]
    ends = np.cumsum(codes.max(axis=1) + 1)
    others = (codes[1:] + ends[:-1, None]).ravel()
    links = coo_array(
        (np.ones(len(others)), (np.resize(codes[0], len(others)), others)), (ends[-1],) * 2
    )
    count, labels = csgraph.connected_components(links, directed=False)
    return np.split(labels, ends[:-1]) if count > 1 else []


def about_the_effects(table: Table, effects: FittedEffects) -> list[str]:
    assert table.additive is not None
    layout, notes, edf = effects.layout, [], effects.edf()
    factors = layout.absorbed(table.additive[1])
    live = np.full(len(table.y), True) if table.weights is None else table.weights > 0
    if count := np.sum(singletons(factors, live)):
        rows = "1 row is a singleton" if count == 1 else f"{count} rows are singletons"
        notes.append(
            f"{rows}, which the absorbed effects fit exactly. The slopes do not use those."
        )
    if effects.components:
        notes.append(
            f"The absorbed effects fall into {effects.components[0].max() + 1} sets that no row "
            "connects, so they can be compared only within a set. The slopes are not affected."
        )
    for smooth in layout.smooths:
        if edf[smooth.label] > _CRAMPED * smooth.width and len(smooth.places) > smooth.width + 1:
            notes.append(
                f"{smooth.label} uses nearly all that its {smooth.width + 1} knots allow. Try "
                f"s({smooth.text}, k={min(2 * smooth.width + 2, len(smooth.places))})."
            )
    return notes
