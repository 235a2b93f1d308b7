"""The user's function as a pytree, so that stages can take it.

It is traced on every call. What it closed over becomes leaves, and a program is reused only for a
trace with the same operations and the same literals. So no program is ever stale.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from ..core import unstable
from ..core.arrays import as_numeric, fresh
from ..core.precision import ByRow, cast, root_epsilon
from ..core.tables import columns_of, row_labels
from ..problem.task import Vector
from ..runtime.control import when
from ..runtime.stages import stage
from .parameters import Signature

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def as_inputs(x: Any) -> PyTree:
    """`x`, with arrays for series and lists of numbers, and a dict of a table's numeric columns."""
    is_array = lambda x: (
        (isinstance(x, list | tuple | range) and all(map(_holds_numbers, x)))
        or hasattr(x, "__array__")
        or columns_of(x) is not None
    )

    def converted(leaf: Any) -> Any:
        if (columns := columns_of(leaf)) is not None:
            numeric = {}
            for name, column in columns:
                with contextlib.suppress(ValueError):
                    numeric[name] = converted(column)
            return numeric
        if isinstance(leaf, jax.Array) or not is_array(leaf):
            return leaf
        whole = not np.ma.is_masked(leaf) and np.asarray(leaf).dtype.kind in "iub"
        return np.array(leaf) if whole else as_numeric(leaf, "`x`")

    return jax.tree.map(converted, x, is_leaf=is_array)


def _holds_numbers(item: Any) -> bool:
    nested = isinstance(item, list | tuple) and all(map(_holds_numbers, item))
    return nested or isinstance(item, int | float | np.number)


@dataclasses.dataclass(frozen=True)
class _Trace:
    key: Hashable
    run: Callable[..., list[Array]] = dataclasses.field(compare=False)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A program with a user's code in it is not stored.")


class Linearisation(NamedTuple):
    """A curve near one point. Gaps and padding hold zeros."""

    coef: Vector
    fitted: ByRow
    columns: Float[Array, "n m"]  # of the Jacobian


class CurvePredictor(eqx.Module):
    """From the coefficients to the fitted values, flattened. Both may be padded."""

    closed_over: list[Array]
    inputs: list[Array]
    trace: _Trace = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)  # of what the function returns
    coefficients: int = eqx.field(static=True)

    @classmethod
    def of(cls, signature: Signature, x: PyTree, dtype: DTypeLike) -> "CurvePredictor":
        arrays, others = eqx.partition(cast(x, dtype), eqx.is_array)
        shapes, n = [], len(signature.names)

        def values(arrays: PyTree, coef: Vector) -> ByRow:
            found = jnp.asarray(signature(eqx.combine(arrays, others), coef))
            if jnp.iscomplexobj(found):
                raise ValueError("`f` returns complex numbers. Stack their two parts, as for `y`.")
            shapes.append(found.shape)
            return found.astype(dtype).ravel()

        try:
            with jax.default_matmul_precision("highest"):
                run, closed_over, key = unstable.opened(values, arrays, np.zeros(n, dtype))
        except _NOT_TRACEABLE as error:
            raise ValueError(
                "JAX cannot trace `f`. Write it with jax.numpy, such as jnp.exp, in place of "
                "NumPy, SciPy and math; and with jnp.where in place of `if` and boolean indexing."
            ) from error
        owned = [x if isinstance(x, jax.Array) else np.array(x) for x in closed_over]
        return cls(owned, fresh(jax.tree.leaves(arrays)), _Trace(key, run), shapes[0], n)

    def __call__(self, coef: Vector) -> ByRow:
        return self.trace.run(self.closed_over, *self.inputs, coef[: self.coefficients])[0]

    def padded(self, coef: Vector, live: Bool[Array, " m"]) -> ByRow:
        """0 in the rows that are not `live`."""
        return jnp.where(live, jnp.pad(self(coef), (0, len(live) - math.prod(self.shape))), 0)

    def bend(self, coef: Vector, direction: Vector, live: Bool[Array, " m"]) -> ByRow:
        """The second derivative along `direction`, or 0 where there is none."""
        slope = lambda coef: _along(lambda x: self.padded(x, live), coef, direction)[1]
        found = _along(slope, coef, direction)[1]
        return jnp.where(jnp.isfinite(found), found, 0)

    def linearised(self, coef: Vector, live: Bool[Array, " m"]) -> Linearisation:
        values = lambda coef: self.padded(coef, live)
        axes = np.eye(self.coefficients, len(coef), dtype=coef.dtype)
        fitted, columns = jax.vmap(lambda x: _along(values, coef, x), out_axes=(None, 0))(axes)

        def mended() -> Array:
            """Autodiff gives 0·∞ for a power of a dose of 0, though the slope exists."""
            step = root_epsilon(coef.dtype) * jnp.where(coef == 0, 1, abs(coef))[: len(axes), None]
            slopes = (jax.vmap(values)(coef[None] + step * axes) - fitted[None]) / step
            return jnp.where(jnp.isfinite(columns), columns, slopes)

        spoilt = jnp.isfinite(fitted).all() & ~jnp.isfinite(columns).all()
        columns = when(spoilt, mended, columns)
        return Linearisation(coef, fitted, jnp.pad(columns, ((0, len(coef) - len(axes)), (0, 0))))


def _along(function: Callable[[Vector], ByRow], coef: Vector, direction: Vector) -> Any:
    try:
        return jax.jvp(function, (coef,), (direction,))
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
        raise ValueError(
            "`f` needs forward-mode derivatives, and holds a `custom_vjp`. With diffrax, pass "
            "adjoint=diffrax.ForwardMode()."
        ) from error


@stage
def linearised(predictor: CurvePredictor, coef: Vector, live: Bool[Array, " m"]) -> Linearisation:
    return predictor.linearised(coef, live)


def labels_of(x: Any, y: Any, shape: tuple[int, ...]) -> Any:
    """Those of the points: their places if `y` has several axes, or else any index."""
    if len(shape) != 1:
        return np.indices(shape).reshape(len(shape), math.prod(shape)).T
    return row_labels(x) if row_labels(y) is None else row_labels(y)
