"""From the arguments of `regress` to the complete rows of a regression."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term
from jaxtyping import Float

from ..core.arrays import as_numeric, require, require_one_of, require_weights
from ..core.labels import require_same_rows
from ..core.tables import row_labels
from .aliasing import independent_columns
from .evaluation import TermValues
from .expressions import Expression, Scope, expressions
from .frames import Source, as_series, named_columns
from .kinds import Kind
from .mistypes import accidental_factor, doubtful_levels, hints
from .parsing import one_sided, reworded, two_sided, without_offsets
from .recipes import Environment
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
    clusters: np.ndarray | None
    incomplete: int  # rows that were dropped
    positional: bool  # whether new rows may come as an array
    varying: dict[str, tuple[Terms, Float[np.ndarray, "m k"]]]
    warnings: list[str]  # on columns that may have been misread
    notes: list[str]  # on their levels


class Sides(NamedTuple):
    title: str
    response: SimpleFormula
    predictors: SimpleFormula
    varying: dict[str, SimpleFormula]
    positional: bool


def from_formula(
    text: str, data: Any, per_row: dict[str, Any], varying: Any, caller: Mapping[str, Any]
) -> Table:
    source, named = Source.of(data, "`data`"), _named(per_row)
    left, right = two_sided(text, source.others(named))
    with reworded():
        taken = named | _read_by(expressions(left, source.labels, caller))
    sides = Sides(text, left, right, one_sided(varying, source.others(taken)), False)
    return _table(sides, source, per_row, caller)


def from_arrays(
    X: Any, y: Any, per_row: dict[str, Any], varying: Any, caller: Mapping[str, Any]
) -> Table:
    if y is None or isinstance(y, str):
        raise ValueError(
            'Call regress("y ~ x", data) with a formula, or regress(X, y) with arrays.'
        )
    require_same_rows(X=X, y=y)
    source, response = _predictors(X), as_series(y, "`y`")
    if len(response) != source.length():
        raise ValueError(f"`X` has {source.length()} rows, but `y` has {len(response)}.")
    names, name = source.others(_named(per_row)), str(getattr(y, "name", None) or _RESPONSE)
    while name in source.labels:
        name += "_"
    index = row_labels(y) if source.rows is None else source.rows
    source = source._replace(columns=[*source.columns, (name, response.array)], rows=index)
    lookup = lambda name: Term([Factor(name, eval_method="lookup")])
    right = SimpleFormula([Term([Factor("1", eval_method="literal")]), *map(lookup, names)])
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


def _named(per_row: dict[str, Any]) -> set[str]:
    return {value for value in per_row.values() if isinstance(value, str)}


def _read_by(factors: Mapping[str, Expression]) -> set[str]:
    return {label for expression in factors.values() for label in expression.reads}


def _per_row(given: dict[str, Any], frame: pd.DataFrame, source: Source) -> pd.DataFrame:
    """The weights and clusters that were given, indexed from 0."""
    columns = {}
    for name, value in given.items():
        if isinstance(value, str):
            if value not in frame:
                raise ValueError(f"`{name}` names the column {value!r}, which the table lacks.")
            columns[name] = frame[value].reset_index(drop=True)
        elif value is not None:
            require_same_rows(data=None if source.rows is None else frame, **{name: value})
            columns[name] = as_series(value, f"`{name}`")
            if len(columns[name]) != len(frame):
                raise ValueError(
                    f"`{name}` must have one entry for each of the {len(frame)} rows, but has "
                    f"{len(columns[name])}."
                )
    return pd.DataFrame(columns, range(len(frame)))


def _table(
    sides: Sides, source: Source, per_row: dict[str, Any], caller: Mapping[str, Any]
) -> Table:
    formulas = [sides.response, *without_offsets(sides.predictors, caller), *sides.varying.values()]
    with reworded():
        each = [expressions(side, source.labels, caller) for side in formulas]
    factors = {text: expression for found in each for text, expression in found.items()}
    _require_columns(_read_by(factors), source)
    given = source.read(_read_by(factors) | _named(per_row))
    extras, frame = _per_row(per_row, given, source), given.reset_index(drop=True)
    kinds = {name: Kind.of(column) for name, column in frame.items()}
    frame = frame.astype({k: float for k, kind in kinds.items() if kind.dtype == "float64"})

    names = {name for x in factors.values() for piece in x.pieces() for name in piece.names}
    scope = Scope.of(names, caller, len(frame))
    environment = Environment(frame, scope.context(), {})
    usable = extras.notna().all(axis=1).to_numpy()
    values, rows = evaluated(factors, environment, environment.learn, usable)
    _require_values(values, rows)
    index, extras = given.index[rows], extras.loc[rows]
    y = _response(sides.response, {text: values[text] for text in each[0]}, rows, frame, index)
    weights = _weights(extras["weights"]) if "weights" in extras else None
    clusters = extras["clusters"].to_numpy(object) if "clusters" in extras else None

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
            if not kept.any():
                raise ValueError(f"{name} leaves no column to fit.")
        read = {label: kind for label, kind in kinds.items() if label in _read_by(each[k])}
        recipes = {
            x.text: environment.recipes[x.text] for e in each[k].values() for x in e.pieces()
        }
        return Terms(spec, scope, read, recipes, kept, aliasing), columns[:, kept]

    terms, A = design(1, "The formula")
    offset = np.zeros(len(rows))
    if each[2]:
        _require_numbers({text: values[text] for text in each[2]})
        offsets, columns = design(2, None)
        terms, offset = terms._replace(offsets=offsets), columns.sum(axis=1)
    varying = {name: design(k, f"`varying[{name!r}]`") for k, name in enumerate(sides.varying, 3)}
    return Table(
        sides.title, terms, A, y - offset, offset, weights, clusters, len(frame) - len(rows),
        sides.positional, varying, *_doubts(values, rows),
    )  # fmt: skip


def _require_columns(labels: Collection[str], source: Source) -> None:
    for label in sorted(labels):
        if label not in source.labels:
            raise ValueError(f"`data` has no column {label!r}. It has {source.labels}.")


def _require_values(values: Mapping[str, TermValues], rows: pd.Index) -> None:
    for text, found in values.items():
        if text == "Intercept":
            raise ValueError("A column is named 'Intercept'. Drop it: regress adds its own.")
        if found.data.ndim == 1 and found.data.dtype.kind in "mM" and not found.is_factor:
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
