"""Reading the columns and labels of pandas, polars, Arrow, xarray and record arrays.

No such library is imported: a caller who holds one of its objects has done that already.
"""

import sys
from typing import Any, NamedTuple

import numpy as np

# Importing narwhals takes a tenth of a second, which objects of these packages should not cost.
_NOT_FOR_NARWHALS = ("builtins", "jax", "jaxlib", "lineax", "numpy", "pandas", "plqjax", "scipy")


class Column(NamedTuple):
    values: Any  # something that np.asarray reads, perhaps masked
    categorical: bool


def is_a(value: Any, module: str, *names: str) -> bool:
    """Whether `value` is of one of these classes of `module`, which need not be imported."""
    return any(isinstance(value, getattr(sys.modules.get(module), name, ())) for name in names)


def _through_narwhals(value: Any) -> Any:
    """`value` as a narwhals frame or series, or None if it is neither."""
    if is_a(value, "pyarrow", "Array"):
        value = sys.modules["pyarrow"].chunked_array([value])
    elif is_a(value, "pyarrow", "RecordBatch"):
        value = sys.modules["pyarrow"].Table.from_batches([value])
    if type(value).__module__.partition(".")[0] in _NOT_FOR_NARWHALS:
        return None
    import narwhals.stable.v2 as nw

    found = nw.from_native(value, pass_through=True, allow_series=True)
    found = found.collect() if isinstance(found, nw.LazyFrame) else found
    return found if isinstance(found, nw.DataFrame | nw.Series) else None


def columns_of(value: Any) -> list[tuple[Any, Any]] | None:
    """Each column of a table with its label, or None if `value` is no table."""
    # narwhals refuses the repeated labels that pandas allows.
    if is_a(value, "pandas", "DataFrame"):
        return list(value.items())
    if is_a(value, "xarray", "Dataset"):
        return list(value.data_vars.items())
    if fields := getattr(getattr(value, "dtype", None), "names", None):
        return [(field, value[field]) for field in fields]
    frame = _through_narwhals(value)
    if hasattr(frame, "iter_columns"):
        return [(column.name, column.to_native()) for column in frame.iter_columns()]
    return None


def read_column(value: Any) -> Column:
    """What a series holds, with its missing entries marked. Anything else passes through."""
    value = _unwrapped(value)
    if is_a(value, "pandas.api.extensions", "ExtensionArray"):
        missing = np.asarray(value.isna())
        if value.dtype.kind in "iu" and missing.any():  # floats would merge long identifiers
            return Column(np.ma.array(np.asarray(value.fillna(0)), mask=missing), False)
        values = np.asarray(value)
        values = np.ma.array(values, mask=missing) if values.dtype == object else values
        return Column(values, str(value.dtype) == "category")
    if _is_dictionary(value):  # NumPy would get the last label in place of each null
        return Column(read_column(value.cast(value.type.value_type)).values, True)
    if (series := _through_narwhals(value)) is None or hasattr(series, "iter_columns"):
        return Column(value, False)
    import narwhals.stable.v2 as nw

    if series.dtype.is_integer() and series.null_count():
        values = np.ma.array(series.fill_null(0).to_numpy(), mask=series.is_null().to_numpy())
    elif series.dtype == nw.Date or getattr(series.dtype, "time_zone", None):
        values = np.array(series.to_list(), object)  # NumPy has neither dates nor time zones
    else:
        values = series.to_numpy()
    return Column(values, series.dtype in (nw.Categorical, nw.Enum))


def _unwrapped(value: Any) -> Any:
    """The array behind a pandas series, which may be Arrow's."""
    if is_a(value, "pandas", "Series", "Index"):
        value = value.array
    in_arrow = is_a(getattr(value, "dtype", None), "pandas", "ArrowDtype")
    return value.__arrow_array__() if in_arrow else value


def _is_dictionary(value: Any) -> bool:
    in_arrow = is_a(value, "pyarrow", "Array", "ChunkedArray")
    return in_arrow and is_a(value.type, "pyarrow", "DictionaryType")


def categories_of(value: Any, from_pandas: bool = False) -> Any:
    """The levels of a categorical series, if it gives them an order of its own; else None.

    An Arrow dictionary is in order of appearance, unless it is ordered or came `from_pandas`.
    """
    if is_a(value := _unwrapped(value), "pandas", "Categorical"):
        return value.categories
    if not _is_dictionary(value):
        return getattr(_through_narwhals(value).dtype, "categories", None)
    labels = (
        x for chunk in getattr(value, "chunks", [value]) for x in chunk.dictionary.to_pylist()
    )
    levels = [label for label in dict.fromkeys(labels) if label is not None]
    return levels if value.type.ordered or from_pandas else None


def row_labels(value: Any) -> Any:
    """The pandas Index along the first axis, or None."""
    if is_a(value, "pandas", "Series", "DataFrame"):
        return value.index
    if is_a(value, "xarray", "DataArray", "Dataset") and value.sizes:
        return value.indexes.get(next(iter(value.sizes)))
    return None


def column_labels(value: Any) -> list[Any] | None:
    """The labels of a table's columns, or the name of a series, or None."""
    if is_a(value, "pandas", "DataFrame"):
        return list(value.columns)
    if is_a(value, "xarray", "DataArray") and value.ndim == 2:
        index = value.indexes.get(value.dims[1])
        return None if index is None else list(index)
    if (columns := columns_of(value)) is not None:
        return [label for label, _ in columns]
    name = getattr(value, "name", None)
    return None if name is None or name == "" or np.ndim(value) != 1 else [name]
