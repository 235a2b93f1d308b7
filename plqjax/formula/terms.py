"""From a formula and a table to a design matrix, and the same columns again for new rows."""

import ast
import contextlib
import importlib
import types
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform
from jaxtyping import Bool, Float

from ..core.arrays import as_numeric, require
from ..core.labels import require_same_rows
from ..core.tables import row_labels
from ..storage import stored
from .frames import as_frame, as_series, is_table, with_used_levels

# A column is aliased if the earlier ones leave this share of its spread, as in R; or only rounding.
_ALIASED, _ROUNDING = 1e-7, 1e-13
_RESPONSE = "y"


@stateful_transform
def _bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's B-splines, continued past the data as R's are."""
    return basis_spline(x, *args, **{"extrapolation": "extend"} | options, _state=_state)


@stored("Scope")
class Scope(NamedTuple):
    """What a formula takes from the place where it was written."""

    values: dict[str, Any]
    modules: dict[str, str]  # by their full names, since a module cannot be pickled

    @classmethod
    def of(cls, names: set[str], caller: Mapping[str, Any], rows: int) -> "Scope":
        """An array with a value for each row is left out: it would not follow new rows."""
        found = {name: caller[name] for name in names if name in caller}
        modules = {k: v.__name__ for k, v in found.items() if isinstance(v, types.ModuleType)}
        by_row = lambda value: getattr(value, "shape", ())[:1] == (rows,)
        # A variable that happens to be called C or scale must not hide the transform.
        hides = lambda name, value: name in TRANSFORMS and not callable(value)
        usable = {k: v for k, v in found.items() if not (k in modules or hides(k, v))}
        return cls({k: v for k, v in usable.items() if callable(v) or not by_row(v)}, modules)

    def context(self) -> dict[str, Any]:
        modules = {name: importlib.import_module(full) for name, full in self.modules.items()}
        return {"bs": _bs} | modules | self.values


@stored("Terms")
class Terms(NamedTuple):
    """How to make the columns of a design."""

    spec: ModelSpec
    scope: Scope
    variables: tuple[str, ...]  # the table's columns that it reads
    kept: Bool[np.ndarray, " columns"]  # those of `spec` that are not aliased

    @property
    def names(self) -> list[str]:
        return [name for name, kept in zip(self.spec.column_names, self.kept, strict=True) if kept]

    @property
    def aliased(self) -> list[str]:
        return [name for name in self.spec.column_names if name not in self.names]

    def design(self, frame: pd.DataFrame) -> Float[np.ndarray, "m n"]:
        """The columns for new rows, with NaN in those that have a missing value."""
        if absent := [name for name in self.variables if name not in frame]:
            raise ValueError(f"`data` lacks the column {absent[0]!r}, which the model needs.")
        frame = frame.drop(columns=list(self.scope.values), errors="ignore")
        whole = np.flatnonzero(frame[list(self.variables)].notna().all(axis=1))
        A = np.full((len(frame), len(self.names)), np.nan)
        if not len(whole):
            return A
        rows = frame.iloc[whole].reset_index(drop=True)
        materializer = self.spec.get_materializer(rows, self.scope.context())
        with _evaluating():
            matrix = materializer.get_model_matrix(self.spec)
        for factor, contrasts in self.spec.factor_contrasts.items():
            values = pd.Series(materializer.factor_cache[factor.expr].values.__wrapped__).dropna()
            if len(unseen := values[~values.isin(contrasts.levels)]):
                raise ValueError(
                    f"{factor.expr!r} has the level {unseen.tolist()[0]!r}, which the fit did not "
                    f"see. Its levels are {pd.Index(contrasts.levels).tolist()}."
                )
        A[whole[matrix.index]] = _numbers(matrix)[:, self.kept]
        return A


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
    with _evaluating():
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
    if "Intercept" in names:
        raise ValueError("`X` has a column named 'Intercept'. Drop it: regress adds its own.")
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
        return as_frame(X, "`X`")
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
    reads = {key: _names_in(side) for key, side in sides.items()}
    names = set().union(*reads.values())
    scope = Scope.of(names - set(frame), caller, len(frame))
    for side in sides.values():
        lookups = (f.expr for term in side for f in term.factors if f.eval_method.value == "lookup")
        for name in lookups:
            if name not in frame:
                raise ValueError(f"`data` has no column {name!r}. It has {list(frame)}.")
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
    with _evaluating():
        matrices = Formula(**sides).get_model_matrix(complete, scope.context())
    rows = rows[matrices.y.index]  # a transform can make a missing value too
    if matrices.y.shape[1] != 1 or matrices.y.model_spec.factor_contrasts:
        raise ValueError(f"The response must be one numeric column, and {str(left)!r} is not.")
    index, extras = frame.index[rows], extras.iloc[rows]
    y, A = _numbers(matrices.y, index)[:, 0], _numbers(matrices.A, index)
    weights = clusters = None
    if "weights" in extras:
        weights = as_numeric(extras["weights"], "`weights`")
        valid = np.isfinite(weights) & (weights >= 0)
        require(valid, weights, "`weights` holds {}; each must be finite, and not negative.")
    if "clusters" in extras:
        clusters = extras["clusters"].to_numpy(object)

    kept = _independent(A if weights is None else A[weights > 0])
    variables = tuple(name for name in frame if name in reads["A"])
    terms = Terms(matrices.A.model_spec, scope, variables, kept)
    response = pd.Series(y, index, name=str(left))
    incomplete = len(frame) - len(rows)
    return Table(title, terms, A[:, kept], response, weights, clusters, incomplete, positional)


def _names_in(side: SimpleFormula) -> set[str]:
    """Every name that the formula may look up, as a column or as something of the caller's."""
    names = set()
    for factor in (factor for term in side for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.add(factor.expr)
        elif factor.eval_method.value == "python":
            pieces = factor.expr.split("`")  # every other one is a quoted name
            names.update(pieces[1::2])
            for node in ast.walk(ast.parse("_".join(pieces[::2]).strip())):
                if isinstance(node, ast.Name):
                    names.add(node.id)
                elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":
                    names.update(arg.value for arg in node.args if isinstance(arg, ast.Constant))
    return names


@contextlib.contextmanager
def _evaluating() -> Iterator[None]:
    """What formulaic and NumPy would warn of is dropped and counted here, or is an error."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (FormulaicError, SyntaxError, TypeError) as error:
        raise ValueError(f"The formula cannot be evaluated. {error}") from error


def _numbers(matrix: pd.DataFrame, index: pd.Index | None = None) -> Float[np.ndarray, "m n"]:
    array = np.asarray(as_numeric(pd.DataFrame(matrix), "the formula"), float)
    if index is not None and not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(
            f"{matrix.columns[column]!r} is {array[row, column]} in row {index.tolist()[row]!r}. "
            "Drop that row, or change the term."
        )
    return array


def _independent(A: Float[np.ndarray, "m n"]) -> Bool[np.ndarray, " n"]:
    """The columns that do not depend on those before them."""
    A = A / np.maximum(abs(A).max(axis=0, initial=0), np.finfo(float).tiny)
    R = np.asarray(np.linalg.qr(A, mode="r"))
    least = _ROUNDING * np.linalg.norm(R, axis=0) + _ALIASED * np.sqrt(len(A)) * A.std(axis=0)
    basis, kept = R[:, :0], np.zeros(A.shape[1], bool)
    for j, column in enumerate(R.T):
        for _ in range(2):  # once more, for what rounding left
            column = column - basis @ (column @ basis)
        kept[j] = np.linalg.norm(column) > least[j]
        if kept[j]:
            basis = np.column_stack([basis, column / np.linalg.norm(column)])
    return kept
