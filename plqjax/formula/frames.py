"""The columns of any table, in a few pandas dtypes that do not depend on the container."""

import numbers
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import as_labels, as_numeric
from ..core.labels import require_same_rows
from ..core.tables import categories_of, columns_of, is_a, read_column, row_labels

EXACT_IN_FLOATS = 2**53  # whole numbers up to this size
_STORED_INDEX = re.compile(r"__index_level_\d+__")  # as pandas writes one to Arrow and Parquet


class Source(NamedTuple):
    """A table whose columns have not been read, since those that no term uses may hold anything."""

    name: str  # of the argument
    columns: list[tuple[str, Any]]
    rows: pd.Index | None  # their labels
    from_pandas: bool = False  # whether it is an Arrow table that pandas wrote

    @classmethod
    def of(cls, data: Any, name: str) -> "Source":
        if (columns := named_columns(data)) is None:
            raise ValueError(
                f"{name} must be a table, such as a pandas or polars DataFrame or a dict of "
                f"columns, not {type(data).__name__}."
            )
        in_arrow = is_a(data, "pyarrow", "Table", "RecordBatch")
        from_pandas = in_arrow and data.schema.pandas_metadata is not None
        return cls(name, [(str(k), x) for k, x in columns], row_labels(data), from_pandas)

    @property
    def labels(self) -> list[str]:
        return [label for label, _ in self.columns]

    def others(self, taken: Collection[str]) -> list[str]:
        """What a dot in a formula stands for."""
        return [x for x in self.labels if x not in taken and not _STORED_INDEX.fullmatch(x)]

    def about_index(self, label: str) -> str:
        """Advice, for a column that is lacking."""
        return " It is in the index: use reset_index()." * (
            label in getattr(self.rows, "names", ())
        )

    def read(self, wanted: Collection[str]) -> pd.DataFrame:
        """Those columns, under the table's index if it has one."""
        chosen = [(label, column) for label, column in self.columns if label in wanted]
        if (labels := pd.Index([label for label, _ in chosen])).has_duplicates:
            raise ValueError(
                f"{self.name} has two columns named {labels[labels.duplicated()][0]!r}."
            )
        require_same_rows(**dict(chosen))
        series = {k: as_series(x, f"column {k!r}", self.from_pandas) for k, x in chosen}
        if len(lengths := {len(column) for column in series.values()}) > 1:
            raise ValueError(f"The columns of {self.name} differ in length: {sorted(lengths)}.")
        frame = pd.DataFrame(series, None if series else range(self.length()))
        indexes = (self.rows, *(row_labels(column) for _, column in chosen))
        index = next((index for index in indexes if index is not None), None)
        return frame if index is None else frame.set_axis(index)

    def length(self) -> int:
        """The number of rows."""
        if self.rows is not None:
            return len(self.rows)
        sized = (x for _, x in self.columns if hasattr(x, "__len__") and not np.isscalar(x))
        return len(next(sized, self.columns[:1]))


def named_columns(data: Any) -> list[tuple[Any, Any]] | None:
    """Those of a table, of a list of records or of one record; or None for anything else."""
    if isinstance(data, tuple) and hasattr(data, "_asdict"):
        data = data._asdict()
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        labels = dict.fromkeys(label for row in data for label in row)
        data = {label: [row.get(label) for row in data] for label in labels}
    return list(data.items()) if isinstance(data, Mapping) else columns_of(data)


def as_series(column: Any, name: str, from_pandas: bool = False) -> pd.Series:
    """Floats, integers, flags, times, categories, or objects such as text; indexed from 0.

    Integers and flags are in pandas' nullable dtypes.
    """
    values, categorical = read_column(column)
    if isinstance(values, list | tuple):  # NumPy would turn a NaN into text, or True into 1.0
        values = np.array(values, object)
    missing, array = np.ma.getmask(values), np.asarray(values)
    if array.ndim > 1 and array.size != len(array):
        raise ValueError(f"{name} must hold one value in each row, but has shape {array.shape}.")
    array = array.reshape(-1)
    missing = np.broadcast_to(np.reshape(missing, -1), array.shape).copy()
    if array.dtype.kind in "fc" and not categorical:
        return pd.Series(np.asarray(as_numeric(values, name), float).reshape(-1))
    if array.dtype.kind in "iub" and not categorical:
        return _whole(array, missing)
    if array.dtype.kind in "mM" and not categorical:
        return pd.Series(array).mask(missing)
    labels = as_labels(array, name)
    labels[missing | pd.isna(labels)] = None
    try:
        distinct = pd.unique(labels[pd.notna(labels)])
    except TypeError:
        raise ValueError(f"{name} must hold one value in each row, not a collection.") from None
    if categorical:
        levels = pd.Categorical(labels, categories_of(column, from_pandas))
        return pd.Series(levels.remove_unused_categories())
    return _from_objects(labels, distinct, name)


def _whole(values: np.ndarray, missing: np.ndarray) -> pd.Series:
    if values.dtype == bool:
        return pd.Series(pd.arrays.BooleanArray(values.copy(), missing))
    wide = "int64" if values.max(initial=0) <= np.iinfo("int64").max else "uint64"
    return pd.Series(pd.arrays.IntegerArray(values.astype(wide), missing))


def _from_objects(labels: np.ndarray, distinct: np.ndarray, name: str) -> pd.Series:
    missing = pd.isna(labels)
    if len(distinct) and all(isinstance(x, np.datetime64 | np.timedelta64) for x in distinct):
        return pd.Series(list(labels))
    if not all(isinstance(x, numbers.Number | np.bool_) for x in distinct):
        return pd.Series(labels, dtype=object)
    present = np.array(labels[~missing].tolist())
    if present.dtype.kind not in "iub":
        return pd.Series(as_numeric(labels, name))
    values = np.zeros(len(labels), present.dtype)
    values[~missing] = present
    return _whole(values, missing)


def numpy_backed(column: pd.Series) -> pd.Series:
    """`column` in one of NumPy's dtypes, if it is in a nullable one. With gaps that is float64."""
    if not isinstance(column.array, pd.arrays.IntegerArray | pd.arrays.BooleanArray):
        return column
    return column.astype(float if column.hasnans else column.dtype.numpy_dtype)


def fits_floats(column: pd.Series) -> bool:
    """Whether no digit of `column` is lost in float64."""
    return (
        column.dtype.kind not in "iu" or not (column.astype(float).abs() >= EXACT_IN_FLOATS).any()
    )
