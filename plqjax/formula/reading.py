"""From the arguments of `regress` to the complete rows of a regression."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term
from jaxtyping import Bool, Float

from ..core.arrays import as_numeric, require, require_one_of, require_weights
from ..core.labels import require_same_rows
from ..core.tables import row_labels
from ..inference.dependence import Dependence
from .complete_rows import CompleteRows, read_by
from .evaluation import TermValues
from .expressions import expressions
from .frames import Source, as_series, named_columns
from .layout import EffectLayout, Placement, laid_out
from .parsing import one_sided, reworded, two_sided
from .per_row import PerRow
from .specials import RightSide, require_ordinary
from .terms import Terms

_RESPONSE = "y"


class Table(NamedTuple):
    """The complete rows of a regression."""

    title: str
    terms: Terms
    A: Float[np.ndarray, "m n"]
    y: pd.Series  # under the index of the user's table, and less the offset
    offset: Float[np.ndarray, " m"]
    weights: Float[np.ndarray, " m"] | None
    clusters: Dependence | None
    incomplete: int  # rows that were dropped
    positional: bool  # whether new rows may come as an array
    varying: dict[str, tuple[Terms, Float[np.ndarray, "m k"]]]
    warnings: list[str]  # on columns that may have been misread
    notes: list[str]  # on their levels
    additive: tuple[EffectLayout, Placement] | None
    determined: list[str]  # the ordinary columns that absorbed effects took the place of

    def errors(self, covariance: str) -> str:
        """The kind of standard errors, in a few words."""
        if self.clusters is None:
            return covariance
        return f"{covariance} " * (covariance != "sandwich") + self.clusters.title

    @property
    def undetermined(self) -> Bool[np.ndarray, " m"]:
        """The rows of an absorbed level that has no weight."""
        each = () if self.additive is None else self.additive[0].absorbed(self.additive[1])
        return np.any([np.zeros(len(self.y)), *(codes < 0 for codes in each)], axis=0)


class Sides(NamedTuple):
    title: str
    response: SimpleFormula
    predictors: RightSide
    varying: dict[str, SimpleFormula]
    positional: bool


def from_formula(
    text: str, data: Any, per_row: PerRow, varying: Any, caller: Mapping[str, Any]
) -> Table:
    source = Source.of(data, "`data`")
    named, (left, before, after) = per_row.named(source), two_sided(text, source.labels)
    grouped = {name for x in RightSide.of(before, after, caller).groupings for name in x.texts}
    right = RightSide.of(*two_sided(text, source.others(named | grouped))[1:], caller)
    with reworded():
        taken = named | grouped | read_by(expressions(left, source.labels, caller))
    sides = Sides(text, left, right, one_sided(varying, source.others(taken)), False)
    return _table(sides, source, per_row, caller)


def from_arrays(X: Any, y: Any, per_row: PerRow, varying: Any, caller: Mapping[str, Any]) -> Table:
    if y is None or isinstance(y, str):
        raise ValueError(
            'Call regress("y ~ x", data) with a formula, or regress(X, y) with arrays.'
        )
    require_same_rows(X=X, y=y)
    source, response = _predictors(X), as_series(y, "`y`")
    if len(response) != source.length():
        raise ValueError(f"`X` has {source.length()} rows, but `y` has {len(response)}.")
    names, name = source.others(per_row.named(source)), str(getattr(y, "name", None) or _RESPONSE)
    while name in source.labels:
        name += "_"
    index = row_labels(y) if source.rows is None else source.rows
    source = source._replace(columns=[*source.columns, (name, response.array)], rows=index)
    lookup = lambda name: Term([Factor(name, eval_method="lookup")])
    terms = SimpleFormula([Term([Factor("1", eval_method="literal")]), *map(lookup, names)])
    right = RightSide.of(terms, None, caller)
    title = f"{name} on {len(names)} predictor{'s' * (len(names) != 1)}"
    sides = Sides(title, SimpleFormula([lookup(name)]), right, one_sided(varying, names), True)
    return _table(sides, source, per_row, caller)


def new_rows(data: Any, terms: Terms, positional: bool) -> Source:
    """The argument of `predict`. A pandas Series whose index names columns is one row."""
    if isinstance(data, pd.Series) and (not positional or set(terms.kinds) <= set(data.index)):
        columns = [(str(label), [value]) for label, value in data.items()]
        return Source("`data`", columns, None if data.name is None else pd.Index([data.name]))
    return _predictors(data, tuple(terms.kinds)) if positional else Source.of(data, "`data`")


def as_probabilities(q: Any) -> Float[np.ndarray, "*levels"]:
    levels = np.asarray(as_numeric(q, "`q`"), float)
    if levels.ndim > 1:
        raise ValueError(f"`q` must be a number or a list of them, but has shape {levels.shape}.")
    require((levels > 0) & (levels < 1), levels, "`q` must lie in (0, 1), but holds {}.")
    return levels


def check_interval_kind(kind: Any) -> None:
    require_one_of(kind, ("confidence", "prediction"), "`kind`")


def _predictors(X: Any, names: tuple[str, ...] | None = None) -> Source:
    """The X of `regress(X, y)`. Unlabelled columns get `names`, or else x0, x1 and so on."""
    if named_columns(X) is not None:
        source = Source.of(X, "`X`")
        # A formula would take the label 1 for the intercept.
        columns = [(f"x{k}" if k.isdigit() else k, column) for k, column in source.columns]
        return source._replace(columns=columns)
    if np.ndim(X) == 1 and getattr(X, "name", None) and names in (None, (str(X.name),)):
        return Source("`X`", [(str(X.name), X)], row_labels(X))
    array, index = np.asarray(as_numeric(X, "`X`"), float), row_labels(X)
    if names is not None and array.shape == (len(names),) and len(names) > 1:
        array, index = array[None], None
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or (names is not None and array.shape[1] != len(names)):
        wanted = "" if names is None else f", and the fit's {len(names)} columns"
        raise ValueError(
            f"`X` must have a row for each observation{wanted}, but has shape {array.shape}."
        )
    labels = names or [f"x{j}" for j in range(array.shape[1])]
    index = pd.RangeIndex(len(array)) if index is None and not labels else index
    return Source("`X`", list(zip(labels, array.T, strict=True)), index)


def _table(sides: Sides, source: Source, per_row: PerRow, caller: Mapping[str, Any]) -> Table:
    right = sides.predictors
    for name, side in sides.varying.items():
        require_ordinary(side, f"`varying[{name!r}]`", caller)
    encoded = [sides.response, right.ordinary, right.offsets, *sides.varying.values()]
    complete = CompleteRows.of([*encoded, right.inputs], source, per_row, caller)
    labels = {text for grouping in right.groupings for text in grouping.texts}
    labels = labels.difference(*map(complete.of_side, encoded), *(x.texts for x in right.smooths))
    complete.require_usable(labels)
    y, extras = complete.response(sides.response), complete.extras
    weights = _weights(extras["weights"]) if "weights" in extras else None
    counts = np.ones(len(y)) if weights is None else weights

    terms, A = complete.design(right.ordinary, counts > 0)
    offset, additive, determined = np.zeros(len(y)), None, []
    if len(right.offsets):
        _require_numbers(complete.of_side(right.offsets))
        offsets, columns = complete.design(right.offsets, None)
        terms, offset = terms._replace(offsets=offsets), columns.sum(axis=1)
    if len(right.inputs):
        layout, placement, still = laid_out(right, complete, A, counts)
        additive, determined = (layout, placement), np.array(terms.names)[~still].tolist()
        terms, A = terms.keeping(still), A[:, still]
    elif not A.size:
        raise ValueError("The formula leaves no column to fit.")
    varying = {name: complete.design(side, counts > 0) for name, side in sides.varying.items()}
    if empty := [name for name, (_, Z) in varying.items() if not Z.size]:
        raise ValueError(f"`varying[{empty[0]!r}]` leaves no column to fit.")
    dependence = per_row.dependence(extras, source, bool(right.groupings))
    return Table(
        sides.title, terms, A, y - offset, offset, weights, dependence, complete.incomplete,
        sides.positional, varying, *complete.doubts(labels), additive, determined,
    )  # fmt: skip


def _require_numbers(offsets: Mapping[str, TermValues]) -> None:
    for text, found in offsets.items():
        if found.is_factor or found.data.ndim != 1:
            raise ValueError(f"offset{text} must hold one number for each row.")


def _weights(column: pd.Series) -> Float[np.ndarray, " m"]:
    weights = as_numeric(column, "`weights`")
    require_weights(weights)
    if not weights.any():
        raise ValueError("Every weight is 0. Give some rows a positive one.")
    return weights
