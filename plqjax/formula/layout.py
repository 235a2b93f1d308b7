"""The columns of the smooths and the groupings, in the fit and for new rows."""

from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..additive.design import AdditiveDesign, DenseColumns
from ..core.precision import ByRowOnHost
from ..inference.effects import Codes
from ..linalg.aliasing import independent_columns
from ..storage import stored
from .complete_rows import CompleteRows
from .evaluation import TermValues
from .specials import RightSide, Special
from .splines import FEWEST_KNOTS, KNOTS, Spline
from .terms import Terms, require_room_for_columns, unseen_level

ByFactor = Mapping[str, TermValues]


@stored("SmoothTerm")
class SmoothTerm(NamedTuple):
    label: str
    text: str  # of its variable
    spline: Spline
    places: Float[np.ndarray, " distinct"]  # the variable's values in the fit

    @classmethod
    def of(cls, special: Special, x: ByRowOnHost) -> "SmoothTerm":
        places = np.unique(x)
        if len(places) < (special.knots or FEWEST_KNOTS):
            raise ValueError(
                f"{special.label} needs {special.knots or FEWEST_KNOTS} distinct values of its "
                f"variable, and there are {len(places)}. Lower k, or make it an ordinary term."
            )
        spline = Spline.of(x, special.knots or min(KNOTS, len(places)))
        return cls(special.label, special.texts[0], spline, places)

    @property
    def width(self) -> int:
        return self.spline.values.shape[1]


@stored("Grouping")
class Grouping(NamedTuple):
    label: str
    texts: tuple[str, ...]  # of its factors
    levels: tuple[Hashable, ...]  # tuples, if it has several
    random: bool

    @classmethod
    def of(cls, special: Special, random: bool, values: ByFactor, rows: pd.Index) -> "Grouping":
        levels = _labels(special.texts, values, rows).factorize(sort=True)[1]
        return cls(special.label, special.texts, tuple(levels.tolist()), random)

    @property
    def width(self) -> int:
        return len(self.levels)

    def codes(self, values: ByFactor, rows: pd.Index, strict: bool) -> Codes:
        """If `strict`, only a random factor may have a level that the fit has not seen."""
        codes, distinct = _labels(self.texts, values, rows).factorize()
        place = {level: k for k, level in enumerate(self.levels)}
        found = np.array([place.get(level, -1) for level in distinct.tolist()], int)
        if strict and not self.random and (found < 0).any():
            raise unseen_level(self.label, distinct.tolist()[np.argmin(found)], self.levels)
        return found[codes]


def _labels(texts: tuple[str, ...], values: ByFactor, rows: pd.Index) -> pd.Index:
    each = [values[text].data.loc[rows] for text in texts]
    if wide := [text for text, data in zip(texts, each, strict=True) if data.ndim > 1]:
        raise ValueError(f"{wide[0]!r} must give one label for each row, to group them by.")
    return pd.Index(each[0]) if len(each) == 1 else pd.MultiIndex.from_arrays(each)


def _numbers(text: str, values: ByFactor, rows: pd.Index) -> ByRowOnHost:
    """The variable of a smooth."""
    found = values[text]
    if found.is_factor or found.data.ndim != 1:
        raise ValueError(f"A smooth needs numbers, and {text!r} gives none. For groups, use re().")
    x = found.data.loc[rows].to_numpy(float)
    if not np.isfinite(x).all():
        raise ValueError(f"{text!r} is infinite in some row. Drop that row, or change the term.")
    return x


class Placement(NamedTuple):
    """Of some rows."""

    columns: DenseColumns
    codes: list[Codes]  # in each grouping
    variables: Float[np.ndarray, "m smooths"]

    @property
    def levels(self) -> Codes:
        return self.codes[0] if self.codes else np.full(len(self.columns), -1)


@stored("EffectLayout")
class EffectLayout(NamedTuple):
    """After the ordinary columns come those of each of the `dense` terms, and then the levels."""

    inputs: Terms  # what the terms read
    smooths: list[SmoothTerm]
    groupings: list[Grouping]  # the largest first
    kept: Bool[np.ndarray, " columns"]  # of the dense terms': those that are not aliased

    @property
    def dense(self) -> list[SmoothTerm | Grouping]:
        return [*self.smooths, *self.groupings[1:]]

    @property
    def with_priors(self) -> list[SmoothTerm | Grouping]:
        every = [*self.dense, *self.groupings[:1]]
        return [x for x in every if isinstance(x, SmoothTerm) or x.random]

    def facts(self) -> list[str]:
        """For a report."""
        absorbed = [f"{x.label} ({x.width} levels)" for x in self.groupings if not x.random]
        return [f"Absorbed: {', '.join(absorbed)}"] * bool(absorbed)

    def span(self, term: SmoothTerm | Grouping) -> Int[np.ndarray, " width"]:
        """The place of each of a dense term's columns in `kept`."""
        labels = np.repeat([x.label for x in self.dense], [x.width for x in self.dense])
        return np.flatnonzero(labels == term.label)

    def places(self, term: SmoothTerm | Grouping, ordinary: int) -> Int[np.ndarray, " width"]:
        """The same among all the dense columns, or −1 if it is aliased."""
        return np.where(self.kept, ordinary + np.cumsum(self.kept) - 1, -1)[self.span(term)]

    def placed(self, A: DenseColumns, values: ByFactor, rows: pd.Index, strict: bool) -> Placement:
        """`A` has the ordinary columns of those rows."""
        variables = [_numbers(smooth.text, values, rows) for smooth in self.smooths]
        codes = [grouping.codes(values, rows, strict) for grouping in self.groupings]
        curves = [smooth.spline.at(x) for smooth, x in zip(self.smooths, variables, strict=True)]
        others = zip(self.groupings[1:], codes[1:], strict=True)
        dummies = [own[:, None] == np.arange(grouping.width) for grouping, own in others]
        columns = np.hstack([A, np.hstack([A[:, :0], *curves, *dummies])[:, self.kept]])
        return Placement(columns, codes, np.column_stack([A[:, :0], *variables]))

    def absorbed(self, placement: Placement) -> list[Codes]:
        each = zip(self.groupings, placement.codes, strict=True)
        return [codes for grouping, codes in each if not grouping.random]

    def design(self, placement: Placement, ordinary: int) -> AdditiveDesign:
        blocks = [self.places(x, ordinary)[1:] for x in self.smooths]
        blocks += [self.places(x, ordinary) for x in self.groupings[1:] if x.random]
        width, random = next(((x.width, x.random) for x in self.groupings), (0, False))
        return AdditiveDesign(
            placement.columns, ordinary, blocks, len(self.smooths), placement.levels, width, random,
            self.absorbed(placement),
        )  # fmt: skip


def laid_out(
    side: RightSide, complete: CompleteRows, A: DenseColumns, weights: ByRowOnHost
) -> tuple[EffectLayout, Placement, Bool[np.ndarray, " ordinary"]]:
    """Also which of the ordinary columns to keep: those that absorbed effects do not determine."""
    values, rows, n = complete.values, complete.rows, A.shape[1]
    live = rows[weights > 0]
    smooths = [SmoothTerm.of(x, _numbers(x.texts[0], values, live)) for x in side.smooths]
    groupings = [Grouping.of(x, x in side.random, values, live) for x in side.groupings]
    groupings.sort(key=lambda grouping: -grouping.width)
    layout = EffectLayout(complete.terms(side.inputs), smooths, groupings, np.zeros(0, bool))
    widths = {term.label: term.width for term in layout.dense}
    require_room_for_columns({"the other terms": n} | widths, len(rows))
    layout = layout._replace(kept=np.full(sum(widths.values()), True))
    placement = layout.placed(A, values, rows, strict=False)
    kept = _independent(layout, layout.design(placement, n), weights)
    placement = placement._replace(columns=placement.columns[:, kept])
    return layout._replace(kept=kept[n:]), placement, kept[:n]


def _independent(
    layout: EffectLayout, design: AdditiveDesign, weights: ByRowOnHost
) -> Bool[np.ndarray, " columns"]:
    """A factor's first level is its reference, and effects win over the columns they determine."""
    n, live = design.ordinary, weights > 0
    dummies = [np.roll(layout.places(x, n), -1) for x in layout.groupings[1:] if not x.random]
    lines = [layout.places(x, n)[:1] for x in layout.smooths]
    order = np.concatenate([*dummies, np.arange(n), *lines])
    given = np.column_stack([design.columns[:, order], *_probes(design)])
    found = independent_columns(design.within(given, weights)[live], given[live])[0]
    for term, is_needed in zip(layout.with_priors, found[len(order) :], strict=True):
        if not is_needed:
            raise ValueError(f"{term.label} has nothing to fit: the other terms determine it.")
        if isinstance(term, Grouping) and term.width == live.sum() and not np.ptp(weights):
            raise ValueError(f"{term.label} has a level for each row, and so is only more noise.")
    kept = np.full(design.columns.shape[1], True)
    kept[order] = found[: len(order)]
    if not kept.any():
        raise ValueError("The absorbed effects leave no column to fit. Write C(g), or re(g).")
    return kept


def _probes(design: AdditiveDesign) -> Iterator[ByRowOnHost]:
    """For each prior, a combination of its columns that is aliased only if they all are."""
    for own in design.priors:
        coef = np.zeros(design.columns.shape[1] + design.width)
        coef[own] = np.sin(1 + own**1.5)
        yield design.line(coef)
