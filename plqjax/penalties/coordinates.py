"""The parameters that a penalty leaves out, as one vector of coordinates θ for a solver to move."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Int

from ..core.control import Flag
from ..core.precision import Scalar, edge, least_scale
from ..core.status import Limit
from . import density, ops
from .base import Penalty
from .domains import Domain, Interval
from .limits import Evidence

Coordinates = Float[Array, " p"]

_MOST_USUAL, _MOST_STARTS = 32, 8  # shapes to choose one start among, and shapes to descend from
_FURTHEST_END = 0.01  # however coarse the residuals, an estimate may come this near to an end
_HEADROOM = 5  # between the logarithms of the largest scale and of the largest number
_ON_FACE = 0.1  # times √edge: the distance in θ within which a solver stops at a face
# On the way to these limits the scale vanishes without the fit being exact.
_SHRINKING = (Limit.LAPLACE, Limit.ONE_SIDED, Limit.UNIFORM)


class Slot(NamedTuple):
    """A parameter that is left out, and its place in θ."""

    component: int
    name: str
    domain: Domain
    where: slice


def slots(template: Penalty) -> list[Slot]:
    free = [p for p in ops.parameters(template) if p.value is None]
    ends = itertools.pairwise(itertools.accumulate((p.domain.size for p in free), initial=0))
    return [Slot(*p[:3], slice(*where)) for p, where in zip(free, ends, strict=True)]


class Family(NamedTuple):
    """A penalty whose missing parameters are read from θ, which keeps to faces @ θ ≤ bounds.

    θ holds logarithms, logits and the like (see `domains`), so a limit of the family is a straight
    line in θ along which the gradient dies out. Residuals are taken to be of order 1.
    """

    template: Penalty
    floor: Scalar  # the least scale to estimate
    nearest: Scalar  # how near an estimate may come to an end of its domain
    faces: Float[Array, "q p"]
    bounds: Float[Array, " q"]

    @property
    def size(self) -> int:
        return self.faces.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.floor.dtype

    @property
    def is_box(self) -> bool:
        """Whether the faces are a lower and an upper one for each coordinate in turn."""
        return all(isinstance(slot.domain, Interval) for slot in slots(self.template))

    @property
    def scales(self) -> np.ndarray:
        """1 for each coordinate that is the logarithm of a scale, and 0 for the rest."""
        flags = [s.name == "scale" for s in slots(self.template) for _ in range(s.domain.size)]
        return np.array(flags, self.dtype)

    @property
    def has_free_scale(self) -> bool:
        return "scale" in ops.missing(self.template)

    def values(self, theta: Coordinates) -> Coordinates:
        """The parameters themselves."""
        plain = self._join([s.domain.value(theta[s.where]) for s in slots(self.template)])
        return self._read(self.filled(plain), -1, lambda _, value: value)

    def filled(self, values: Coordinates) -> Penalty:
        changes: list[dict[str, Array]] = [{} for _ in ops.components(self.template)]
        for component, name, domain, where in slots(self.template):
            changes[component][name] = values[where].reshape(domain.shape)
        each = iter(changes)
        return ops.map_components(lambda part: ops.replaced(part, **next(each)), self.template)

    def penalty(self, theta: Coordinates) -> Penalty:
        if not self.size:
            return self.template
        return self.filled(jax.lax.optimization_barrier(self.values(theta)))  # see `together`

    def coordinates(self, penalty: Penalty) -> Coordinates:
        """The θ of a complete penalty of this family."""
        return self._read(penalty, 1, lambda domain, value: domain.coordinate(value))

    def usual(self) -> Float[Array, "shapes p"]:
        """Every combination of the parameters' usual values, the most usual first."""
        options = [slot.domain.starts(self.dtype) for slot in slots(self.template)]
        picks = np.array(
            list(itertools.product(*(range(len(o)) for o in options)))[:_MOST_USUAL], int
        )
        columns = [option[picks[:, j]] for j, option in enumerate(options)]
        return jnp.concatenate([np.zeros((len(picks), 0), self.dtype), *columns], axis=1)

    def starts(self) -> Float[Array, "shapes p"]:
        """A few shapes between which the family's local minima are found."""
        (part, *others), free = ops.components(self.template), slots(self.template)
        if others or not part._starts or not self.size:
            return self.usual()[:_MOST_STARTS]
        distinct = dict.fromkeys(tuple(at.get(s.name, 1.0) for s in free) for at in part._starts)
        pairs = zip(free, np.array(list(distinct)).T, strict=True)
        return jnp.asarray(np.stack([s.domain.coordinate(v) for s, v in pairs], 1), self.dtype)

    def unit(self, theta: Coordinates) -> Coordinates:
        """The length of a large step in each coordinate."""
        if self.is_box:
            return jnp.ones_like(theta)
        return self._join([s.domain.unit(theta[s.where]) for s in slots(self.template)])

    def room(self, theta: Coordinates) -> Float[Array, " q"]:
        """How far θ is inside each face."""
        if self.is_box:
            return self.bounds + jnp.repeat(theta, 2) * np.tile([1, -1], self.size).astype(
                self.dtype
            )
        return self.bounds - self.faces @ theta

    def on_faces(self, theta: Coordinates) -> Bool[Array, " q"]:
        return self.room(theta) <= _ON_FACE * math.sqrt(edge(self.dtype))

    def collapsed(self, theta: Coordinates) -> Flag:
        """Whether a scale is at its floor."""
        above = jnp.where(self.scales > 0, theta - jnp.log(self.floor), np.inf)
        return jnp.any(above <= _ON_FACE * math.sqrt(edge(self.dtype)))

    def has_density(self) -> ArrayLike:
        known = ops.is_coercive(self.template)
        return density.has_density(self.penalty(self.usual()[0])) if known is None else known

    def moderated(self, theta: Coordinates) -> Coordinates:
        """A like shape, far enough from every limit that a solver can leave it."""
        return self.coordinates(ops.map_components(lambda p: p._moderated(), self.penalty(theta)))

    def concluded(
        self, theta: Coordinates, low: Array, high: Array, rows: Array
    ) -> tuple[Penalty, Int[Array, ""]]:
        """The estimate and its limit, for residuals from `low` to `high`.

        A parameter that the limit leaves undetermined gets a value that owes nothing to the
        solver's path.
        """
        penalty, limit = self.penalty(theta), jnp.int32(Limit.NONE)
        if not self.size:
            return penalty, limit
        collapsed = self.collapsed(theta)
        limit = jnp.where(self.on_faces(theta).any(), Limit.BOUNDARY, limit)
        limit = jnp.where(collapsed, Limit.EXACT_FIT, limit)
        (_, gain, shift, part), *others = ops.summands(penalty)
        if not others:
            a, b = ((gain * end + shift) / part.scale for end in (low, high))
            free = frozenset(ops.missing(self.template))
            evidence = Evidence(free, jnp.minimum(a, b), jnp.maximum(a, b), rows, self.nearest)
            named = jnp.asarray(part._limit(evidence))
            shrinks = jnp.isin(named, np.array(_SHRINKING, named.dtype))
            limit = jnp.where(shrinks | ((named != Limit.NONE) & ~collapsed), named, limit)
            penalty = ops.map_components(lambda part: part._settled(evidence), penalty)
        return penalty, limit.astype("int32")

    def _read(
        self, penalty: Penalty, power: int, convert: Callable[[Domain, Array], Array]
    ) -> Coordinates:
        pairs = zip(ops.components(penalty), ops.components(self.template), strict=True)
        parts = [part._charted(frozenset(ops.missing(blank)), power) for part, blank in pairs]
        free = slots(self.template)
        return self._join([convert(s.domain, getattr(parts[s.component], s.name)) for s in free])

    def _join(self, pieces: list[Array]) -> Coordinates:
        return jnp.concatenate([x.ravel() for x in pieces]) if pieces else jnp.zeros(0, self.dtype)


def family_of(
    template: Penalty, dtype: DTypeLike, floor: ArrayLike | None = None, rounding: ArrayLike = 0.0
) -> Family:
    """`rounding` is the mean error in the residuals that can lie against a wall of the penalty."""
    floor = jnp.asarray(least_scale(dtype) if floor is None else floor, dtype)
    nearest = jnp.clip(jnp.sqrt(jnp.asarray(rounding, dtype)), edge(dtype), _FURTHEST_END)
    faces, bounds = [], [jnp.zeros(0, dtype)]
    size = sum(slot.domain.size for slot in slots(template))
    for _, name, domain, where in slots(template):
        S, s = domain.inequalities(nearest)
        if name == "scale":
            s = jnp.array([-jnp.log(floor), math.log(jnp.finfo(dtype).max) - _HEADROOM], dtype)
        pad = np.pad if isinstance(S, np.ndarray) else jnp.pad
        faces.append(pad(S, ((0, 0), (where.start, size - where.stop))))
        bounds.append(s)
    joined = jnp.concatenate([jnp.zeros((0, size), dtype), *faces])
    return Family(template, floor, nearest, joined, jnp.concatenate(bounds))
