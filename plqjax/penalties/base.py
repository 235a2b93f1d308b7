"""The base class of all penalties."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from ..core.arrays import as_numeric, as_operand, as_parameter, show
from ..core.labels import Labels, last_labels, require_same_columns, require_same_rows
from ..core.precision import convert, epsilon
from ..core.status import Limit
from ..core.tracing import is_traced
from ..runtime.buckets import elementwise
from ..runtime.devices import on_any_mesh
from ..runtime.stages import can_stage
from . import density, ops, prox
from .broadcasting import batch_shape
from .conjugate import ConjugateForm
from .domains import SCALE, Domain, Interval, as_interval
from .limits import Evidence

# The minimiser is found by bisection, to within this many roundings, or this near to 0.
_MODE_ROUNDINGS, _MODE_NEAR_ZERO = 1e3, 1e-14

# What a penalty's operators build. Those classes derive from it, so `algebra` enters them here.
COMBINATIONS: dict[str, Callable[..., "Penalty"]] = {}


class Penalty(eqx.Module):
    r"""A loss $p(r) = \rho(r / \text{scale})$, and the density $e^{-p(r)} / n_c$ that it implies.

    A parameter left as None is estimated by a fit. Outside a fit, a missing scale is 1.

    To define a family, subclass this: declare each parameter as a field that defaults to None, give
    its open interval in `domain`, and write `rho`. List in `breakpoints` the points where its
    formula changes, and set `smooth = False` if its slope jumps at one. To be fitted, a penalty
    with such a kink must also give `rho_conjugate`.

    Attributes:
        scale: the unit of the residual, which every family takes as a keyword.
        domain: a class attribute: the interval of each shape parameter, by its name.
        smooth: a class attribute: whether the slope of `rho` is continuous.
    """

    scale: Any = eqx.field(default=None, kw_only=True)

    domain: ClassVar[Mapping[str, Any]] = {}
    smooth: ClassVar[bool] = True

    # These make NumPy and pandas leave `strengths * penalty` to `__rmul__`.
    __array_ufunc__ = None
    __pandas_priority__ = 10_000

    def __check_init__(self) -> None:
        # Converted here because this hook, unlike __post_init__, runs for any constructor.
        for name in type(self)._domains(self):
            if not hasattr(self, name):
                raise ValueError(
                    f"{type(self).__name__}: `domain` names {name!r}, which is not a field. "
                    f"Declare it, as in `{name}: float | None = None`."
                )
            object.__setattr__(self, name, as_parameter(getattr(self, name), name))
        Penalty._check(self)

    @abc.abstractmethod
    def rho(self, z: Array) -> Array:
        """The penalty at the standardised residual `z` = r / scale, elementwise."""

    def breakpoints(self) -> Sequence[Any]:
        """The values of z at which `rho` changes formula, in any order."""
        return ()

    def rho_conjugate(self) -> Sequence[Any]:
        r"""The conjugate form (B, b, M, C, c) of `rho`, for a subclass to give.

        $$\rho(z) = \sup_{C^\top u \le c} \; u^\top (B z - b) - \tfrac12 u^\top M u$$

        Only a convex, piecewise linear-quadratic `rho` has one. All but C may depend on the
        parameters, and there must be a $u$ with $C^\top u < c$.
        """
        raise ValueError(f"{type(self).__name__} is not piecewise linear-quadratic.")

    def __call__(self, r: ArrayLike) -> Array:
        """`p(r)` is the penalty of each residual in `r`."""
        placed = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, self._meet(r))
        return on_any_mesh(ops.value, *placed, like=placed[1])

    def log_normalizer(self) -> Array:
        r"""The logarithm of the normalizing constant $n_c = \int e^{-p(r)} \, dr$."""
        return on_any_mesh(density.log_normalizer, self._with_density(self._dtype()))

    def log_prob(self, r: ArrayLike) -> Array:
        """The log density of each residual in `r`."""
        return self._of_density(density.log_prob, r, "`r`")

    def cdf(self, r: ArrayLike) -> Array:
        """The probability of a residual of at most `r`."""
        return self._of_density(density.cdf, r, "`r`")

    def log_cdf(self, r: ArrayLike) -> Array:
        """The logarithm of `cdf` at `r`, which keeps its digits far into both tails."""
        return self._of_density(density.log_cdf, r, "`r`")

    def icdf(self, q: ArrayLike) -> Array:
        """The `q`-quantile of the residual; NaN outside [0, 1]."""
        return self._of_density(density.icdf, q, "`q`")

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Array:
        """Independent draws from the density, which are differentiable in the parameters.

        `key` is a JAX random key. The result has `shape`, broadcast with any array parameters.
        """
        dtype, shape = self._dtype(), tuple(map(int, np.atleast_1d(shape)))
        shape = _broadcast(ops.converted(self), shape, "`shape`")
        return self.icdf(jax.random.uniform(key, shape, dtype, minval=epsilon(dtype) / 2))

    def prox(self, v: ArrayLike, step: ArrayLike = 1.0) -> Array:
        """The proximal map at `v`: the x that minimises `step`·p(x) + (x − v)²/2, elementwise."""
        require_same_rows(v=v, step=step)
        penalty, v = self._meet(v, "`v`")
        step = convert(as_numeric(step, "`step`"), v.dtype)
        return on_any_mesh(prox.prox, penalty, v, step, like=v)

    def conjugate_form(self) -> ConjugateForm:
        """(B, b, M, C, c) as in `rho_conjugate`, but for p(r), so with the scale included."""
        return ops.conjugate(ops.ready(self, self._dtype()))

    def affine(self, gain: ArrayLike = 1.0, shift: ArrayLike = 0.0) -> "Penalty":
        """The penalty r ↦ p(`gain`·r + `shift`). Its `inner` is this one."""
        return COMBINATIONS["Affine"](self, gain, shift)

    def __add__(self, other: "Penalty") -> "Penalty":
        """`p + other` is the sum of two penalties, which are its `left` and `right`."""
        return COMBINATIONS["Sum"](self, other) if isinstance(other, Penalty) else NotImplemented

    def __mul__(self, strength: ArrayLike) -> "Penalty":
        """`strength * p` is a multiple. In a regularizer, `strength` may be a vector."""
        if isinstance(strength, Penalty):
            return NotImplemented
        return COMBINATIONS["Multiple"](self, strength)

    __rmul__ = __mul__

    def __repr__(self) -> str:
        names = [*self.domain, "scale"]
        given = [(name, getattr(self, name)) for name in names if getattr(self, name) is not None]
        return f"{type(self).__name__}({', '.join(f'{k}={show(v)}' for k, v in given)})"

    def __hash__(self) -> int:
        # jax.jit(p) and jax.jit(p.cdf) hash their argument, and array leaves have no hash.
        leaves = jax.tree.leaves(self)
        return hash(tuple(id(x) if is_traced(x) else np.asarray(x).tobytes() for x in leaves))

    # What this package's own families may know better. Other packages ask `ops` and `Family`.

    _coercive: ClassVar[bool | None] = None  # for all parameters, if that is known
    _quadratic: ClassVar[bool] = False
    _bounded: ClassVar[bool] = False
    _symmetric: ClassVar[bool] = False
    _peaked: ClassVar[bool | None] = None  # see `ops.is_peaked`; None is for any that is smooth
    # The shapes that the default fit descends from, if not every combination of usual values.
    _starts: ClassVar[Sequence[Mapping[str, float]]] = ()

    def _is_smooth(self) -> bool:
        return self.smooth

    def _has_conjugate(self) -> bool:
        return type(self).rho_conjugate is not Penalty.rho_conjugate

    def _domains(self) -> dict[str, Domain]:
        named = {k: as_interval(v, f"{type(self).__name__}: {k!r}") for k, v in self.domain.items()}
        return {**named, "scale": SCALE}

    def _knots(self) -> Float[Array, " knots"]:
        fixed = jax.lax.stop_gradient(self)
        least = prox.minimiser(fixed.rho, fixed.scale)
        points = jnp.array(list(self.breakpoints()), least.dtype)
        if points.size:
            # A minimiser on a breakpoint has to move with it.
            nearest = points[jnp.argmin(abs(points - least))]
            error = _MODE_ROUNDINGS * epsilon(least.dtype) * abs(least) + _MODE_NEAR_ZERO
            least = jnp.where(abs(nearest - least) <= error, nearest, least)
        return jnp.sort(jnp.append(points, least))

    def _limit(self, evidence: Evidence) -> Array | int:
        """The named limit, if any, that these estimates are at."""
        return Limit.NONE

    def _settled(self, evidence: Evidence) -> "Penalty":
        """These estimates, with a set value for any parameter that a limit leaves undetermined."""
        return self

    def _moderated(self) -> "Penalty":
        """A like shape, far enough from every limit that a solver can leave it."""
        return self

    def _prior(self) -> dict[str, Array]:
        """Minus the log prior density in `fit_robust`, for each parameter that has one."""
        return {}

    def _charted(self, free: frozenset[str], power: int) -> "Penalty":
        """Free parameters as their coordinates see them (`power` 1), or back again (−1)."""
        return self

    # A penalty that is built from others is strength · Σ child(gain · r + shift).

    _numbers: ClassVar[tuple[str, ...]] = ()  # which of those three are fields

    def _children(self) -> dict[str, "Penalty"]:
        return {}

    def _outer(self) -> list[Array]:
        usual = {"strength": 1.0, "gain": 1.0, "shift": 0.0}
        return [getattr(self, k) if k in self._numbers else v for k, v in usual.items()]  # type: ignore[misc]

    def _labels(self) -> dict[str, Labels]:
        return {}

    # Checking what users give.

    def _own_valid(self) -> ArrayLike:
        given = [(domain, getattr(self, name)) for name, domain in self._domains().items()]
        return jnp.all(jnp.array([d.contains(x) for d, x in given if x is not None], bool))

    def _check(self) -> None:
        """Raise for a concrete parameter outside its domain."""
        for name, domain in type(self)._domains(self).items():
            value = getattr(self, name)
            if value is None or is_traced((value, domain)):
                continue
            concrete = domain if isinstance(domain, Interval) else jax.device_get(domain)
            if not concrete.contains(np.asarray(value)):
                raise ValueError(
                    f"{type(self).__name__}: `{name}` must lie in {domain}, but is {value}. "
                    "Give a value inside, or leave it out to have it estimated."
                )

    def _require_declared(self) -> None:
        """Raise if `rho` needs a field that is left out, but that `domain` does not offer."""
        blank = [f.name for f in dataclasses.fields(self) if getattr(self, f.name) is None]
        undeclared = [name for name in blank if name not in type(self)._domains(self)]
        if not undeclared:
            return
        probe = ops.replaced(self, **{name: np.ones(()) for name in ops.missing(self)})
        try:
            jax.eval_shape(lambda: (probe.rho(jnp.ones(())), list(probe.breakpoints())))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{type(self).__name__}: `{undeclared[0]}` has no value, and is not in `domain`. "
                f'To have it estimated, give the class domain = {{"{undeclared[0]}": (lower, '
                "upper)}."
            ) from error

    def _with(self, name: str, value: Any) -> "Penalty":
        copy = ops.converted(ops.replaced(self, **{name: value}))
        copy._check()
        return copy

    def _dtype(self) -> np.dtype:
        placed = [x for x in jax.tree.leaves(self) if isinstance(x, jax.Array)]
        return jax.dtypes.canonicalize_dtype(jnp.result_type(float, *placed))

    def _meet(self, r: ArrayLike, name: str = "`r`") -> tuple["Penalty", Array]:
        """This penalty and `r` in one floating dtype, that of `r` if it has one."""
        require_same_columns(self._labels() | {name: last_labels(r)})
        array, own = as_operand(r, name)
        dtype = self._dtype() if own is None else own
        return ops.ready(self, dtype), convert(array, dtype)

    def _with_density(self, dtype: DTypeLike) -> "Penalty":
        penalty = ops.ready(self, dtype)
        sized = [x for s in ops.summands(penalty) for x in s[:3] if np.ndim(x)]
        arrays = ops.array_parameters(penalty)
        if sized or not all(isinstance(p.domain, Interval) for p in arrays):
            raise ValueError(
                f"A density broadcasts only over scalar parameters: use jax.vmap over {self!r}."
            )
        _broadcast(penalty, (), "each other")
        if not (self._coercive or is_traced(self)):
            with jax.ensure_compile_time_eval():
                if not density.has_density(ops.ready(self, dtype)):
                    raise ValueError(
                        f"{self!r} is not coercive, so exp(-penalty) has no finite integral and "
                        "there is no density."
                    )
        return penalty

    def _of_density(
        self, function: Callable[["Penalty", Array], Array], given: ArrayLike, name: str
    ) -> Array:
        values = self._meet(given, name)[1]
        penalty = self._with_density(values.dtype)
        if ops.array_parameters(penalty):
            _broadcast(penalty, values.shape, f"{name}, of shape {values.shape}")
            return on_any_mesh(function, penalty, values)
        if can_stage((penalty, values)):
            return jax.device_put(elementwise(lambda x: function(penalty, x), values))
        return on_any_mesh(function, penalty, values, like=values)


def _broadcast(penalty: Penalty, shape: tuple[int, ...], other: str) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(batch_shape(penalty), shape)
    except ValueError:
        shapes = {p.name: p.shape for p in ops.array_parameters(penalty)}
        raise ValueError(
            f"The parameters, of shapes {shapes}, do not broadcast with {other}. For every "
            "combination, add an axis, as in q[:, None]."
        ) from None
