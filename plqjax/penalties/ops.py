"""What the rest of the library may ask of a penalty, and do with it.

These functions take penalties that `as_penalty` has let in. Those that evaluate one need it
complete, and in the dtype of their other arguments. Hooks that every fit calls many times are taken
from the class, since equinox spends a tenth of a millisecond on binding a method.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from ..core.arrays import as_parameter, fresh
from ..core.labels import Labels
from ..core.precision import cast
from ..runtime.buckets import elementwise
from ..runtime.control import Flag
from ..runtime.stages import stage
from .conjugate import ConjugateForm
from .domains import Domain

if TYPE_CHECKING:
    from .base import Penalty

P = TypeVar("P", bound="Penalty")
Elementwise = Callable[[Array], Array]

# Values and derivatives


def derivative(f: Elementwise) -> Elementwise:
    return lambda z: jax.jvp(f, (z,), (jnp.ones_like(z),))[1]


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1/x. Its derivatives share the one division, and never form x², which may overflow."""
    return 1 / x


reciprocal.defjvps(lambda dx, inverse, _: -(dx * inverse) * inverse)


def value(penalty: Penalty, r: Array) -> Array:
    """ρ(r / scale)."""
    return penalty.rho(r * reciprocal(penalty.scale))


def slope(penalty: Penalty, r: Array) -> Array:
    return derivative(lambda r: value(penalty, r))(r)


def slope_and_curvature(penalty: Penalty, r: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda r: slope(penalty, r), (r,), (jnp.ones_like(r),))


def on_host(
    function: Callable[[Penalty, Array], Array], penalty: Penalty, r: np.ndarray
) -> np.ndarray:
    """`value` or `slope` at concrete residuals, by a program that other numbers of them share."""
    arrays = array_parameters(penalty)
    compute = lambda r, *values: _staged(function)(with_parameters(penalty, arrays, values), r)
    return elementwise(compute, r, *(np.broadcast_to(p.value, r.shape).ravel() for p in arrays))  # type: ignore[arg-type]


_staged = functools.cache(stage)


def breakpoints(penalty: Penalty) -> list[Array]:
    """The residuals at which the formula changes."""
    return [point * penalty.scale for point in penalty.breakpoints()]


def knots(penalty: Penalty) -> Float[Array, " knots"]:
    """The breakpoints and the minimiser, as values of z, sorted."""
    return penalty._knots()


def prior_cost(penalty: Penalty, template: Penalty) -> Array | float:
    """Minus the log prior density of what `template` leaves out, but for a constant."""
    pairs = zip(components(penalty), components(template), strict=True)
    return sum(x for part, blank in pairs for k, x in part._prior().items() if k in missing(blank))


def conjugate(penalty: Penalty) -> ConjugateForm:
    """That of a PLQ penalty, in the units of r. A parameter's axis of rows goes last."""
    if arrays := array_parameters(penalty):
        one = lambda *values: conjugate(with_parameters(penalty, arrays, values))
        return jax.vmap(one, out_axes=-1)(*(p.value for p in arrays))
    parts = (jnp.asarray(part, penalty.scale.dtype) for part in penalty.rho_conjugate())
    return ConjugateForm(*parts).stretched(penalty.scale)


# Abilities


def is_smooth(penalty: Penalty) -> bool:
    """Whether the slope is continuous."""
    return all(type(part)._is_smooth(part) for part in components(penalty))


def is_plq(penalty: Penalty) -> bool:
    """Whether it has a conjugate form, and so is convex."""
    return all(type(part)._has_conjugate(part) for part in components(penalty))


def is_quadratic(penalty: Penalty) -> bool:
    """Whether this is least squares, whatever the values of its parameters."""
    return penalty._quadratic


def is_bounded(penalty: Penalty) -> bool:
    """Whether it is constant beyond its outer breakpoints."""
    return penalty._bounded


def is_symmetric(penalty: Penalty) -> bool:
    """Whether it is known to be. A subclass may have another `rho`, so it does not inherit that."""
    return vars(type(penalty)).get("_symmetric", False)


def is_peaked(penalty: Penalty) -> bool:
    """Whether it has no flat bottom, and no kink but at 0."""
    return all(is_smooth(p) if p._peaked is None else p._peaked for p in components(penalty))


def is_coercive(penalty: Penalty) -> bool | None:
    """Whether it has a density; None if that takes its values to tell."""
    inherited = type(penalty).__module__.partition(".")[0] != __name__.partition(".")[0]
    return penalty._coercive or (None if inherited else penalty._coercive)


# Structure


class Summand(NamedTuple):
    """strength · penalty(gain · r + shift), with a penalty that is not built from others."""

    strength: Array
    gain: Array
    shift: Array
    penalty: Penalty


class Parameter(NamedTuple):
    component: int
    name: str
    domain: Domain
    value: Array | None  # None if it is left out

    @property
    def shape(self) -> tuple[int, ...]:
        return self.domain.shape if self.value is None else np.shape(self.value)


def components(penalty: Penalty) -> list[Penalty]:
    """The penalties that hold the parameters: this one, unless it is built from others."""
    return [
        part for child in type(penalty)._children(penalty).values() for part in components(child)
    ] or [penalty]


def map_components(change: Callable[[Penalty], Penalty], penalty: Penalty) -> Penalty:
    children = {
        name: map_components(change, p) for name, p in type(penalty)._children(penalty).items()
    }
    return replaced(penalty, **children) if children else change(penalty)


def summands(penalty: Penalty) -> list[Summand]:
    if not type(penalty)._children(penalty):
        return [Summand(1.0, 1.0, 0.0, penalty)]  # type: ignore[arg-type]
    strength, gain, shift = penalty._outer()
    return [
        Summand(s.strength * strength, s.gain * gain, s.gain * shift + s.shift, s.penalty)
        for child in type(penalty)._children(penalty).values()
        for s in summands(child)
    ]


def parameters(penalty: Penalty) -> list[Parameter]:
    return [
        Parameter(index, name, domain, getattr(part, name))
        for index, part in enumerate(components(penalty))
        for name, domain in type(part)._domains(part).items()
    ]


def missing(penalty: Penalty) -> list[str]:
    """The names of the parameters that a fit would estimate."""
    return [p.name for p in parameters(penalty) if p.value is None]


def array_parameters(penalty: Penalty) -> list[Parameter]:
    """Those that are given many values, rather than one."""
    return [p for p in parameters(penalty) if p.shape != p.domain.shape]


def named_parameters(penalty: Penalty) -> dict[str, Parameter]:
    """By the names that users see. In a sum those are numbered by part, as in "scale_2"."""
    several = len(components(penalty)) > 1
    return {f"{p.name}_{p.component + 1}" if several else p.name: p for p in parameters(penalty)}


def same_kind(first: Penalty, second: Penalty) -> bool:
    return list(map(type, components(first))) == list(map(type, components(second)))


def labels(penalty: Penalty) -> dict[str, Labels]:
    """The labels that came with any vectors that it was built from."""
    return penalty._labels()


def in_domain(penalty: Penalty) -> Flag:
    """Whether every number that it gives is allowed, for values too late to raise for."""
    checks = [penalty._own_valid(), *map(in_domain, type(penalty)._children(penalty).values())]
    return jnp.array(checks).all()


# Changed copies


def replaced(penalty: P, **changes: Penalty | ArrayLike | None) -> P:
    """A copy with those of these fields that it has changed, skipping the constructor's checks."""
    copy = object.__new__(type(penalty))
    for field in dataclasses.fields(penalty):
        object.__setattr__(copy, field.name, changes.get(field.name, getattr(penalty, field.name)))
    return copy


def with_parameters(penalty: Penalty, which: Sequence[tuple], values: Iterable) -> Penalty:
    """A copy with new values for parameters, each known by its component and its name."""
    changes: list[dict[str, Array]] = [{} for _ in components(penalty)]
    for (component, name, *_), value in zip(which, values, strict=True):
        changes[component][name] = value
    each = iter(changes)
    return map_components(lambda part: replaced(part, **next(each)), penalty)


def with_field(penalty: Penalty, name: str, value: object) -> Penalty:
    """A copy with a field set by a user, and so converted and checked."""
    return penalty._with(name, value)


def rescaled(penalty: Penalty, factor: Array) -> Penalty:
    """The same penalty for residuals that are `factor` times as large."""
    if children := {
        name: rescaled(p, factor) for name, p in type(penalty)._children(penalty).items()
    }:
        return replaced(penalty, **children, shift=penalty._outer()[2] * factor)
    return penalty if penalty.scale is None else replaced(penalty, scale=penalty.scale * factor)


def converted(penalty: Penalty) -> Penalty:
    """A copy whose numbers are arrays, whatever has been put in their place, without labels."""
    names = (*type(penalty)._domains(penalty), *penalty._numbers)
    changes = {name: as_parameter(getattr(penalty, name), name) for name in names}
    if children := {name: converted(p) for name, p in type(penalty)._children(penalty).items()}:
        changes |= children | {"_index": None}
    return fresh(replaced(penalty, **changes))


def completed(penalty: Penalty) -> Penalty:
    """This penalty as used on its own, where a missing scale is 1."""
    if blank := [name for name in missing(penalty) if name != "scale"]:
        names = " and ".join(f"`{name}`" for name in blank)
        raise ValueError(
            f"{penalty!r} has no value for {names}. Give one, or use the penalty of a fit."
        )
    one = np.ones(())
    return map_components(lambda p: replaced(p, scale=one) if p.scale is None else p, penalty)


def ready(penalty: Penalty, dtype: DTypeLike) -> Penalty:
    """A user's penalty, fit to be evaluated in `dtype`."""
    for part in components(penalty):
        part._require_declared()
    return cast(completed(converted(penalty)), dtype)
