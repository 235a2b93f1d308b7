"""A formula's terms: what they read, and their columns for any rows."""

import ast
import contextlib
import importlib
import re
import types
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers import FormulaMaterializer
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform
from jaxtyping import Bool, Float

from ..core.arrays import as_numeric
from ..storage import stored
from .aliasing import is_estimable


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
    aliasing: Float[np.ndarray, "kept aliased"]  # the others, as combinations of those
    numeric: tuple[str, ...]  # the variables that were numbers

    @property
    def names(self) -> list[str]:
        return [name for name, kept in zip(self.spec.column_names, self.kept, strict=True) if kept]

    @property
    def aliased(self) -> list[str]:
        """With any factor that has only one level, and so no column."""
        empty = [str(term) for term, columns in self.spec.term_indices.items() if not columns]
        return [name for name in self.spec.column_names if name not in self.names] + empty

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
        if text := [name for name in self.numeric if rows[name].dtype == object]:
            raise ValueError(f"Column {text[0]!r} must hold numbers, as it did in the fit.")
        materializer = self.spec.get_materializer(rows, self.scope.context())
        with evaluating():
            matrix = materializer.get_model_matrix(self.spec)
        require_known_levels(materializer, self.spec)
        columns = numbers(matrix)
        if unknown := np.sum(~is_estimable(columns, self.kept, self.aliasing)):
            warnings.warn(
                f"The fit does not determine the prediction for {unknown} of these rows: in them, "
                f"{', '.join(self.aliased)} no longer follows from the other terms. It is ignored.",
                stacklevel=3,
            )
        A[whole[matrix.index]] = columns[:, self.kept]
        return A


def names_in(side: SimpleFormula) -> set[str]:
    """Every name that the formula may look up, as a column or as something of the caller's."""
    names, quoted = set(), set()
    for factor in (factor for term in side for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.add(factor.expr)
        elif factor.eval_method.value == "python":
            pieces = factor.expr.split("`")  # every other one is a quoted name
            names.update(pieces[1::2])
            quoted.update(pieces[1::2])
            for node in ast.walk(ast.parse("_".join(pieces[::2]).strip())):
                if isinstance(node, ast.BitXor):
                    raise ValueError(f"In {factor.expr!r}, ^ is not a power. Write ** for that.")
                if isinstance(node, ast.Name):
                    names.add(node.id)
                elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":
                    names.update(arg.value for arg in node.args if isinstance(arg, ast.Constant))
    # formulaic would keep one state, such as a spline's knots, for both.
    if len({re.sub(r"\W", "_", name) for name in quoted}) < len(quoted):
        raise ValueError(f"Some of {sorted(quoted)} differ only in punctuation. Rename them.")
    return names


def require_known_levels(materializer: FormulaMaterializer, spec: ModelSpec) -> None:
    """formulaic would treat any other as the reference level."""
    for factor, contrasts in spec.factor_contrasts.items():
        values = pd.Series(materializer.factor_cache[factor.expr].values.__wrapped__).dropna()
        if len(unseen := values[~values.isin(contrasts.levels)]):
            raise ValueError(
                f"{factor.expr!r} has the level {unseen.tolist()[0]!r}, which is not among the "
                f"model's: {pd.Index(contrasts.levels).tolist()}."
            )


@contextlib.contextmanager
def evaluating() -> Iterator[None]:
    """What formulaic and NumPy would warn of is dropped and counted here, or is an error."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (FormulaicError, SyntaxError, TypeError) as error:
        raise ValueError(f"The formula cannot be evaluated. {error}") from error


def numbers(matrix: pd.DataFrame, index: pd.Index | None = None) -> Float[np.ndarray, "m n"]:
    array = np.asarray(as_numeric(pd.DataFrame(matrix), "the formula"), float)
    if index is not None and not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(
            f"{matrix.columns[column]!r} is {array[row, column]} in row {index.tolist()[row]!r}. "
            "Drop that row, or change the term."
        )
    return array
