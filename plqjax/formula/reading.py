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


def from_formula(text: str, data: Any, per_row: dict[str, Any], caller: Mapping[str, Any]) -> Table:
    frame = as_frame(data, "`data`")
    extras = _per_row(per_row, frame, data)
    named = [value for value in per_row.values() if isinstance(value, str)]
    with evaluating():
        offered = {"__formulaic_variables_available__": [c for c in frame if c not in named]}
        formula = Formula.from_spec(text, context=offered)
    sides = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if not all(isinstance(side, SimpleFormula) for side in sides):
        raise ValueError(
            f'`formula` must have one response and one right side, as in "y ~ x", not {text!r}.'
        )
    return _table(text, sides[0], sides[1], frame, extras, caller, positional=False)


def from_arrays(X: Any, y: Any, per_row: dict[str, Any]) -> Table:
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
    return _table(title, SimpleFormula([lookup(name)]), right, frame, extras, {}, positional=True)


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
    frame: pd.DataFrame,
    extras: pd.DataFrame,
    caller: Mapping[str, Any],
    positional: bool,
) -> Table:
    sides = {"y": left, "A": right}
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
    require_known_levels(materializer, matrices.A.model_spec)
    rows = rows[matrices.y.index]  # a transform can make a missing value too
    if matrices.y.shape[1] != 1 or matrices.y.model_spec.factor_contrasts:
        raise ValueError(f"The response must be one numeric column, and {str(left)!r} is not.")
    index, extras = frame.index[rows], extras.iloc[rows]
    y, A = numbers(matrices.y, index)[:, 0], numbers(matrices.A, index)
    weights = clusters = None
    if "weights" in extras:
        weights = as_numeric(extras["weights"], "`weights`")
        valid = np.isfinite(weights) & (weights >= 0)
        require(valid, weights, "`weights` holds {}; each must be finite, and not negative.")
    if "clusters" in extras:
        clusters = extras["clusters"].to_numpy(object)

    if weights is not None and not weights.any():
        raise ValueError("Every weight is 0. Give some rows a positive one.")
    kept, aliasing = independent_columns(A if weights is None else A[weights > 0])
    variables = tuple(name for name in frame if name in reads["A"])
    numeric = tuple(name for name in variables if frame[name].dtype.kind in "ifb")
    terms = Terms(matrices.A.model_spec, scope, variables, kept, aliasing, numeric)
    response = pd.Series(y, index, name=str(left))
    incomplete = len(frame) - len(rows)
    return Table(title, terms, A[:, kept], response, weights, clusters, incomplete, positional)
