"""Running the code of a term on some rows."""

import builtins
import copy
import numbers
import warnings
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor
from formulaic.utils.cast import as_columns

from .expressions import CALL, OUTER, Expression
from .frames import as_series, numpy_backed
from .kinds import TIMES

# By name in the code, and indexed by position in the table. Only a lag can have several columns.
Inputs = dict[str, pd.Series | pd.DataFrame]
# By the text of a call: the state of a transform such as `center`, or the value of a summary such
# as `x.mean()`.
Memory = dict[str, Any]

_SUMMARIES = (numbers.Number, np.generic, np.ndarray, pd.Series, pd.Index, str, *TIMES)


class EvaluationError(ValueError):
    """The code of a term failed."""


class NotLearnt(EvaluationError):
    """It needs a summary of the fit's rows that the model does not hold."""


class TermValues(NamedTuple):
    """Those of a term, indexed by position in the table."""

    data: pd.Series | pd.DataFrame
    metadata: Any  # formulaic's, if a transform gave any

    @property
    def is_declared_factor(self) -> bool:
        return self.metadata is not None and self.metadata.kind is Factor.Kind.CATEGORICAL

    @property
    def is_factor(self) -> bool:
        return self.is_declared_factor or (self.data.ndim == 1 and self.data.dtype.kind == "O")

    def present(self) -> pd.Index:
        return self.data.dropna().index

    def at(self, rows: pd.Index) -> "TermValues":
        return self._replace(data=self.data.loc[rows])

    def for_formulaic(self) -> FactorValues:
        data: Any = self.data.reset_index(drop=True)
        if data.ndim == 1:
            data = numpy_backed(data)
        else:
            data = {name: numpy_backed(column) for name, column in data.items()}
        if isinstance(getattr(data, "dtype", None), pd.CategoricalDtype):
            data = data.cat.remove_unused_categories()
        return FactorValues(data) if self.metadata is None else FactorValues(data, self.metadata)


class Evaluator(NamedTuple):
    expression: Expression
    context: Mapping[str, Any]
    memory: Memory
    widened: bool  # whether integers go in as floats, and dates as pandas' own

    def __call__(self, inputs: Inputs, rows: pd.Index, learning: bool = False) -> TermValues:
        """The values in those rows. Only while `learning` is anything added to the memory."""
        text, code = self.expression[:2]
        if code is None:
            return TermValues(inputs[text].loc[rows], None)
        names = dict(self.context) | {k: self._argument(x.loc[rows]) for k, x in inputs.items()}
        names[OUTER] = ChainMap(dict(self.context), vars(builtins)).__getitem__
        names[CALL] = lambda key, function: self._call(key, function, len(rows), learning)
        try:
            # What NumPy would warn of is a missing value, whose row is dropped and counted.
            with warnings.catch_warnings(action="ignore"):
                return _as_values(eval(code, names), rows)
        except NotLearnt:
            raise
        except Exception as error:
            raise EvaluationError(f"{type(error).__name__}: {error}") from error

    def _argument(self, values: pd.Series | pd.DataFrame) -> Any:
        """A copy, since a function may write to it."""
        if values.ndim == 2:
            return values.to_numpy(float, copy=True)
        column = numpy_backed(values.reset_index(drop=True)).copy()
        return widen(column) if self.widened else column

    def _call(self, key: str, function: Any, rows: int, learning: bool) -> Callable[..., Any]:
        def stateful(*args: Any, **options: Any) -> Any:
            if not learning and key not in self.memory:
                raise NotLearnt
            state = self.memory.setdefault(key, {}) if learning else copy.deepcopy(self.memory[key])
            return function(*args, **options, _state=state, _context=self.context)

        def ordinary(*args: Any, **options: Any) -> Any:
            if key in self.memory:
                return copy.deepcopy(self.memory[key])
            value: Any = function(*args, **options)
            if isinstance(value, _SUMMARIES) and rows not in getattr(value, "shape", ()):
                if not learning:
                    raise NotLearnt
                self.memory[key] = copy.deepcopy(value)
            return value

        if function is len:
            return len
        return stateful if getattr(function, "__is_stateful_transform__", False) else ordinary


def widen(column: pd.Series) -> pd.Series:
    """Integers as floats, which do not wrap; and dates in a dtype that has `.dt`."""
    if column.dtype.kind in "iu":
        return column.astype(float)
    if not can_widen(column):
        return column
    dates = pd.api.types.infer_dtype(column) == "date"
    return pd.to_datetime(column) if dates else column.infer_objects()


def can_widen(column: pd.Series | pd.DataFrame) -> bool:
    if column.ndim == 2 or column.dtype != object:
        return column.ndim == 1 and column.dtype.kind in "iu"
    return isinstance(next((x for x in column if x is not None), None), TIMES)


def _as_values(result: Any, rows: pd.Index) -> TermValues:
    metadata = getattr(result, "__formulaic_metadata__", None)
    found = as_columns(np.asarray(result) if isinstance(result, jax.Array) else result)
    found = getattr(found, "__wrapped__", found)
    if isinstance(found, dict):
        columns = {k: x for k, x in found.items() if not str(k).startswith("__")}
        data = pd.DataFrame({k: as_series(x, "It") for k, x in columns.items()})
    elif isinstance(found, numbers.Real):
        data = pd.Series(np.full(len(rows), float(found)))
    elif isinstance(found, pd.Series) and found.dtype == object:
        data = found  # a factor, whatever its values
    else:
        data = as_series(found, "It")
    if len(data) != len(rows):
        raise ValueError(f"it gives {len(data)} values for {len(rows)} rows")
    return TermValues(data.set_axis(rows), metadata)
