"""From the arguments of `regress` to the complete rows of a regression."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor, Term
from jaxtyping import Float

from ..core.arrays import as_numeric, require
from ..core.labels import require_same_rows
from ..core.tables import row_labels
from .aliasing import independent_columns
from .frames import as_frame, as_series, is_table, with_used_levels
from .terms import Scope, Terms, evaluating, names_in, numbers, require_known_levels

_RESPONSE = "y"


class Table(NamedTuple):
    """The complete rows of a regression."""

    title: str
    terms: Terms
    A: Float[np.ndarray, "m n"]
    y: pd.Series  # under the index of the user's table
    weights: Float[np.ndarray, " m"] | None
    clusters: np.ndarray | None
    incomplete: int  # rows that were dropped
    positional: bool  # whether new rows may come as an array
    varying: dict[str, tuple[Terms, Float[np.ndarray, "m k"]]]


def from_formula(
    text: str, data: Any, per_row: dict[str, Any], varying: Any, caller: Mapping[str, Any]
) -> Table:
    frame = as_frame(data, "`data`")
    extras = _per_row(per_row, frame, data)
    named = [value for value in per_row.values() if isinstance(value, str)]
    formula = _parsed(text, [c for c in frame if c not in named])
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)):
        raise ValueError(
            f'`formula` must have one response and one right side, as in "y ~ x", not {text!r}.'
        )
    shapes = _one_sided(varying, [c for c in frame if c not in (*named, *names_in(left))])
    return _table(text, left, right, shapes, frame, extras, caller, positional=False)


def _parsed(text: str, columns: list[str]) -> Any:
    """`columns` are what a dot stands for."""
    with evaluating():
        return Formula.from_spec(text, context={"__formulaic_variables_available__": columns})


def _one_sided(varying: Any, columns: list[str]) -> dict[str, SimpleFormula]:
    example = 'as in {"scale": "~ x"}'
    if not isinstance(varying, Mapping | None):
        raise ValueError(f"`varying` must map parameters to formulas, {example}.")
    formulas = {}
    for name, text in (varying or {}).items():
        formulas[name] = _parsed(text, columns) if isinstance(text, str) else None
        if not isinstance(formulas[name], SimpleFormula):
            raise ValueError(
                f"`varying[{name!r}]` must be a formula with no response, {example}. For a design "
                "that is an array, use plq.fit_robust or plq.fit."
            )
    return formulas


def from_arrays(
    X: Any, y: Any, per_row: dict[str, Any], varying: Any, caller: Mapping[str, Any]
) -> Table:
    if y is None or isinstance(y, str):
        raise ValueError(
            'Call regress("y ~ x", data) with a formula, or regress(X, y) with arrays.'
        )
    require_same_rows(X=X, y=y)
    frame, response = predictors(X), as_series(y, "`y`")
    if len(response) != len(frame):
        raise ValueError(f"`X` has {len(frame)} rows, but `y` has {len(response)}.")
    labelled = y if row_labels(X) is None else X
    frame = frame if row_labels(labelled) is None else frame.set_axis(row_labels(labelled))
    extras = _per_row(per_row, frame, labelled)
    names = [c for c in frame if c not in [v for v in per_row.values() if isinstance(v, str)]]
    name = str(getattr(y, "name", None) or _RESPONSE)
    while name in frame:
        name += "_"
    lookup = lambda name: Term([Factor(name, eval_method="lookup")])
    right = SimpleFormula([Term([Factor("1", eval_method="literal")]), *map(lookup, names)])
    frame = frame.assign(**{name: response.array})
    title = f"{name} on {len(names)} predictor{'s' * (len(names) != 1)}"
    left, shapes = SimpleFormula([lookup(name)]), _one_sided(varying, names)
    return _table(title, left, right, shapes, frame, extras, caller, positional=True)


def new_rows(data: Any, terms: Terms, positional: bool) -> pd.DataFrame:
    return predictors(data, terms.variables) if positional else as_frame(data, "`data`")


def as_probabilities(q: Any) -> Float[np.ndarray, "*levels"]:
    levels = np.asarray(as_numeric(q, "`q`"), float)
    if levels.ndim > 1:
        raise ValueError(f"`q` must be a number or a list of them, but has shape {levels.shape}.")
    require((levels > 0) & (levels < 1), levels, "`q` must lie in (0, 1), but holds {}.")
    return levels


def predictors(X: Any, names: tuple[str, ...] | None = None) -> pd.DataFrame:
    """The X of `regress(X, y)`. Unlabelled columns get `names`, or else x0, x1 and so on."""
    if is_table(X):
        # A formula would take the label 1 for the intercept.
        return as_frame(X, "`X`").rename(
            columns=lambda name: f"x{name}" if name.isdigit() else name
        )
    if np.ndim(X) == 1 and getattr(X, "name", None) and names in (None, (str(X.name),)):
        return as_frame({X.name: X}, "`X`")
    array = np.asarray(as_numeric(X, "`X`"), float)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or (names is not None and array.shape[1] != len(names)):
        wanted = "" if names is None else f", and the fit's {len(names)} columns"
        raise ValueError(
            f"`X` must have a row for each observation{wanted}, but has shape {array.shape}."
        )
    return pd.DataFrame(array, row_labels(X), names or [f"x{j}" for j in range(array.shape[1])])


def _per_row(given: dict[str, Any], frame: pd.DataFrame, data: Any) -> pd.DataFrame:
    """The weights and clusters that were given, indexed from 0."""
    columns = {}
    for name, value in given.items():
        if isinstance(value, str):
            if value not in frame:
                raise ValueError(f"`{name}` names the column {value!r}, which the table lacks.")
            columns[name] = frame[value].reset_index(drop=True)
        elif value is not None:
            require_same_rows(data=data, **{name: value})
            columns[name] = as_series(value, f"`{name}`")
            if len(columns[name]) != len(frame):
                raise ValueError(
                    f"`{name}` must have one entry for each of the {len(frame)} rows, but has "
                    f"{len(columns[name])}."
                )
    return pd.DataFrame(columns, range(len(frame)))


def _table(
    title: str,
    left: SimpleFormula,
    right: SimpleFormula,
    shapes: dict[str, SimpleFormula],
    frame: pd.DataFrame,
    extras: pd.DataFrame,
    caller: Mapping[str, Any],
    positional: bool,
) -> Table:
    keys = {name: f"Z{k}" for k, name in enumerate(shapes)}
    sides = {"y": left, "A": right} | {keys[name]: side for name, side in shapes.items()}
    reads = {key: names_in(side) for key, side in sides.items()}
    names = set().union(*reads.values())
    scope = Scope.of(names - set(frame), caller, len(frame))
    for side in sides.values():
        lookups = (f.expr for term in side for f in term.factors if f.eval_method.value == "lookup")
        for name in lookups:
            if name not in frame:
                raise ValueError(f"`data` has no column {name!r}. It has {list(frame)}.")
            if name == "Intercept":
                raise ValueError("A column is named 'Intercept'. Drop it: regress adds its own.")
            if frame[name].dtype.kind in "mM":
                raise ValueError(
                    f"Column {name!r} holds dates or durations. Convert it to numbers."
                )

    used = frame[[name for name in frame if name in names]]
    rows = np.flatnonzero(
        used.notna().all(axis=1).to_numpy() & extras.notna().all(axis=1).to_numpy()
    )
    if not len(rows):
        raise ValueError("No row is complete: each lacks a value that the model needs.")
    complete = with_used_levels(frame.iloc[rows].reset_index(drop=True))
    with evaluating():
        materializer = PandasMaterializer(complete, scope.context())
        matrices = materializer.get_model_matrix(Formula(**sides))
    if not len(matrices.y):
        raise ValueError(
            "The formula gives a missing value in every row. Inside a transform such as scale() or "
            "bs(), one missing value does that: drop its row first."
        )
    rows = rows[matrices.y.index]  # a transform can make a missing value too
    if matrices.y.shape[1] != 1 or matrices.y.model_spec.factor_contrasts:
        raise ValueError(f"The response must be one numeric column, and {str(left)!r} is not.")
    index, extras = frame.index[rows], extras.iloc[rows]
    y = numbers(matrices.y, index)[:, 0]
    weights = clusters = None
    if "weights" in extras:
        weights = as_numeric(extras["weights"], "`weights`")
        valid = np.isfinite(weights) & (weights >= 0)
        require(valid, weights, "`weights` holds {}; each must be finite, and not negative.")
    if "clusters" in extras:
        clusters = extras["clusters"].to_numpy(object)

    if weights is not None and not weights.any():
        raise ValueError("Every weight is 0. Give some rows a positive one.")

    def design(key: str, name: str) -> tuple[Terms, np.ndarray]:
        matrix = getattr(matrices, key)
        require_known_levels(materializer, matrix.model_spec)
        columns = numbers(matrix, index)
        kept, aliasing = independent_columns(columns if weights is None else columns[weights > 0])
        if not kept.any():
            raise ValueError(f"{name} leaves no column to fit.")
        variables = tuple(name for name in frame if name in reads[key])
        numeric = tuple(name for name in variables if frame[name].dtype.kind in "ifb")
        return Terms(matrix.model_spec, scope, variables, kept, aliasing, numeric), columns[:, kept]

    terms, A = design("A", "The formula")
    varying = {name: design(key, f"`varying[{name!r}]`") for name, key in keys.items()}
    response, incomplete = pd.Series(y, index, name=str(left)), len(frame) - len(rows)
    return Table(title, terms, A, response, weights, clusters, incomplete, positional, varying)
