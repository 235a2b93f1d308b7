"""From the arguments of `regress` to the complete rows of a regression."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term
from jaxtyping import Bool, Float

from ..core.arrays import as_numeric, require, require_one_of, require_weights
from ..core.labels import require_same_rows
from ..core.tables import row_labels
from ..inference.dependence import Dependence
from ..linalg.aliasing import independent_columns
from .evaluation import TermValues
from .expressions import Expression, Scope, expressions
from .frames import Source, as_series, named_columns
from .kinds import Kind
from .layout import Layout, Placement, laid_out
from .mistypes import accidental_factor, doubtful_levels, hints
from .parsing import one_sided, reworded, two_sided
from .per_row import PerRow
from .recipes import Environment
from .specials import RightSide, require_ordinary
from .terms import Terms, encoded, evaluated, require_small_design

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
    additive: tuple[Layout, Placement] | None
    determined: list[str]  # the ordinary columns that absorbed effects took the place of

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
        taken = named | grouped | _read_by(expressions(left, source.labels, caller))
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


def _read_by(factors: Mapping[str, Expression]) -> set[str]:
    return {label for expression in factors.values() for label in expression.reads}


def _table(sides: Sides, source: Source, per_row: PerRow, caller: Mapping[str, Any]) -> Table:
    right = sides.predictors
    for name, side in sides.varying.items():
        require_ordinary(side, f"`varying[{name!r}]`", caller)
    formulas = [
        sides.response,
        right.ordinary,
        right.offsets,
        right.inputs,
        *sides.varying.values(),
    ]
    with reworded():
        each = [expressions(side, source.labels, caller) for side in formulas]
    factors = {text: expression for found in each for text, expression in found.items()}
    _require_columns(_read_by(factors), source)
    given = source.read(_read_by(factors) | per_row.named(source))
    extras, frame = per_row.read(given, source), given.reset_index(drop=True)
    kinds = {name: Kind.of(column) for name, column in frame.items()}
    frame = frame.astype({k: float for k, kind in kinds.items() if kind.dtype == "float64"})

    names = {name for x in factors.values() for piece in x.pieces() for name in piece.names}
    scope = Scope.of(names, caller, len(frame))
    environment = Environment(frame, scope.context(), {})
    usable = extras.notna().all(axis=1).to_numpy()
    values, rows = evaluated(factors, environment, environment.learn, usable)
    labels = {text for x in right.groupings for text in x.texts}
    labels -= {x.texts[0] for x in right.smooths} | {
        text for k, x in enumerate(each) for text in x if k != 3
    }
    _require_values(values, rows, labels)
    index, extras = given.index[rows], extras.loc[rows]
    y = _response(sides.response, {text: values[text] for text in each[0]}, rows, frame, index)
    weights = _weights(extras["weights"]) if "weights" in extras else None

    def unencoded(k: int) -> Terms:
        read = {label: kind for label, kind in kinds.items() if label in _read_by(each[k])}
        pieces = (x.text for expression in each[k].values() for x in expression.pieces())
        recipes = {text: environment.recipes[text] for text in pieces}
        return Terms(
            ModelSpec(formulas[k]), scope, read, recipes, np.zeros(0, bool), np.zeros((0, 0))
        )

    def design(k: int, name: str | None) -> tuple[Terms, np.ndarray]:
        """One that has no `name` is not fitted, so it keeps every column."""
        own = {text: values[text] for text in each[k]}
        require_small_design(formulas[k], own, rows)
        matrix, spec = encoded(ModelSpec(formulas[k]), own, rows)
        columns = _finite(matrix, index)
        kept, aliasing = np.full(columns.shape[1], True), np.zeros((columns.shape[1], 0))
        if name is not None:
            used = columns if weights is None else columns[weights > 0]
            kept, aliasing = independent_columns(used)
            if not (kept.any() or (k == 1 and each[3])):
                raise ValueError(f"{name} leaves no column to fit.")
        return unencoded(k)._replace(spec=spec, kept=kept, aliasing=aliasing), columns[:, kept]

    terms, A = design(1, "The formula")
    offset = np.zeros(len(rows))
    if each[2]:
        _require_numbers({text: values[text] for text in each[2]})
        offsets, columns = design(2, None)
        terms, offset = terms._replace(offsets=offsets), columns.sum(axis=1)
    additive, determined = None, []
    if each[3]:
        counts = np.ones(len(rows)) if weights is None else weights
        layout, placement, still = laid_out(right, unencoded(3), values, rows, A, counts)
        additive, determined = (layout, placement), np.array(terms.names)[~still].tolist()
        terms, A = terms.keeping(still), A[:, still]
    varying = {name: design(k, f"`varying[{name!r}]`") for k, name in enumerate(sides.varying, 4)}
    doubts = _doubts({text: x for text, x in values.items() if text not in labels}, rows)
    return Table(
        sides.title, terms, A, y - offset, offset, weights, per_row.dependence(extras),
        len(frame) - len(rows), sides.positional, varying, *doubts, additive, determined,
    )  # fmt: skip


def _require_columns(labels: Collection[str], source: Source) -> None:
    for label in sorted(labels):
        if label not in source.labels:
            raise ValueError(f"`data` has no column {label!r}. It has {source.labels}.")


def _require_values(values: Mapping[str, TermValues], rows: pd.Index, labels: set[str]) -> None:
    """Those that are only `labels` may be of any kind."""
    for text, found in values.items():
        if text == "Intercept":
            raise ValueError("A column is named 'Intercept'. Drop it: regress adds its own.")
        is_time = found.data.ndim == 1 and found.data.dtype.kind in "mM"
        if is_time and not (found.is_factor or text in labels):
            raise ValueError(
                f"{text!r} holds dates or durations. Convert it to numbers, or wrap it in C()."
            )
        if not len(found.present()):
            raise ValueError(
                f"{text!r} gives a missing value in every row. Inside a transform such as scale() "
                "or bs(), one missing value does that: drop its row first."
            )
    if not len(rows):
        raise ValueError("No row is complete: each lacks a value that the model needs.")


def _require_numbers(offsets: Mapping[str, TermValues]) -> None:
    for text, found in offsets.items():
        if found.is_factor or found.data.ndim != 1:
            raise ValueError(f"offset{text} must hold one number for each row.")


def _response(
    side: SimpleFormula,
    values: Mapping[str, TermValues],
    rows: pd.Index,
    frame: pd.DataFrame,
    index: pd.Index,
) -> pd.Series:
    if not any(found.is_factor for found in values.values()):
        matrix = encoded(ModelSpec(side), values, rows)[0]
        if matrix.shape[1] == 1:
            return pd.Series(_finite(matrix, index)[:, 0], index, name=str(side))
    likely = hints(frame[[text for text in values if text in frame]])
    message = f"The response must be one numeric column, and {str(side)!r} is not."
    raise ValueError(" ".join([message, *likely]))


def _weights(column: pd.Series) -> Float[np.ndarray, " m"]:
    weights = as_numeric(column, "`weights`")
    require_weights(weights)
    if not weights.any():
        raise ValueError("Every weight is 0. Give some rows a positive one.")
    return weights


def _finite(matrix: pd.DataFrame, index: pd.Index) -> Float[np.ndarray, "m n"]:
    array = matrix.to_numpy(float)
    if not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(
            f"{matrix.columns[column]!r} is {array[row, column]} in row {index.tolist()[row]!r}. "
            "Drop that row, or change the term."
        )
    return array


def _doubts(values: Mapping[str, TermValues], rows: pd.Index) -> tuple[list[str], list[str]]:
    warnings, notes = [], []
    for text, found in values.items():
        if found.is_factor and (data := found.data.loc[rows]).ndim == 1:
            if not found.is_declared_factor and (warning := accidental_factor(text, data)):
                warnings.append(warning)
            notes += doubtful_levels(text, data.unique().tolist())
    return warnings, notes
