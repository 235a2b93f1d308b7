"""The base class of all penalties."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..arrays import as_floating, as_numeric, as_operand, fresh
from ..devices import on_any_mesh
from ..labels import Labels, last_labels, require_same_columns, require_same_rows
from ..precision import cast, epsilon, is_traced
from ..status import Limit
from . import density, prox
from .conjugate import ConjugateForm
from .domains import SCALE, Domain, as_interval


class Evidence(NamedTuple):
    """What a family needs to know of a fit to name the limit that its shape is at."""

    free: frozenset[str]
    lowest: Float[Array, ""]  # the extreme residuals, over the scale
    highest: Float[Array, ""]
    rows: Float[Array, ""]
    nearest: Float[Array, ""]  # how near estimates may come to an end of their domain


class Term(NamedTuple):
    """strength · penalty(gain · r + shift), with a penalty that is neither sum nor multiple."""

    strength: Any
    gain: Any
    shift: Any
    penalty: "Penalty"


def as_parameter(value: Any, name: str) -> Any:
    """An array leaf, so that jit traces it. Host values stay in float64 until they are used."""
    if value is None:
        return None
    try:
        array = as_numeric(value, f"`{name}`", parse=True)
    except ValueError as error:
        raise ValueError(f"`{name}` must be a number, or an array of them. {error}") from None
    if isinstance(array, jax.Array):
        return as_floating(array)
    return np.array(array, np.float64)


def as_penalty(penalty: Any, name: str) -> "Penalty":
    """A user's penalty, converted and checked again: `eqx.tree_at` and the like skip that."""
    if not isinstance(penalty, Penalty):
        raise ValueError(f"`{name}` must be a penalty, such as plq.Huber(), not {penalty!r}.")
    penalty = fresh(penalty._converted())
    penalty._check()
    for part in penalty._parts():
        part._require_declared()
    return penalty


class Penalty(eqx.Module):
    """A penalty ρ(r / scale) and the density proportional to exp(−ρ).

    A parameter left as None is estimated by a fit. To define a family, subclass this: declare each
    parameter as a field that defaults to None, give its open interval in `domain`, and write `rho`.
    List in `breakpoints` the points where its formula changes, and set `smooth = False` if its
    slope jumps at one.
    """

    scale: Any = eqx.field(default=None, kw_only=True)

    domain: ClassVar[Mapping[str, Any]] = {}
    smooth: ClassVar[bool] = True
    _coercive: ClassVar[bool] = False  # known to be, for all parameters
    # The shapes that the default fit descends from, if not every combination of usual values.
    _tour: ClassVar[Sequence[Mapping[str, float]]] = ()

    # These make NumPy and pandas leave `strengths * penalty` to `__rmul__`.
    __array_ufunc__ = None
    __pandas_priority__ = 10_000

    def __check_init__(self) -> None:
        # Converted here because this hook, unlike __post_init__, runs for any constructor.
        for name in self._domains():
            if not hasattr(self, name):
                raise ValueError(
                    f"{type(self).__name__}: `domain` names {name!r}, which is not a field. "
                    f"Declare it, as in `{name}: float | None = None`."
                )
            object.__setattr__(self, name, as_parameter(getattr(self, name), name))
        Penalty._check(self)

    @abc.abstractmethod
    def rho(self, z: Array) -> Array:
        """The penalty at z = r / scale, elementwise."""

    def breakpoints(self) -> Sequence[Any]:
        """The values of z at which `rho` changes formula, in any order."""
        return ()

    def __call__(self, r: ArrayLike) -> Array:
        """The penalty of each residual."""
        penalty, r = self._meet(r)
        return on_any_mesh(type(self)._value, penalty, r, like=r)

    def log_normalizer(self) -> Float[Array, ""]:
        """log ∫exp(−p(r))dr, scale included."""
        return on_any_mesh(density.log_normalizer, self._with_density(self._dtype()))

    def log_prob(self, r: ArrayLike) -> Array:
        """The log density of each residual."""
        r = self._meet(r)[1]
        log_prob = lambda penalty, r: -penalty._value(r) - density.log_normalizer(penalty)
        return on_any_mesh(log_prob, self._with_density(r.dtype), r, like=r)

    def cdf(self, r: ArrayLike) -> Array:
        """The probability of a residual of at most `r`."""
        r = self._meet(r)[1]
        return on_any_mesh(density.cdf, self._with_density(r.dtype), r, like=r)

    def icdf(self, q: ArrayLike) -> Array:
        """The `q`-quantile of the residual; NaN outside [0, 1]."""
        q = self._meet(q, "`q`")[1]
        return on_any_mesh(density.icdf, self._with_density(q.dtype), q, like=q)

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Array:
        """Independent draws from the density, differentiable in the parameters."""
        dtype, shape = self._dtype(), tuple(map(int, np.atleast_1d(shape)))
        return self.icdf(jax.random.uniform(key, shape, dtype, minval=epsilon(dtype) / 2))

    def prox(self, v: ArrayLike, step: ArrayLike = 1.0) -> Array:
        """The x that minimises step·p(x) + (x − v)²/2, elementwise."""
        require_same_rows(v=v, step=step)
        penalty, v = self._meet(v, "`v`")
        step = jnp.asarray(as_numeric(step, "`step`"), v.dtype)
        return on_any_mesh(prox.prox, penalty, v, step, like=v)

    def conjugate_form(self) -> ConjugateForm:
        """(B, b, M, C, c) such that p(r) = sup of u·(B r − b) − uᵀM u/2 over Cᵀu ≤ c."""
        return self._ready(self._dtype())._conjugate()

    def affine(self, gain: ArrayLike = 1.0, shift: ArrayLike = 0.0) -> "Penalty":
        """The penalty r ↦ p(gain·r + shift)."""
        from .algebra import Affine

        return Affine(self, gain, shift)

    def __add__(self, other: "Penalty") -> "Penalty":
        from .algebra import Sum

        return Sum(self, other) if isinstance(other, Penalty) else NotImplemented

    def __mul__(self, strength: ArrayLike) -> "Penalty":
        from .algebra import Multiple

        return NotImplemented if isinstance(strength, Penalty) else Multiple(self, strength)

    __rmul__ = __mul__

    def __repr__(self) -> str:
        names = [*self.domain, "scale"]
        given = [(name, getattr(self, name)) for name in names if getattr(self, name) is not None]
        return f"{type(self).__name__}({', '.join(f'{k}={show(v)}' for k, v in given)})"

    def __hash__(self) -> int:
        # jax.jit(p) and jax.jit(p.cdf) hash their argument, and array leaves have no hash.
        leaves = jax.tree.leaves(self)
        return hash(tuple(id(x) if is_traced(x) else np.asarray(x).tobytes() for x in leaves))

    # The rest serves the solvers. It assumes a complete penalty of one dtype: see `_ready`.

    def _value(self, r: Array) -> Array:
        # Equal to r / scale, but differentiating it never forms scale², which may overflow.
        inverse = jax.lax.stop_gradient(1 / self.scale)
        return self.rho(r * (inverse / (self.scale * inverse)))

    def _conjugate(self) -> ConjugateForm:
        return self._form().stretched(self.scale)

    def _form(self) -> ConjugateForm:
        """The conjugate form of `rho`."""
        raise ValueError(f"{type(self).__name__} is not piecewise linear-quadratic.")

    def _is_plq(self) -> bool:
        return type(self)._form is not Penalty._form

    def _is_smooth(self) -> bool:
        return self.smooth

    def _places(self) -> list[Any]:
        """The breakpoints, in the units of r."""
        return [point * self.scale for point in self.breakpoints()]

    def _knots(self) -> Float[Array, " knots"]:
        """The breakpoints and the minimiser, sorted."""
        fixed = jax.lax.stop_gradient(self)
        least = prox.mode(fixed.rho, fixed.scale)
        points = jnp.array(list(self.breakpoints()), least.dtype)
        if points.size:
            # A minimiser on a breakpoint has to move with it.
            nearest = points[jnp.argmin(abs(points - least))]
            same = abs(nearest - least) <= 1e3 * epsilon(least.dtype) * abs(least) + 1e-14
            least = jnp.where(same, nearest, least)
        return jnp.sort(jnp.append(points, least))

    def _limit(self, evidence: Evidence) -> Int[Array, ""] | int:
        """The named limit, if any, that these estimates are at."""
        return Limit.NONE

    def _settled(self, evidence: Evidence) -> "Penalty":
        """These estimates, with a set value for any parameter that a limit leaves undetermined."""
        return self

    def _moderated(self) -> "Penalty":
        """A like shape, far enough from every limit that a solver can leave it."""
        return self

    def _charted(self, free: frozenset[str], power: int) -> "Penalty":
        """Free parameters as their coordinates see them (`power` 1), or back again (−1)."""
        return self

    def _domains(self) -> dict[str, Domain]:
        named = {k: as_interval(v, f"{type(self).__name__}: {k!r}") for k, v in self.domain.items()}
        return {**named, "scale": SCALE}

    def _converted(self) -> Self:
        """A copy whose parameters are arrays, whatever has been put in their place."""
        return self._replace(**{k: as_parameter(getattr(self, k), k) for k in self._domains()})

    def _check(self) -> None:
        """Raise for a concrete parameter outside its domain."""
        for name, domain in self._domains().items():
            value = getattr(self, name)
            if value is None or is_traced((value, domain)):
                continue
            if not jax.tree.map(np.asarray, domain).contains(np.asarray(value)):
                raise ValueError(
                    f"{type(self).__name__}: `{name}` must lie in {domain}, but is {value}. "
                    "Give a value inside, or leave it out to have it estimated."
                )

    def _require_declared(self) -> None:
        """Raise if `rho` needs a field that is left out, but that `domain` does not offer."""
        blank = [f.name for f in dataclasses.fields(self) if getattr(self, f.name) is None]
        undeclared = [name for name in blank if name not in self._domains()]
        if not undeclared:
            return
        probe = self._replace(**{name: np.ones(()) for name in self._missing()})
        try:
            jax.eval_shape(lambda: (probe.rho(jnp.ones(())), list(probe.breakpoints())))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{type(self).__name__}: `{undeclared[0]}` has no value, and is not in `domain`. "
                f'To have it estimated, give the class domain = {{"{undeclared[0]}": (lower, '
                "upper)}."
            ) from error

    def _labels(self) -> dict[str, Labels]:
        """The labels that came with any vectors that it was built from."""
        return {}

    def _parts(self) -> list["Penalty"]:
        """The penalties that hold the parameters: this one, unless it is built from others."""
        return [self]

    def _map_parts(self, change: Callable[["Penalty"], "Penalty"]) -> "Penalty":
        return change(self)

    def _terms(self) -> list[Term]:
        return [Term(1.0, 1.0, 0.0, self)]

    def _rescaled(self, factor: Array) -> "Penalty":
        """The same penalty for residuals that are `factor` times as large."""
        return self if self.scale is None else self._replace(scale=self.scale * factor)

    def _valid(self) -> Bool[Array, ""]:
        """Whether every given parameter is in its domain, for values too late to check."""
        given = [(d, getattr(self, name)) for name, d in self._domains().items()]
        return jnp.all(jnp.array([d.contains(v) for d, v in given if v is not None], bool))

    def _missing(self) -> list[str]:
        return [name for p in self._parts() for name in p._domains() if getattr(p, name) is None]

    def _replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, skipping the constructor's checks."""
        copy = object.__new__(type(self))
        for field in dataclasses.fields(self):
            object.__setattr__(copy, field.name, changes.get(field.name, getattr(self, field.name)))
        return copy

    def _with(self, name: str, value: Any) -> Self:
        """A copy with a field set by a user, and so converted and checked."""
        copy = self._replace(**{name: value})._converted()
        copy._check()
        return copy

    def _dtype(self) -> np.dtype:
        placed = [x for x in jax.tree.leaves(self) if isinstance(x, jax.Array)]
        return jax.dtypes.canonicalize_dtype(jnp.result_type(float, *placed))

    def _ready(self, dtype: DTypeLike) -> "Penalty":
        for part in self._parts():
            part._require_declared()
        return cast(fresh(self._converted()._completed()), dtype)

    def _completed(self) -> "Penalty":
        """This penalty as used on its own, where a missing scale is 1."""
        if missing := [name for name in self._missing() if name != "scale"]:
            names = " and ".join(f"`{name}`" for name in missing)
            raise ValueError(
                f"{self!r} has no value for {names}. Give one, or use the penalty of a fit."
            )
        one = np.ones(())
        return self._map_parts(lambda p: p._replace(scale=one) if p.scale is None else p)

    def _meet(self, r: ArrayLike, name: str = "`r`") -> tuple["Penalty", Array]:
        """This penalty and `r` in one floating dtype, that of `r` if it has one."""
        require_same_columns(self._labels() | {name: last_labels(r)})
        r = as_operand(r, name)
        typed = jnp.issubdtype(r.dtype, jnp.floating) and not r.weak_type
        dtype = np.dtype(f"float{max(8 * r.dtype.itemsize, 32)}") if typed else self._dtype()
        return self._ready(dtype), r.astype(dtype)

    def _with_density(self, dtype: DTypeLike) -> "Penalty":
        penalty = self._ready(dtype)
        if jax.eval_shape(lambda r: penalty._value(r), jax.ShapeDtypeStruct((), dtype)).shape:
            raise ValueError(f"A density needs scalar parameters: use jax.vmap over {self!r}.")
        if not (self._coercive or is_traced(self)):
            with jax.ensure_compile_time_eval():
                if not density.has_density(self._ready(dtype)):
                    raise ValueError(
                        f"{self!r} is not coercive, so exp(-penalty) has no finite integral and "
                        "there is no density."
                    )
        return penalty


def show(value: Any) -> str:
    """A leaf in a few characters."""
    if is_traced(value) or not eqx.is_array(value):
        return repr(value)
    return np.array2string(
        np.asarray(value), threshold=8, separator=", ", formatter={"float_kind": "{:.6g}".format}
    )
