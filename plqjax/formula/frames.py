"""Any table as a pandas frame whose columns formulaic reads as they were meant."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import as_labels, as_numeric
from ..core.labels import require_same_rows
from ..core.tables import categories_of, columns_of, read_column, row_labels


def is_table(data: Any) -> bool:
    return isinstance(data, Mapping) or columns_of(data) is not None


def as_frame(data: Any, name: str) -> pd.DataFrame:
    """Its labels are text, and its index is that of `data` if that has one."""
    columns = list(data.items()) if isinstance(data, Mapping) else columns_of(data)
    if columns is None:
        raise ValueError(
            f"{name} must be a table, such as a pandas or polars DataFrame or a dict of columns, "
            f"not {type(data).__name__}."
        )
    labels = pd.Index([str(label) for label, _ in columns])
    if labels.has_duplicates:
        raise ValueError(f"{name} has two columns named {labels[labels.duplicated()][0]!r}.")
    parts = {label: column for label, (_, column) in zip(labels, columns, strict=True)}
    require_same_rows(**parts)
    series = {label: as_series(column, f"column {label!r}") for label, column in parts.items()}
    if len(lengths := {len(column) for column in series.values()}) > 1:
        raise ValueError(f"The columns of {name} differ in length: {sorted(lengths)}.")
    indexes = (row_labels(value) for value in (data, *parts.values()))
    index = next((index for index in indexes if index is not None), None)
    frame = pd.DataFrame(series, index=None if series or index is None else range(len(index)))
    return frame if index is None else frame.set_axis(index)


def as_series(column: Any, name: str) -> pd.Series:
    """Wide numbers, text or categories, indexed from 0."""
    values, categorical = read_column(column)
    if not np.ma.isMaskedArray(values):
        # Beside text, NumPy would turn a NaN into text too.
        array = np.asarray(values)
        values = np.asarray(values, object) if array.dtype.kind == "U" else array
    if values.ndim > 1 and values.size != len(values):
        raise ValueError(f"{name} must hold one value in each row, but has shape {values.shape}.")
    values = values.reshape(-1)
    if values.dtype.kind in "iub" and not categorical and not np.ma.is_masked(values):
        # In a narrow type, a term such as I(x**2) would overflow.
        wide = "int64" if values.max(initial=0) <= np.iinfo("int64").max else "float64"
        return pd.Series(np.asarray(values, "bool" if values.dtype.kind == "b" else wide))
    if values.dtype.kind in "iubfc" and not categorical:
        return pd.Series(np.asarray(as_numeric(values, name), float))
    if values.dtype.kind in "mM" and not categorical:
        return pd.Series(values)
    series = pd.Series(as_labels(values, name), dtype=object)
    if categorical:
        return pd.Series(pd.Categorical(series, categories_of(column)))
    present = series.dropna()
    if all(isinstance(item, numbers.Number | np.bool_) for item in present):
        return present.astype(float).reindex(series.index)
    return series


def with_used_levels(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with only the levels that occur in it."""

    def tidied(column: pd.Series) -> pd.Series:
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories()
        return column

    return pd.DataFrame({name: tidied(column) for name, column in frame.items()}, frame.index)
