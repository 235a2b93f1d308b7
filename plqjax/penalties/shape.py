"""The parameters that a penalty leaves out, as one vector of coordinates for a solver to move."""

import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from ..precision import edge, epsilon
from ..status import Limit
from . import density
from .base import Evidence, Penalty
from .domains import Domain, Interval

Coordinates = Float[Array, " p"]


class Shape(eqx.Module):
    """A family: a penalty whose missing parameters are read from a vector θ.

    θ holds logarithms, logits and the like (see `domains`), so a limit of the family is a straight
    line in θ along which the gradient dies out. Residuals are taken to be of order 1.
    """

    template: Penalty
    floor: Float[Array, ""]  # the least scale to estimate; its dtype is the family's
    blur: Any = 0.0  # the rounding error of a residual, once coefficients are in users' units
    # The share of rows that a fit can put against a wall, where alone that error is costly.
    walled: Any = 1.0

    @property
    def nearest(self) -> Float[Array, ""]:
        """How near an estimate may come to an end of its domain: see `precision.edge`."""
        dtype = self.floor.dtype
        return jnp.clip(jnp.sqrt(jnp.asarray(self.blur * self.walled, dtype)), edge(dtype), 0.01)

    def _slots(self) -> list[tuple[int, str, Domain, slice]]:
        slots, start = [], 0
        for index, part in enumerate(self.template._parts()):
            for name, domain in part._domains().items():
                if getattr(part, name) is None:
                    slots.append((index, name, domain, slice(start, start + domain.size)))
                    start += domain.size
        return slots

    def _join(self, pieces: list[Any]) -> Coordinates:
        return jnp.concatenate([jnp.zeros(0, self.floor.dtype), *pieces])

    @property
    def size(self) -> int:
        return sum(domain.size for _, _, domain, _ in self._slots())

    @property
    def is_box(self) -> bool:
        return all(isinstance(domain, Interval) for _, _, domain, _ in self._slots())

    @property
    def scales(self) -> np.ndarray:
        """1 for each coordinate that is the logarithm of a scale, and 0 for the rest."""
        flags = [name == "scale" for _, name, d, _ in self._slots() for _ in range(d.size)]
        return np.array(flags, self.floor.dtype)

    def penalty(self, theta: Coordinates) -> Penalty:
        values: list[dict[str, Array]] = [{} for _ in self.template._parts()]
        for index, name, domain, where in self._slots():
            values[index][name] = domain.value(theta[where])
        changes = iter(values)

        def fill(part: Penalty) -> Penalty:
            change = next(changes)
            return part._replace(**change)._charted(frozenset(change), -1)

        return self.template._map_parts(fill)

    def coordinates(self, penalty: Penalty) -> Coordinates:
        """The θ of a complete penalty of this family."""
        pairs = zip(penalty._parts(), self.template._parts(), strict=True)
        parts = [part._charted(frozenset(blank._missing()), 1) for part, blank in pairs]
        return self._join(
            [d.coordinate(getattr(parts[i], name)) for i, name, d, _ in self._slots()]
        )

    def starts(self) -> Float[Array, "starts p"]:
        """Every combination of the parameters' usual values, the most usual first."""
        options = [domain.starts(self.floor.dtype) for _, _, domain, _ in self._slots()]
        picks = np.array(list(itertools.product(*(range(len(o)) for o in options)))[:32], int)
        columns = [option[picks[:, j]] for j, option in enumerate(options)]
        return jnp.concatenate([jnp.zeros((len(picks), 0), self.floor.dtype), *columns], axis=1)

    def tour(self) -> Float[Array, "starts p"]:
        """A few shapes between which the family's local minima are found."""
        (part, *others) = self.template._parts()
        if others or not part._tour or not self.size:
            return self.starts()[:8]
        slots = [(name, domain) for _, name, domain, _ in self._slots()]
        stops = dict.fromkeys(
            tuple(stop.get(name, 1.0) for name, _ in slots) for stop in part._tour
        )
        values = jnp.asarray(np.array(list(stops)).T, self.floor.dtype)
        columns = [jax.vmap(d.coordinate)(v) for (_, d), v in zip(slots, values, strict=True)]
        return jnp.concatenate(columns, axis=1)

    def inequalities(self) -> tuple[Float[Array, "q p"], Float[Array, " q"]]:
        """(S, s) such that estimates keep to S @ θ ≤ s."""
        dtype = self.floor.dtype
        faces, bounds = [jnp.zeros((0, 0), dtype)], []
        for _, name, domain, _ in self._slots():
            S, s = domain.inequalities(self.nearest)
            if name == "scale":
                s = jnp.array([-jnp.log(self.floor), math.log(jnp.finfo(dtype).max) - 5], dtype)
            faces.append(jnp.asarray(S))
            bounds.append(s)
        return block_diag(*faces), self._join(bounds)

    def unit(self, theta: Coordinates) -> Coordinates:
        """The length of a large step in each coordinate."""
        return self._join([domain.unit(theta[where]) for *_, domain, where in self._slots()])

    def has_density(self) -> Array:
        return density.has_density(self.penalty(self.starts()[0]))

    def on_faces(self, theta: Coordinates) -> Bool[Array, " q"]:
        """Which of the `inequalities` θ is against."""
        S, s = self.inequalities()
        return s - S @ theta <= 0.1 * edge(theta.dtype) ** 0.5

    def collapsed(self, theta: Coordinates) -> Bool[Array, ""]:
        """Whether a scale is at its floor."""
        return jnp.any(self.on_faces(theta) & (self.inequalities()[0] @ self.scales < 0))

    def limit(self, theta: Coordinates, low: Array, high: Array, count: Array) -> Int[Array, ""]:
        """The limit that θ is at, for `count` residuals from `low` to `high`."""
        limit = jnp.int32(Limit.NONE)
        if not self.size:
            return limit
        limit = jnp.where(self.on_faces(theta).any(), Limit.BOUNDARY, limit)
        collapsed = self.collapsed(theta)
        limit = jnp.where(collapsed, Limit.EXACT_FIT, limit)
        if (single := self._single(theta, low, high, count)) is not None:
            named = single[0]._limit(single[1])
            # On the way to some limits the scale vanishes without the fit being exact.
            shrinking = np.array([Limit.LAPLACE, Limit.ONE_SIDED, Limit.UNIFORM], "int32")
            shrinks = jnp.isin(named, shrinking)
            limit = jnp.where(shrinks | ((named != Limit.NONE) & ~collapsed), named, limit)
        return limit.astype("int32")

    def settled(self, theta: Coordinates, low: Array, high: Array, count: Array) -> Coordinates:
        """θ, made independent of the solver's path where a limit leaves it undetermined."""
        single = self._single(theta, low, high, count)
        if single is None or (settled := single[0]._settled(single[1])) is single[0]:
            return theta
        return self.coordinates(settled)

    def moderated(self, theta: Coordinates) -> Coordinates:
        return self.coordinates(self.penalty(theta)._map_parts(lambda part: part._moderated()))

    def _single(
        self, theta: Coordinates, low: Array, high: Array, count: Array
    ) -> tuple[Penalty, Evidence] | None:
        """The one named family here, with the residuals as it sees them; a sum has none."""
        (term, *others) = self.penalty(theta)._terms()
        if others or not self.size:
            return None
        a, b = ((term.gain * end + term.shift) / term.penalty.scale for end in (low, high))
        free = frozenset(name for _, name, _, _ in self._slots())
        return term.penalty, Evidence(
            free, jnp.minimum(a, b), jnp.maximum(a, b), count, self.nearest
        )


def family(penalty: Penalty, dtype: Any) -> Shape:
    """The family of a penalty, with the lowest floor on its scale that the dtype can resolve."""
    template = jax.tree.map(lambda x: jnp.asarray(x, dtype) if eqx.is_array(x) else x, penalty)
    return Shape(template, jnp.asarray(epsilon(dtype) ** 0.7, dtype))
