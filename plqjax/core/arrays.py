"""The one conversion from what users hold to numeric arrays."""

import contextlib
import itertools
import numbers
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .tables import columns_of, is_a, read_column
from .tracing import is_traced

Tree = TypeVar("Tree")


def as_numeric(value: Any, name: str, parse: bool = False) -> Any:
    """`value` as a real array, with NaN for every spelling of a missing value.

    JAX arrays pass through. Host data become NumPy arrays in the machine's byte order, in float64
    unless they are narrower floats already. The result may share memory with `value`, so it is
    never written to. Text is refused, unless `parse` allows that which spells a number.
    """
    if is_a(value, "jax.experimental.sparse", "JAXSparse"):
        value = value.todense()
    if isinstance(value, jax.Array):
        array: Any = value
    elif isinstance(value, list | tuple) and _holds_containers(value):
        array = _stacked([as_numeric(row, name, parse) for row in value], 0, name)
    elif (columns := columns_of(value)) is not None:
        array = _from_table(columns, name, parse) if columns else np.zeros((len(value), 0))
    else:
        array = _on_host(value, name, parse)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise ValueError(f"{name} is complex. Pass real numbers.")
    if isinstance(array, jax.Array):
        if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
            raise ValueError(f"{name} is not numeric: its dtype is {array.dtype}.")
        return array
    kept = array.dtype.kind == "f" and array.itemsize <= 8
    return fresh(array.astype(array.dtype.newbyteorder("=") if kept else np.float64, copy=False))


def as_parameter(value: Any, name: str) -> Any:
    """An array leaf, so that jit traces it. Host values stay in float64 until they are used."""
    if value is None:
        return None
    try:
        array = as_numeric(value, f"`{name}`", parse=True)
    except ValueError as error:
        raise ValueError(f"`{name}` must be a number, or an array of them. {error}") from None
    return as_floating(array) if isinstance(array, jax.Array) else np.array(array, np.float64)


def as_operand(value: Any, name: str) -> tuple[Any, np.dtype | None]:
    """`value` for an elementwise function, and its own precision. A Python number has none."""
    array = as_numeric(value, name)
    weak = type(value) in (int, float) or getattr(array, "weak_type", False)
    if weak or not jnp.issubdtype(array.dtype, jnp.floating):
        return array, None
    return array, jax.dtypes.canonicalize_dtype(
        "float64" if array.dtype.itemsize > 4 else "float32"
    )


def as_labels(value: Any, name: str) -> np.ndarray:
    """`value` as an array of objects, for entries that are only compared. A masked one is None."""
    if is_traced(value):
        raise ValueError(f"{name} must be concrete. Close over it rather than pass it through jit.")
    if (columns := columns_of(value)) is not None and columns:
        return np.stack([as_labels(column, name) for _, column in columns], axis=1)
    values = read_column(value).values
    labels = np.array(values, object)
    if np.ma.isMaskedArray(values):
        labels[np.ma.getmaskarray(values)] = None
    return labels


def is_missing(item: Any) -> bool:
    spelled = item is None or type(item).__name__ in ("NAType", "NaTType", "MaskedConstant")
    return spelled or (isinstance(item, numbers.Number | np.generic) and bool(item != item))


def is_count(value: Any) -> bool:
    """Whether `value` is a positive whole number."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) > 0


def as_floating(array: Any) -> Any:
    """JAX's integers and booleans as its default floats; any other array as it is."""
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def fresh(tree: Tree) -> Tree:
    """`tree` with a new view of each NumPy array.

    Once a jitted function has closed over an array, JAX keeps a copy under that array's identity,
    and reuses it even if the values or the x64 flag have changed since.
    """
    return jax.tree.map(lambda x: x.view() if isinstance(x, np.ndarray) else x, tree)


def _holds_containers(value: Any) -> bool:
    """Whether a nested list holds anything whose mask, categories or trace NumPy would lose."""
    kinds = set(map(type, value))
    if kinds and kinds <= {list, tuple}:
        return _holds_containers(list(itertools.chain.from_iterable(value)))
    plain = (numbers.Number, np.generic, str, bytes)
    return any(
        kind is not np.ndarray and not issubclass(kind, plain) and hasattr(kind, "__len__")
        for kind in kinds
    )


def _stacked(parts: list[Any], axis: int, name: str) -> Any:
    if len({part.shape for part in parts}) > 1:
        raise ValueError(f"The rows of {name} differ in length. Make it rectangular.")
    return (jnp if is_traced(parts) else np).stack(parts, axis)


def _from_table(columns: list[tuple[Any, Any]], name: str, parse: bool) -> np.ndarray:
    parts = [as_numeric(column, f"column {label!r} of {name}", parse) for label, column in columns]
    for (label, _), part in zip(columns, parts, strict=True):
        if part.ndim != 1:
            raise ValueError(f"Column {label!r} of {name} must hold one number in each row.")
    return _stacked(parts, 1, name)


def _on_host(value: Any, name: str, parse: bool) -> np.ndarray:
    if is_a(value, "scipy.sparse", "sparray", "spmatrix"):
        return value.toarray()
    value, categorical = read_column(value)
    if categorical:
        raise ValueError(
            f"{name} is not numeric: it is categorical, and its labels are not quantities. Encode "
            "it, for example with pandas.get_dummies, or convert it to numbers if they are."
        )
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length. Make it rectangular.") from None
    missing = np.ma.getmaskarray(value) if np.ma.isMaskedArray(value) else None
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or durations. Convert them to numbers, such as days.")
    if array.dtype.kind in "OUST":
        array = _from_objects(array.astype(object), missing, name, parse)
    return array if missing is None else np.where(missing, np.nan, array)


def _from_objects(
    array: np.ndarray, missing: np.ndarray | None, name: str, parse: bool
) -> np.ndarray:
    values = np.full(array.shape, np.nan)
    for index, item in np.ndenumerate(array):
        if is_missing(item) or (missing is not None and missing[index]):
            continue
        if parse and isinstance(item, str):
            with contextlib.suppress(ValueError):
                item = float(item)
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


def require_one_of(value: Any, known: tuple[str, ...], name: str) -> None:
    if not isinstance(value, str) or value not in known:
        listed = ", ".join(f'"{x}"' for x in known[:-1])
        raise ValueError(f'{name} must be {listed} or "{known[-1]}", not {value!r}.')


def require_weights(weights: Any) -> None:
    given = np.asarray(weights)
    complaint = "`weights` holds {}; each must be finite, and not negative."
    require(np.isfinite(given) & (given >= 0), given, complaint)


def show(value: Any) -> str:
    """A leaf in a few characters."""
    if is_traced(value) or not isinstance(value, jax.Array | np.ndarray | np.generic):
        return repr(value)
    return np.array2string(
        np.asarray(value), threshold=8, separator=", ", formatter={"float_kind": "{:.6g}".format}
    )


def require_finite(array: Any, name: str, names: list[str] | None = None) -> None:
    complaint = f"{name} has a missing or infinite value: {{}}. Drop that row or fill it in."
    require(np.isfinite(np.asarray(array)), array, complaint, names)
