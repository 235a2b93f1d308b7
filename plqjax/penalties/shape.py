"""The parameters that a penalty leaves out, as one vector of coordinates for a solver to move."""

import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from ..precision import edge, epsilon
from ..status import Limit
from .base import Evidence, Penalty
from .domains import Domain

Coordinates = Float[Array, "p"]


class Shape(eqx.Module):
    """A family: a penalty whose missing parameters are read from a vector θ.

    θ holds logarithms, logits and the like (see `domains`), so a limit of the family is a straight
    line in θ along which the gradient dies out. Residuals are taken to be of order 1.
    """

    template: Penalty
    floor: Float[Array, ""]  # the least scale to estimate; its dtype is the family's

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
    def scales(self) -> np.ndarray:
        """1 for each coordinate that is the logarithm of a scale, and 0 for the rest."""
        flags = [name == "scale" for _, name, d, _ in self._slots() for _ in range(d.size)]
        return np.array(flags, self.floor.dtype)

    def penalty(self, theta: Coordinates) -> Penalty:
        values: list[dict[str, Array]] = [{} for _ in self.template._parts()]
        for index, name, domain, where in self._slots():
            values[index][name] = domain.value(theta[where])
        changes = iter(values)
        return self.template._map_parts(lambda part: part._replace(**next(changes)))

    def coordinates(self, penalty: Penalty) -> Coordinates:
        """The θ of a complete penalty of this family."""
        parts = penalty._parts()
        return self._join(
            [d.coordinate(getattr(parts[i], name)) for i, name, d, _ in self._slots()]
        )

    def starts(self) -> Float[Array, "starts p"]:
        """Every combination of the parameters' usual values, the most usual first."""
        options = [domain.starts(self.floor.dtype) for _, _, domain, _ in self._slots()]
        picks = np.array(list(itertools.product(*(range(len(o)) for o in options)))[:32], int)
        columns = [option[picks[:, j]] for j, option in enumerate(options)]
        return jnp.concatenate([jnp.zeros((len(picks), 0), self.floor.dtype), *columns], axis=1)

    def inequalities(self) -> tuple[Float[Array, "q p"], Float[Array, "q"]]:
        """(S, s) such that estimates keep to S @ θ ≤ s."""
        dtype = self.floor.dtype
        faces, bounds = [jnp.zeros((0, 0), dtype)], []
        for _, name, domain, _ in self._slots():
            S, s = domain.inequalities(dtype)
            if name == "scale":
                s = jnp.array([-jnp.log(self.floor), math.log(jnp.finfo(dtype).max) / 2.2], dtype)
            faces.append(jnp.asarray(S))
            bounds.append(s)
        return block_diag(*faces), self._join(bounds)

    def unit(self, theta: Coordinates) -> Coordinates:
        """The length of a large step in each coordinate."""
        return self._join([domain.unit(theta[where]) for *_, domain, where in self._slots()])

    def limit(self, theta: Coordinates, low: Array, high: Array, count: Array) -> Int[Array, ""]:
        """The limit that θ is at, for `count` residuals from `low` to `high`."""
        limit = jnp.int32(Limit.NONE)
        if not self.size:
            return limit
        S, s = self.inequalities()
        on_face = s - S @ theta <= jnp.sqrt(edge(theta.dtype)) * 0.1
        limit = jnp.where(on_face.any(), Limit.BOUNDARY, limit)
        penalty = self.penalty(theta)
        if len(parts := penalty._parts()) == 1:
            free = frozenset(name for _, name, _, _ in self._slots())
            (term,) = penalty._terms()
            ends = jnp.sort(term.gain * jnp.stack([low, high]) + term.shift) / parts[0].scale
            named = parts[0]._limit(Evidence(free, ends[0], ends[1], count))
            limit = jnp.where(named != Limit.NONE, named, limit)
        collapsed = jnp.any(on_face & (S @ self.scales < 0))
        return jnp.where(collapsed, Limit.EXACT_FIT, limit).astype("int32")


def family(penalty: Penalty, dtype: Any) -> Shape:
    """The family of a penalty, with the lowest floor on its scale that the dtype can resolve."""
    template = jax.tree.map(lambda x: jnp.asarray(x, dtype) if eqx.is_array(x) else x, penalty)
    return Shape(template, jnp.asarray(epsilon(dtype) ** 0.7, dtype))
