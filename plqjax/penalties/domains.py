"""The sets that shape parameters live in, and the coordinates in which solvers move them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from ..core.precision import edge

# A parameter with a closed end goes as far as edge^−0.88 the other way. Its reciprocal is the
# probability of a tail, and there rounding costs about as much as going on would gain.
CLOSED_REACH = 0.88
_WALL_ROUNDINGS = 8  # nor past this many times 1/nearest, if the residuals are coarse
_LEVELLING = 1 / 8  # the share of the way to an end of its range over which a link levels off
_POLYHEDRON_ROUNDING = 1e-6  # a given θ may be outside by this share, as a float32 copy can be
_LARGE_SHARE, _LEAST_SIZE = 0.5, 0.02  # a large step in a polyhedron is this share of each entry


class Interval(NamedTuple):
    """The domain of a scalar parameter.

    An open end is at infinity in the coordinate (a logarithm or a logit). A closed lower end is at
    0 (an inverse sinh), so that the gradient there still tells which way to move.
    """

    lower: float
    upper: float
    closed: bool = False
    guesses: tuple[float, ...] = ()
    smallest: float | None = None  # a floor on estimates, above `lower`

    @property
    def size(self) -> int:
        return 1

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    def __str__(self) -> str:
        return f"{'[' if self.closed else '('}{self.lower:g}, {self.upper:g})"

    def contains(self, value: Array | np.ndarray) -> ArrayLike:
        above = value >= self.lower if self.closed else value > self.lower
        return (above & (value < self.upper)).all()

    def value(self, coordinate: Float[Array, "1"]) -> Float[Array, ""]:
        t = coordinate[0]
        match math.isfinite(self.lower), math.isfinite(self.upper):
            case True, True:
                return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(t)
            case True, False if self.closed:
                # Rounding may take a step just past the end.
                return self.lower + jnp.sinh(t - jax.lax.stop_gradient(jnp.minimum(t, 0)))
            case True, False:
                return self.lower + jnp.exp(t)
            case False, True:
                return self.upper - jnp.exp(-t)
        return jnp.sinh(t)

    def coordinate(self, value: Array) -> Array:
        """Elementwise. Constants stay in NumPy, and so out of compiled programs."""
        xp = np if isinstance(value, np.ndarray) else jnp
        match math.isfinite(self.lower), math.isfinite(self.upper):
            case True, True:
                return xp.log((value - self.lower) / (self.upper - value))
            case True, False:
                return (xp.arcsinh if self.closed else xp.log)(value - self.lower)
            case False, True:
                return -xp.log(self.upper - value)
        return xp.arcsinh(value)

    def starts(self, dtype: DTypeLike) -> Float[Array, "starts 1"]:
        usual = self.coordinate(np.array(self.guesses)) if self.guesses else np.array([0, -1, 1])  # type: ignore[arg-type]
        return usual.astype(dtype)[:, None]  # type: ignore[return-value]

    def inequalities(self, nearest: Array) -> tuple[np.ndarray, Array]:
        """(S, s) with S @ coordinate <= s: the range in which estimates stay usable.

        The ends of τ and of ε make a wall of the penalty, so there the residuals' precision sets
        the range, through `nearest`.
        """
        far = -math.log(edge(nearest.dtype))
        ends: list[Array | float] = [2 * far, far]
        if self.closed:
            ends = [0.0, jnp.minimum(CLOSED_REACH * far, jnp.log(_WALL_ROUNDINGS / nearest))]
        elif math.isfinite(self.lower) and math.isfinite(self.upper):
            ends = [-jnp.log(nearest)] * 2
        elif self.smallest is not None:
            ends[0] = -math.log(self.smallest - self.lower)
        return np.array([[-1.0], [1.0]], nearest.dtype), jnp.array(ends, nearest.dtype)

    def unit(self, coordinate: Float[Array, "1"]) -> Float[Array, "1"]:
        """The length of a large step."""
        return jnp.ones_like(coordinate)

    def linked(self) -> "Interval":
        """The domain whose coordinate is a link function: a logarithm, a logit or the identity."""
        kind = Interval if math.isfinite(self.lower) or math.isfinite(self.upper) else _RealLine
        return kind(*self._replace(closed=False))

    def within(self, coordinate: Array) -> Array:
        """Each coordinate as it is, unless it nears the end of the range in which the parameter is
        usable. There it levels off smoothly, so that a descent sees no kink."""
        ends = self.inequalities(jnp.asarray(edge(coordinate.dtype), coordinate.dtype))[1]
        for sign, end in zip((-1, 1), ends, strict=True):
            width = _LEVELLING * jnp.maximum(abs(end), 1)
            past = (sign * coordinate - end) / width + 1
            levelled = sign * (end + width * (jnp.tanh(past) - 1))
            coordinate = jnp.where(past > 0, levelled, coordinate)
        return coordinate


class _RealLine(Interval):
    def value(self, coordinate: Float[Array, "1"]) -> Float[Array, ""]:
        return coordinate[0]

    def coordinate(self, value: Array) -> Array:
        return value

    def inequalities(self, nearest: Array) -> tuple[np.ndarray, Array]:
        faces, ends = super().inequalities(nearest)
        return faces, jnp.sinh(ends)


def as_interval(given: Any, name: str) -> Interval:
    """An entry of a penalty's `domain`."""
    if isinstance(given, Interval):
        return given
    try:
        if (interval := Interval(*given)).lower < interval.upper:
            return interval
    except TypeError:
        pass
    raise ValueError(f"{name} of `domain` must be (lower, upper), in that order, not {given!r}.")


class Polyhedron(NamedTuple):
    """The domain Sᵀθ ≤ s of a parameter vector, which is its own coordinate."""

    S: Float[Array, "p q"]
    s: Float[Array, " q"]
    centres: Float[Array, "starts p"]

    @property
    def size(self) -> int:
        return self.S.shape[-2]

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def __str__(self) -> str:
        return "the set S.T @ theta <= s"

    def contains(self, value: Array | np.ndarray) -> ArrayLike:
        rounding = _POLYHEDRON_ROUNDING * (abs(self.s) + abs(value) @ abs(self.S))  # type: ignore[operator]
        return (value @ self.S <= self.s + rounding).all()

    def value(self, coordinate: Float[Array, " p"]) -> Float[Array, " p"]:
        return coordinate

    def coordinate(self, value: Float[Array, " p"]) -> Float[Array, " p"]:
        return value

    def starts(self, dtype: DTypeLike) -> Float[Array, "starts p"]:
        return jnp.asarray(self.centres, dtype)

    def inequalities(self, nearest: Array) -> tuple[Array, Array]:
        return jnp.asarray(self.S, nearest.dtype).T, jnp.asarray(self.s, nearest.dtype)

    def unit(self, coordinate: Float[Array, " p"]) -> Float[Array, " p"]:
        return _LARGE_SHARE * jnp.maximum(abs(coordinate), _LEAST_SIZE)


Domain = Interval | Polyhedron

SCALE = Interval(0.0, math.inf, guesses=(1.0,))
