"""The parameters that a penalty leaves out, as one vector of coordinates θ for a solver to move."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Int

from ..core.precision import Scalar, edge, least_scale
from ..core.status import Limit
from ..runtime.control import Flag
from . import density, ops
from .base import Penalty
from .domains import Domain, Interval
from .limits import Evidence

Coordinates = Float[Array, " p"]

_MOST_USUAL, _MOST_STARTS = 32, 8  # shapes to choose one start among, and shapes to descend from
_FURTHEST_END = 0.01  # however coarse the residuals, an estimate may come this near to an end
HEADROOM = 5  # between the logarithms of the largest scale and of the largest number
_ON_FACE = 0.1  # times √edge: the distance in θ within which a solver stops at a face
# On the way to these limits the scale vanishes without the fit being exact.
SHRINKING = (Limit.LAPLACE, Limit.ONE_SIDED, Limit.UNIFORM)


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Family:
    """A penalty whose missing parameters are read from θ, which keeps to faces @ θ ≤ bounds.

    θ holds logarithms, logits and the like (see `domains`), so a limit of the family is a straight
    line in θ along which the gradient dies out. Residuals are taken to be of order 1.
    """

    template: Penalty
    floor: Scalar  # the least scale to estimate
    nearest: Scalar  # how near an estimate may come to an end of its domain
    faces: Float[Array, "q p"]
    bounds: Float[Array, " q"]
    # The places of the slots whose coordinate is a link function (see `varying`).
    linked: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})

    @property
    def slots(self) -> list[Slot]:
        relinked = lambda slot: slot._replace(domain=slot.domain.linked())
        return [relinked(s) if k in self.linked else s for k, s in enumerate(slots(self.template))]

    @property
    def size(self) -> int:
        return self.faces.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.floor.dtype

    @property
    def is_box(self) -> bool:
        """Whether the faces are a lower and an upper one for each coordinate in turn."""
        return all(isinstance(slot.domain, Interval) for slot in self.slots)

    @property
    def scales(self) -> np.ndarray:
        """1 for each coordinate that is the logarithm of a scale, and 0 for the rest."""
        flags = [s.name == "scale" for s in self.slots for _ in range(s.domain.size)]
        return np.array(flags, self.dtype)

    @property
    def has_free_scale(self) -> bool:
        return "scale" in ops.missing(self.template)

    def with_links(self, linked: tuple[int, ...]) -> "Family":
        return dataclasses.replace(self, linked=linked)._bounded()

    def inequalities(self, slot: int) -> tuple[Array | np.ndarray, Array]:
        _, name, domain, _ = self.slots[slot]
        S, s = domain.inequalities(self.nearest)
        if name == "scale":
            largest = math.log(jnp.finfo(self.dtype).max) - HEADROOM
            s = jnp.array([-jnp.log(self.floor), largest], self.dtype)
        return S, s

    def values(self, theta: Coordinates) -> Coordinates:
        """The parameters themselves."""
        return self._join(self._read(self.assembled([theta[s.where] for s in self.slots])))

    def filled(self, values: Coordinates) -> Penalty:
        each = [values[slot.where].reshape(slot.domain.shape) for slot in self.slots]
        return ops.with_parameters(self.template, self.slots, each)

    def assembled(self, pieces: Sequence[Array]) -> Penalty:
        """The penalty that has these coordinates in each slot. They may have trailing axes."""
        plain = [slot.domain.value(x) for slot, x in zip(self.slots, pieces, strict=True)]
        return self._charted(ops.with_parameters(self.template, self.slots, plain), -1)

    def pieces(self, penalty: Penalty) -> list[Array]:
        """The coordinates in each slot."""
        pairs = zip(self.slots, self._read(self._charted(penalty, 1)), strict=True)
        return [slot.domain.coordinate(value) for slot, value in pairs]

    def penalty(self, theta: Coordinates) -> Penalty:
        if not self.size:
            return self.template
        return self.filled(jax.lax.optimization_barrier(self.values(theta)))  # see `together`

    def coordinates(self, penalty: Penalty) -> Coordinates:
        """The θ of a complete penalty of this family."""
        return self._join(self.pieces(penalty))

    def locally(self, theta: Coordinates) -> tuple[Coordinates, Callable[[Coordinates], Penalty]]:
        """The few coordinates that one row's penalty depends on, and the penalty given those."""
        return theta, self.penalty

    def row_changes(self, change: Coordinates) -> list[Array]:
        """The change in each of those, for a change in θ."""
        return list(change)

    def summed(self, rows: Sequence[Array], weight: Array) -> Coordinates:
        """A gradient in θ, from each row's in its own coordinates."""
        return jnp.stack(rows) @ weight

    def usual(self) -> Float[Array, "shapes p"]:
        """Every combination of the parameters' usual values, the most usual first."""
        options = [slot.domain.starts(self.dtype) for slot in self.slots]
        picks = np.array(
            list(itertools.product(*(range(len(o)) for o in options)))[:_MOST_USUAL], int
        )
        columns = [option[picks[:, j]] for j, option in enumerate(options)]
        return jnp.concatenate([np.zeros((len(picks), 0), self.dtype), *columns], axis=1)

    def starts(self) -> Float[Array, "shapes p"]:
        """A few shapes between which the family's local minima are found."""
        (part, *others), free = ops.components(self.template), self.slots
        if others or not part._starts or not self.size:
            return self.usual()[:_MOST_STARTS]
        distinct = dict.fromkeys(tuple(at.get(s.name, 1.0) for s in free) for at in part._starts)
        pairs = zip(free, np.array(list(distinct)).T, strict=True)
        return jnp.asarray(np.stack([s.domain.coordinate(v) for s, v in pairs], 1), self.dtype)

    def unit(self, theta: Coordinates) -> Coordinates:
        """The length of a large step in each coordinate."""
        if self.is_box:
            return jnp.ones_like(theta)
        return self._join([s.domain.unit(theta[s.where]) for s in self.slots])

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
            shrinks = jnp.isin(named, np.array(SHRINKING, named.dtype))
            limit = jnp.where(shrinks | ((named != Limit.NONE) & ~collapsed), named, limit)
            penalty = ops.map_components(lambda part: part._settled(evidence), penalty)
        return penalty, limit.astype("int32")

    def _charted(self, penalty: Penalty, power: int) -> Penalty:
        """A chart mixes the shape's parameters, so there is none if one of them has a link."""
        if any(self.slots[k].name != "scale" for k in self.linked):
            return penalty
        free = (frozenset(ops.missing(blank)) for blank in ops.components(self.template))
        return ops.map_components(lambda part: part._charted(next(free), power), penalty)

    def _read(self, penalty: Penalty) -> list[Array]:
        parts = ops.components(penalty)
        return [getattr(parts[slot.component], slot.name) for slot in self.slots]

    def _bounded(self) -> "Family":
        faces, bounds = [], [jnp.zeros(0, self.dtype)]
        size = sum(slot.domain.size for slot in self.slots)
        for k, (*_, where) in enumerate(self.slots):
            S, s = self.inequalities(k)
            pad = np.pad if isinstance(S, np.ndarray) else jnp.pad
            faces.append(pad(S, ((0, 0), (where.start, size - where.stop))))
            bounds.append(s)
        joined = jnp.concatenate([jnp.zeros((0, size), self.dtype), *faces])
        return dataclasses.replace(self, faces=joined, bounds=jnp.concatenate(bounds))

    def _join(self, pieces: list[Array]) -> Coordinates:
        return jnp.concatenate([x.ravel() for x in pieces]) if pieces else jnp.zeros(0, self.dtype)


def family_of(
    template: Penalty, dtype: DTypeLike, floor: ArrayLike | None = None, rounding: ArrayLike = 0.0
) -> Family:
    """`rounding` is the mean error in the residuals that can lie against a wall of the penalty."""
    floor = jnp.asarray(least_scale(dtype) if floor is None else floor, dtype)
    nearest = jnp.clip(jnp.sqrt(jnp.asarray(rounding, dtype)), edge(dtype), _FURTHEST_END)
    return Family(template, floor, nearest, jnp.zeros((0, 0)), jnp.zeros(0))._bounded()
