"""What a model keeps of its smooths, and of its random and absorbed effects."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..additive.design import AdditiveDesign, DenseColumns
from ..additive.errors import EffectErrors
from ..additive.search import SpreadVariables
from ..core.precision import ByRowOnHost
from ..inference.effects import Codes, at_levels
from ..inference.student import check_level
from ..runtime.calls import warn
from ..storage import stored
from .frames import Source
from .hypotheses import WaldTest, as_named, wald
from .layout import EffectLayout, Grouping, Placement, SmoothTerm
from .terms import Terms

_SLACK = 0.05  # as in mgcv's test, degrees of freedom are rounded up from this fraction


class EffectRows(NamedTuple):
    """New rows, with NaN in those that lack a value."""

    line: ByRowOnHost
    centred: DenseColumns
    variance: ByRowOnHost  # that their levels add to the line's
    unseen: ByRowOnHost  # the variance of the random effects that the fit has not seen
    variables: Float[np.ndarray, "m k"]  # that the spread follows


@stored("FittedEffects")
class FittedEffects(NamedTuple):
    layout: EffectLayout
    ordinary: tuple[str, ...]
    coef: Float[np.ndarray, " all"]
    scales: list[float]  # of the priors
    errors: EffectErrors
    # For each absorbed factor, the connected set that each level is in; if there are several.
    components: list[Int[np.ndarray, " levels"]]
    scale_terms: Terms | None  # of a spread that was not left to be chosen

    @property
    def spread_names(self) -> list[str]:
        if self.scale_terms is not None:
            return [name for name in self.scale_terms.names if name != "Intercept"]
        return [*self.ordinary, *(x.text for x in self.layout.smooths), "fitted value"]

    def placed(self, source: Source, A: DenseColumns) -> AdditiveDesign:
        """`A` has the ordinary columns."""
        return self.layout.design(self._placement(source, A), A.shape[1])

    def at(self, source: Source, A: DenseColumns) -> EffectRows:
        placement = self._placement(source, A)
        line = self.layout.design(placement, A.shape[1]).line(self.coef)
        scales = dict(zip((x.label for x in self.layout.with_priors), self.scales, strict=True))
        each = zip(self.layout.groupings, placement.codes, strict=True)
        unseen = sum((scales.get(x.label, 0) ** 2 * (codes < 0) for x, codes in each), 0 * line)
        Z = None if self.scale_terms is None else self.scale_terms.design(source).to_numpy()
        variables = spread_variables(placement, A, self.scale_terms, Z).at(line)
        centred, variance = self.errors.centred(placement.columns, placement.levels)
        return EffectRows(line, centred, variance, unseen, variables)

    def _placement(self, source: Source, A: DenseColumns) -> Placement:
        (values, rows, _), layout, m = self.layout.inputs.values(source), self.layout, len(A)
        whole = Placement(
            np.full((m, len(self.errors.summary.coef)), np.nan),
            list(np.full((len(layout.groupings), m), -1)),
            np.full((m, len(layout.smooths)), np.nan),
        )
        if len(rows):
            found = layout.placed(A[rows], values, rows, strict=True)
            self._warn_if_disconnected(found)
            for blank, part in zip(jax.tree.leaves(whole), jax.tree.leaves(found), strict=True):
                blank[rows] = part
        return whole

    def named(self, name: Any) -> SmoothTerm | Grouping:
        """By the term, or by what it reads."""
        terms: list[Any] = [*self.layout.smooths, *self.layout.groupings]
        reads = lambda x: x.text if isinstance(x, SmoothTerm) else ":".join(x.texts)
        known = {reads(x): x for x in terms} | {x.label: x for x in terms}
        known |= {f"s({x.text})": x for x in self.layout.smooths}
        if not isinstance(name, str) or (spelled := as_named(name, list(known))) not in known:
            raise ValueError(f"{name!r} has no effects. These have: {[x.label for x in terms]}.")
        return known[spelled]

    def table(self, name: str, level: float | None, at: Any = None) -> pd.Series | pd.DataFrame:
        """Those of a smooth are `at` these values, or else at the fit's."""
        term, n = self.named(name), len(self.errors.summary.coef)
        if isinstance(term, SmoothTerm):
            index = pd.Index(term.places if at is None else at, name=term.text)
            own: Any = term.spline.at(index.to_numpy())
        else:
            index = pd.Index(term.levels).set_names(list(term.texts))
        columns, levels = np.zeros((len(index), n)), np.full(len(index), -1)
        if len(self.layout.span(term)):
            places = self.layout.places(term, len(self.ordinary))
            own = own if isinstance(term, SmoothTerm) else np.eye(len(index))
            columns[:, places[places >= 0]] = own[:, places >= 0]
        else:
            levels = np.arange(len(index))
        estimate = columns @ self.coef[:n] + at_levels(self.coef[n:], levels)
        if level is None:
            return pd.Series(estimate, index, name=term.label)
        reach = self._margin(columns, levels, level)
        limits = {"estimate": estimate, "lower": estimate - reach, "upper": estimate + reach}
        return pd.DataFrame(limits, index)

    def _margin(self, columns: DenseColumns, levels: Codes, level: float) -> ByRowOnHost:
        check_level(level)
        centred, added = self.errors.centred(columns, levels)
        with np.errstate(all="ignore"):
            return self.errors.summary._forecast.margin(centred, level, False, added=added)

    def edf(self) -> dict[str, float]:
        """The effective degrees of freedom of each smooth and each random factor."""
        has_line = lambda x: isinstance(x, SmoothTerm) and self.layout.kept[self.layout.span(x)[0]]
        each = zip(self.layout.with_priors, self.errors.edf, strict=True)
        return {term.label: max(float(edf), 0.0) + int(has_line(term)) for term, edf in each}

    def test(self, smooth: SmoothTerm) -> WaldTest:
        """That it is 0, along as many of its least shrunk directions as it has freedom (Wood)."""
        places, summary = self.layout.places(smooth, len(self.ordinary)), self.errors.summary
        count = max(int(np.ceil(self.edf()[smooth.label] - _SLACK)), 1)
        R = np.eye(len(summary.coef))[places[places >= 0][:count]]
        freedom = np.full(len(summary.coef), summary._degrees[R[0].argmax()])
        return wald(R, np.zeros(count), summary.coef, summary.cov, freedom)

    def facts(self) -> Iterator[str]:
        """For a report."""
        edf, layout = self.edf(), self.layout
        for term, scale in zip(layout.with_priors, self.scales, strict=True):
            if isinstance(term, SmoothTerm):
                yield f"{term.label}: {edf[term.label]:.1f} effective degrees of freedom"
            else:
                yield f"{term.label}: {term.width} levels, with a standard deviation of {scale:.4g}"

    def _warn_if_disconnected(self, placement: Placement) -> None:
        absorbed = self.layout.absorbed(placement)
        parts = [own[codes] for own, codes in zip(self.components, absorbed, strict=False)]
        if parts and (count := np.count_nonzero(np.ptp(parts, axis=0))):
            warn(
                f"The fit does not determine the prediction for {count} of these rows: they join "
                "levels of the absorbed factors that no rows of the fit connect."
            )


def require_effects(effects: FittedEffects | None) -> FittedEffects:
    if effects is None:
        raise ValueError("This model has no s(), re() or absorbed effects. See its `coef`.")
    return effects


def spread_variables(
    placement: Placement,
    A: DenseColumns,
    terms: Terms | None,
    Z: DenseColumns | None,
    factors: tuple = (),
) -> SpreadVariables:
    """The columns `Z` of a formula for the scale; or else those to choose among."""
    if terms is None or Z is None:
        return SpreadVariables(np.hstack([A, placement.variables]), factors)
    return SpreadVariables(Z[:, [name != "Intercept" for name in terms.names]], None)
