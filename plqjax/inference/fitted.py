"""The fitted penalty, and small moves δ of its estimated parameters.

δ is in logarithms, logits and the like. A parameter that varies moves by its design times a part
of θ, and any other by one entry of θ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.tracing import is_eager, is_traced, namespace
from ..penalties import Huber, Penalty, ops
from ..penalties.coordinates import Slot, slots
from ..penalties.domains import Interval
from ..problem.padding import by_row
from ..problem.solution import Solution, as_posed
from ..problem.task import ShapeDesigns
from ..runtime.buckets import elementwise
from ..runtime.stages import stage
from .sample import Sample, Values

_ON_FACE = 1e-3  # in δ


class Loss(NamedTuple):
    """What stages take. Under a trace, a fall-back has its Huber `kappa`, and other fits 0."""

    template: Penalty  # leaves out what δ moves
    penalty: Penalty
    kappa: Values | None = None

    @property
    def size(self) -> int:
        return sum(slot.domain.size for slot in slots(self.template))

    def moved(self, delta: Array) -> Penalty:
        parts, each, values = ops.components(self.penalty), slots(self.template), []
        for component, name, domain, where in each:
            value = getattr(parts[component], name)
            if not isinstance(domain, Interval):
                values.append(value + domain.unit(value) * delta[where])
                continue
            domain = domain.linked() if value.ndim else domain
            values.append(domain.value((domain.coordinate(value) + delta[where.start])[None]))
        return ops.with_parameters(self.penalty, each, values)

    def really(self, function: Callable[[Penalty], Any], penalty: Penalty) -> Any:
        """`function` of `penalty`, or of the Huber loss that it stands in for."""
        if self.kappa is None:
            return function(penalty)
        fell, scale = self.kappa > 0, ops.components(penalty)[0].scale
        huber = function(ops.replaced(Huber(), kappa=jnp.where(fell, self.kappa, 1), scale=scale))
        return jax.tree.map(lambda *x: jnp.where(fell, *x), huber, function(penalty))

    def on_rows(self, function: Callable[..., Any], r: Values, *shared: Any) -> Any:
        """`function(self, r, *shared)`, by a program that other numbers of rows share."""
        if not is_eager((self, r, shared)):
            return function(self, r, *shared)
        arrays = ops.array_parameters(self.penalty)
        filled = lambda x: self._replace(penalty=ops.with_parameters(self.penalty, arrays, x))
        compute = lambda r, *values: function(filled(values), r, *shared)
        return elementwise(compute, r, *(np.asarray(p.value) for p in arrays))


class FittedLoss(NamedTuple):
    loss: Loss
    typical: Loss  # with the mean of each parameter that varies
    free: Values  # whether each coordinate of δ was estimated
    designs: list[Values | None]  # for each, an orthonormal one if it varies
    basis: Values  # from θ to δ, or to the coefficients of a parameter that varies

    @classmethod
    def of(
        cls,
        sol: Solution,
        template: Penalty,
        penalty: Penalty,
        sample: Sample,
        varying: ShapeDesigns | None,
    ) -> "FittedLoss":
        xp, record, dtype = sample.xp, sol._record, sample.residual.dtype
        unsure = is_traced(sol._posed) and sol.set_aside is not None
        kappa = xp.where(record.fell_back, record.kappa, 0).astype(dtype) if unsure else None
        free: list[Values] = []
        designs: list[Values | None] = []
        blocks = []
        for k, (name, p) in enumerate(ops.named_parameters(template).items()):
            if p.value is not None:
                continue
            estimated = (sol._estimated >> min(k, 31) & 1 > 0) & (
                ~record.fell_back | (p.name == "scale")
            )
            Z, block = (varying or {}).get(name), xp.eye(p.domain.size, dtype=dtype)
            if Z is not None:
                Z = xp.where(sample.weights[:, None] > 0, Z, 0)
                root = xp.sqrt(sample.weights / sample.count)[:, None]
                block = xp.linalg.pinv(xp.linalg.qr(Z * root, mode="r"), 0.0)
            free += [estimated] * p.domain.size
            designs += [None if Z is None else Z @ block] * p.domain.size
            blocks.append(block)
        size = sum(map(len, blocks))
        starts = np.cumsum([0, *map(len, blocks)])
        bands = [xp.pad(x, ((0, 0), (k, size - k - len(x)))) for x, k in zip(blocks, starts)]  # noqa: B905
        basis = xp.vstack([xp.zeros((0, size), dtype), *bands])
        typical = Loss(template, by_row(penalty, lambda x: xp.asarray(sample.mean(x))), kappa)
        return cls(Loss(template, penalty, kappa), typical, xp.array(free, bool), designs, basis)

    @property
    def owners(self) -> np.ndarray:
        """For each entry of θ, the coordinate of δ that it moves."""
        sizes = [1 if Z is None else Z.shape[1] for Z in self.designs]
        return np.repeat(np.arange(len(sizes)), np.array(sizes, int))

    @property
    def varies(self) -> np.ndarray:
        """For each entry of θ."""
        return np.array([Z is not None for Z in self.designs], bool)[self.owners]

    @property
    def estimates_scale(self) -> Values:
        each = slots(self.loss.template)
        scales = [slot.name == "scale" for slot in each for _ in range(slot.domain.size)]
        return (self.free & np.array(scales, bool)).any()

    def estimates(self, name: str) -> Values:
        """Whether the parameter that users know by this name was estimated."""
        p = ops.named_parameters(self.loss.template).get(name)
        found = [s.where.start for s in slots(self.loss.template) if p and s[:2] == p[:2]]
        return self.free[found[0]] if found else np.False_


def template_of(sol: Solution) -> Penalty:
    """The penalty without what was estimated; under a trace, without all that may have been."""
    penalty = ops.converted(sol.penalty)
    if ops.is_bounded(penalty) or ops.is_coercive(penalty) is False:
        return by_row(penalty, lambda _: None)
    if not is_traced(sol._estimated):
        return as_posed(sol)
    every = ops.parameters(penalty)
    return ops.with_parameters(penalty, every, [None] * len(every))


def chained(designs: list[Values | None], values: Values) -> Values:
    """Each row's derivatives in θ, from those in δ."""
    if all(Z is None for Z in designs):
        return values
    each = [values[:, j, None] * (1 if Z is None else Z) for j, Z in enumerate(designs)]
    return namespace(each).hstack(each)


class Place(NamedTuple):
    values: Values  # of the parameters that δ moves
    rates: Values  # their derivatives in it
    faces: Values  # FᵀF, for the faces F of their domains that they lie on
    knots: Values  # the residuals at which the loss has kinks; or else its minimiser


@stage
def place_of(loss: Loss) -> Place:
    dtype, each = loss.penalty.scale.dtype, slots(loss.template)
    read = lambda penalty, slot: getattr(ops.components(penalty)[slot.component], slot.name)
    joined = lambda p: jnp.concatenate([jnp.zeros(0, dtype), *(read(p, s).ravel() for s in each)])
    delta = jnp.zeros(loss.size, dtype)
    rates = jax.jvp(lambda x: joined(loss.moved(x)), (delta,), (delta + 1,))[1]
    blocks = [_faces(slot, read(loss.penalty, slot)) for slot in each]
    faces = jax.scipy.linalg.block_diag(jnp.zeros((0, 0), dtype), *blocks)
    knots = jnp.array(ops.breakpoints(loss.penalty), dtype)
    if ops.is_smooth(loss.penalty) or not len(knots):
        points = ops.knots(loss.penalty)
        knots = points[jnp.argmin(loss.penalty.rho(points))][None] * loss.penalty.scale
    return Place(joined(loss.penalty), rates, faces, knots)


def _faces(slot: Slot, value: Array) -> Array:
    """An open end has none: towards it the likelihood levels off."""
    domain = slot.domain
    if isinstance(domain, Interval):
        least = domain.lower if domain.closed else domain.smallest
        on = least is not None and value - least < _ON_FACE
        return jnp.full((1, 1), on, value.dtype)
    S = domain.S * domain.unit(value)[:, None] * (domain.s - value @ domain.S < _ON_FACE)
    return S @ S.T / jnp.maximum(jnp.sum(S**2), jnp.finfo(value.dtype).tiny)
