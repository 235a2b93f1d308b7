"""Sums, multiples and affine compositions.

Their parameters, scales included, belong to the penalties that they are built from, and are held or
estimated one by one. A wrapper's own `scale` is always 1.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..labels import Labels, last_labels, require_same_columns
from ..precision import is_traced
from .base import Penalty, Term, as_parameter, show
from .conjugate import ConjugateForm


class _Composite(Penalty):
    # The labels that a vector came with, to check against those of the columns.
    _index: tuple[Any, ...] | None = eqx.field(default=None, static=True, kw_only=True)

    _numbers: ClassVar[tuple[str, ...]] = ()  # the names of its own arrays

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_index": None} | state)  # pickles of format 1 have no labels

    def _take(self, **numbers: Any) -> None:
        labels = {f"`{name}`": last_labels(value) for name, value in numbers.items()}
        require_same_columns(labels)
        index = next((tuple(given) for given in labels.values() if given is not None), None)
        fields = {name: as_parameter(value, name) for name, value in numbers.items()}
        for name, value in (fields | {"scale": np.ones(()), "_index": index}).items():
            setattr(self, name, value)
        self._check_own()

    def _converted(self) -> Any:
        own = {name: as_parameter(getattr(self, name), name) for name in (*self._numbers, "scale")}
        return self._each(lambda p: p._converted())._replace(**own, _index=None)

    def _with(self, name: str, value: Any) -> Any:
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
        if not is_traced(own) and not self._replace(**jax.device_get(own))._own_valid():
            raise ValueError(self._complaint())

    def _complaint(self) -> str:
        """Why `_own_valid` fails."""
        raise NotImplementedError

    def _labels(self) -> dict[str, Labels]:
        found: dict[str, Labels] = {" and ".join(f"`{k}`" for k in self._numbers): self._index}
        for name, child in self._children().items():
            found |= {f"{key} of `{name}`": labels for key, labels in child._labels().items()}
        return found

    def _children(self) -> dict[str, Penalty]:
        raise NotImplementedError

    def _each(self, change: Callable[[Penalty], Penalty]) -> Penalty:
        return self._replace(**{name: change(p) for name, p in self._children().items()})

    def _parts(self) -> list[Penalty]:
        return [part for child in self._children().values() for part in child._parts()]

    def _map_parts(self, change: Callable[[Penalty], Penalty]) -> Penalty:
        return self._each(lambda p: p._map_parts(change))

    def _rescaled(self, factor: Array) -> Penalty:
        return self._each(lambda p: p._rescaled(factor))

    def _is_plq(self) -> bool:
        return all(part._is_plq() for part in self._parts())

    def _is_smooth(self) -> bool:
        return all(part._is_smooth() for part in self._parts())

    def _own_valid(self) -> Any:
        return True

    def _valid(self) -> Bool[Array, ""]:
        return jnp.array(
            [self._own_valid(), *(p._valid() for p in self._children().values())]
        ).all()


class Sum(_Composite):
    """`left + right`."""

    left: Penalty
    right: Penalty

    def __init__(self, left: Penalty, right: Penalty) -> None:
        self.left, self.right = left, right
        self._take()

    def rho(self, z: Array) -> Array:
        return self.left._value(z) + self.right._value(z)

    def breakpoints(self) -> list[Any]:
        return self.left._places() + self.right._places()

    def __repr__(self) -> str:
        return f"({self.left!r} + {self.right!r})"

    def _children(self) -> dict[str, Penalty]:
        return {"left": self.left, "right": self.right}

    def _form(self) -> ConjugateForm:
        return self.left._conjugate().plus(self.right._conjugate())

    def _terms(self) -> list[Term]:
        return self.left._terms() + self.right._terms()


class Multiple(_Composite):
    """`strength * inner`. In a regularizer the strength may be a vector, and may hold zeros."""

    inner: Penalty
    strength: Any

    _numbers: ClassVar = ("strength",)

    def __init__(self, inner: Penalty, strength: Any) -> None:
        self.inner = inner
        self._take(strength=strength)

    def _complaint(self) -> str:
        return f"A strength must be finite and not negative, not {self.strength}."

    def rho(self, z: Array) -> Array:
        value = self.inner._value(z)
        return jnp.multiply(*jnp.broadcast_arrays(self.strength, value))

    def breakpoints(self) -> list[Any]:
        return self.inner._places()

    def __repr__(self) -> str:
        return f"{show(self.strength)} * {self.inner!r}"

    def _children(self) -> dict[str, Penalty]:
        return {"inner": self.inner}

    def _own_valid(self) -> Any:
        return ((self.strength >= 0) & (self.strength < np.inf)).all()

    def _form(self) -> ConjugateForm:
        # A strength of 0 would leave the dual set no interior, so it goes into B and b instead.
        on = self.strength > 0
        form = self.inner._conjugate().times(jnp.where(on, self.strength, 1))
        return form._replace(B=jnp.where(on, form.B, 0), b=jnp.where(on, form.b, 0))

    def _terms(self) -> list[Term]:
        return [t._replace(strength=t.strength * self.strength) for t in self.inner._terms()]


class Affine(_Composite):
    """`inner.affine(gain, shift)`."""

    inner: Penalty
    gain: Any
    shift: Any

    _numbers: ClassVar = ("gain", "shift")

    def __init__(self, inner: Penalty, gain: Any, shift: Any) -> None:
        self.inner = inner
        self._take(gain=gain, shift=shift)

    def _complaint(self) -> str:
        return "`gain` must be finite and not 0, and `shift` finite."

    def rho(self, z: Array) -> Array:
        z, gain, shift = jnp.broadcast_arrays(z, self.gain, self.shift)
        return self.inner._value(gain * z + shift)

    def breakpoints(self) -> list[Any]:
        return [(point - self.shift) / self.gain for point in self.inner._places()]

    def __repr__(self) -> str:
        return f"({self.inner!r}).affine({show(self.gain)}, {show(self.shift)})"

    def _children(self) -> dict[str, Penalty]:
        return {"inner": self.inner}

    def _own_valid(self) -> Any:
        finite = (abs(self.gain) < np.inf).all() & (abs(self.shift) < np.inf).all()
        return finite & (self.gain != 0).all()

    def _rescaled(self, factor: Array) -> Penalty:
        return self._replace(inner=self.inner._rescaled(factor), shift=self.shift * factor)

    def _form(self) -> ConjugateForm:
        return self.inner._conjugate().composed(self.gain, self.shift)

    def _terms(self) -> list[Term]:
        return [
            t._replace(gain=t.gain * self.gain, shift=t.gain * self.shift + t.shift)
            for t in self.inner._terms()
        ]
