"""Sums, multiples and affine compositions.

Their parameters, scales included, belong to the penalties that they are built from, and are held or
estimated one by one. A wrapper's own `scale` is always 1.
"""

import functools
import operator
from collections.abc import Hashable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from ..core.arrays import as_parameter, show
from ..core.labels import Labels, last_labels, require_same_columns
from ..core.tracing import is_traced
from . import ops
from .base import COMBINATIONS, Penalty
from .conjugate import ConjugateForm


class _Composite(Penalty):
    # The labels that a vector came with, to check against those of the columns.
    _index: tuple[Hashable, ...] | None = eqx.field(default=None, static=True, kw_only=True)

    _complaint: ClassVar[str] = ""  # why `_own_valid` fails

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"_index": None} | state)  # pickles of format 1 have no labels

    def _take(self, **numbers: Any) -> None:
        labels = {f"`{name}`": last_labels(value) for name, value in numbers.items()}
        require_same_columns(labels)
        index = next((tuple(given) for given in labels.values() if given is not None), None)
        fields = {name: as_parameter(value, name) for name, value in numbers.items()}
        for name, value in (fields | {"scale": np.ones(()), "_index": index}).items():
            setattr(self, name, value)
        self._check_own()

    def _with(self, name: str, value: Any) -> Penalty:
        if name == "scale":
            raise ValueError(f"{self!r} has no scale of its own. Set that of one of its parts.")
        fields = {key: getattr(self, key) for key in (*self._children(), *self._numbers)}
        return type(self)(**fields | {name: value})

    def _check(self) -> None:
        self._check_own()
        for child in self._children().values():
            child._check()

    def _check_own(self) -> None:
        own = {name: getattr(self, name) for name in self._numbers}
        if not is_traced(own) and not ops.replaced(self, **jax.device_get(own))._own_valid():
            raise ValueError(self._complaint.format(**own))

    def _labels(self) -> dict[str, Labels]:
        found: dict[str, Labels] = {" and ".join(f"`{k}`" for k in self._numbers): self._index}
        for name, child in self._children().items():
            found |= {f"{key} of `{name}`": labels for key, labels in child._labels().items()}
        return found

    def _own_valid(self) -> ArrayLike:
        return True

    def breakpoints(self) -> list[Array]:
        return [point for child in self._children().values() for point in ops.breakpoints(child)]


class Sum(_Composite):
    """`left + right`."""

    left: Penalty
    right: Penalty

    def __init__(self, left: Penalty, right: Penalty) -> None:
        self.left, self.right = left, right
        self._take()

    def rho(self, z: Array) -> Array:
        return ops.value(self.left, z) + ops.value(self.right, z)

    def rho_conjugate(self) -> ConjugateForm:
        return ops.conjugate(self.left).plus(ops.conjugate(self.right))

    def __repr__(self) -> str:
        return f"({self.left!r} + {self.right!r})"

    def _children(self) -> dict[str, Penalty]:
        return {"left": self.left, "right": self.right}


class Multiple(_Composite):
    """`strength * inner`. In a regularizer the strength may be a vector, and may hold zeros."""

    inner: Penalty
    strength: Any

    _numbers: ClassVar = ("strength",)
    _complaint: ClassVar = "A strength must be finite and not negative, not {strength}."

    def __init__(self, inner: Penalty, strength: Any) -> None:
        self.inner = inner
        self._take(strength=strength)

    def rho(self, z: Array) -> Array:
        return jnp.multiply(*jnp.broadcast_arrays(self.strength, ops.value(self.inner, z)))

    def rho_conjugate(self) -> ConjugateForm:
        # A strength of 0 would leave the dual set no interior, so it goes into B and b instead.
        on = self.strength > 0
        form = ops.conjugate(self.inner).times(jnp.where(on, self.strength, 1))
        return form._replace(B=jnp.where(on, form.B, 0), b=jnp.where(on, form.b, 0))

    def __repr__(self) -> str:
        return f"{show(self.strength)} * {self.inner!r}"

    def _children(self) -> dict[str, Penalty]:
        return {"inner": self.inner}

    def _own_valid(self) -> ArrayLike:
        return ((self.strength >= 0) & (self.strength < np.inf)).all()


class Affine(_Composite):
    """`inner.affine(gain, shift)`."""

    inner: Penalty
    gain: Any
    shift: Any

    _numbers: ClassVar = ("gain", "shift")
    _complaint: ClassVar = "`gain` must be finite and not 0, and `shift` finite."

    def __init__(self, inner: Penalty, gain: Any, shift: Any) -> None:
        self.inner = inner
        self._take(gain=gain, shift=shift)

    def rho(self, z: Array) -> Array:
        z, gain, shift = jnp.broadcast_arrays(z, self.gain, self.shift)
        return ops.value(self.inner, gain * z + shift)

    def breakpoints(self) -> list[Array]:
        return [(point - self.shift) / self.gain for point in super().breakpoints()]

    def rho_conjugate(self) -> ConjugateForm:
        return ops.conjugate(self.inner).composed(self.gain, self.shift)

    def __repr__(self) -> str:
        return f"({self.inner!r}).affine({show(self.gain)}, {show(self.shift)})"

    def _children(self) -> dict[str, Penalty]:
        return {"inner": self.inner}

    def _check_own(self) -> None:
        if not is_traced(self.gain) and not np.asarray(self.gain).all():
            refuse_matrix(self.gain)  # one with no zeros is a valid gain for a matrix of residuals
        super()._check_own()

    def _own_valid(self) -> ArrayLike:
        finite = (abs(self.gain) < np.inf).all() & (abs(self.shift) < np.inf).all()
        return finite & (self.gain != 0).all()


def refuse_matrix(gain: ArrayLike) -> None:
    if np.ndim(gain) > 1:
        raise ValueError(
            f"`gain` has shape {np.shape(gain)}, but `affine` multiplies entry by entry: it cannot "
            "apply a matrix D. To penalise D @ coef, pass priors=[(D, penalty)] to the fit."
        )


def extended(regularizer: Penalty, n: int, extra: int) -> Penalty:
    """A concrete regularizer of n coefficients, for `extra` more that it does not act on."""
    longer = lambda values, last: np.append(np.broadcast_to(values, n), np.full(extra, last))
    terms = []
    for strength, gain, shift, inner in ops.summands(jax.device_get(regularizer)):
        if np.any(gain != 1) or np.any(shift != 0):
            inner = inner.affine(longer(gain, 1.0), longer(shift, 0.0))
        terms.append(inner * longer(strength, 0.0))
    return functools.reduce(operator.add, terms)


COMBINATIONS.update(Affine=Affine, Multiple=Multiple, Sum=Sum)
