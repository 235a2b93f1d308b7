"""Turning what users hold into numeric arrays, with errors that say where the trouble is."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .precision import is_traced


def column_names(value: Any) -> list[str] | None:
    """The labels of a DataFrame's columns, or of a named Series."""
    if hasattr(value, "columns"):
        return [str(name) for name in value.columns]
    return None if getattr(value, "name", None) is None else [str(value.name)]


def as_numeric(value: Any, name: str) -> Any:
    """`value` as a real array, with NaN for every spelling of a missing value.

    JAX arrays pass through. Host data become NumPy arrays, in float64 unless they are narrower
    floats already. The result may share memory with `value`, so it is never written to.
    """
    if isinstance(value, jax.Array) or (isinstance(value, list | tuple) and is_traced(value)):
        array: Any = jnp.asarray(value)
    elif hasattr(value, "columns") and hasattr(value, "iloc"):
        columns = [
            as_numeric(value.iloc[:, j], f"column {label!r} of {name}")
            for j, label in enumerate(value.columns)
        ]
        return np.stack(columns, axis=1) if columns else np.zeros((len(value), 0))
    else:
        array = _on_host(value, name)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise ValueError(f"{name} is complex. Pass real numbers.")
    if isinstance(array, np.ndarray) and not (array.dtype.kind == "f" and array.itemsize <= 8):
        return array.astype(np.float64)
    return array


def _on_host(value: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length. Make it rectangular.") from None
    missing = np.ma.getmaskarray(value) if np.ma.isMaskedArray(value) else None
    if hasattr(value, "isna") and array.dtype == object:
        missing = np.asarray(value.isna())
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or durations. Convert them to numbers, such as days.")
    if array.dtype.kind in "OUS":
        array = _from_objects(array.astype(object), missing, name)
    return array if missing is None else np.where(missing, np.nan, array)


def _from_objects(array: np.ndarray, missing: np.ndarray | None, name: str) -> np.ndarray:
    values = np.full(array.shape, np.nan)
    for index, item in np.ndenumerate(array):
        absent = item is None or type(item).__name__ in ("NAType", "NaTType", "MaskedConstant")
        if absent or (missing is not None and missing[index]):
            continue
        if not isinstance(item, numbers.Number | np.bool_) or isinstance(item, complex):
            raise ValueError(
                f"{name} is not numeric: it holds {item!r}{_place(index)}. Convert it to numbers, "
                "or encode it, for example with pandas.get_dummies."
            )
        values[index] = item
    return values


def _place(index: tuple[int, ...], names: list[str] | None = None) -> str:
    if not index:
        return ""
    if len(index) == 1:
        return f" at row {index[0]}"
    return f" at row {index[0]}, column {repr(names[index[1]]) if names else index[1]}"


def require(good: Any, array: Any, complaint: str, names: list[str] | None = None) -> None:
    """Raise unless `good` holds everywhere. `complaint` has a {} for the first bad entry."""
    if not np.all(good):
        index = tuple(int(i) for i in np.argwhere(~np.asarray(good))[0])
        raise ValueError(complaint.format(f"{np.asarray(array)[index]}{_place(index, names)}"))


def require_finite(array: Any, name: str, names: list[str] | None = None) -> None:
    complaint = f"{name} has a missing or infinite value: {{}}. Drop that row or fill it in."
    require(np.isfinite(np.asarray(array)), array, complaint, names)
