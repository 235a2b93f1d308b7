"""A family whose parameters depend on covariates.

Each row has its own coordinates η, as in `Family`. One that varies is linear in a design, on the
scale of its link; the others are shared. θ holds, parameter by parameter, the coefficients of the
first kind and the coordinates of the second.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..core.precision import Scalar
from ..core.status import Limit
from ..linalg.design import Dense
from ..linalg.interpolation import interpolated
from ..linalg.rows import Cut
from . import ops
from .base import Penalty
from .broadcasting import in_batches
from .coordinates import HEADROOM, Coordinates, Family, Slot, family_of
from .domains import Interval
from .limits import Evidence

# A scalar for each coordinate of η that is shared, and a vector over the rows for the others.
RowCoordinates = list[Array]

_UNBOUNDED = 1e6  # the faces of a coefficient, which is there only to keep the domain a box


class Link(NamedTuple):
    """η = design @ θ + offset, where the design is orthonormal under the rows' weights."""

    design: Dense
    offset: Float[Array, " m"]
    constant: Float[Array, " k"]  # the θ that comes nearest to adding 1 in every row
    unit: Float[Array, " k"]  # the steps that change no row by more than 1
    basis: Dense  # the user's coefficients are basis @ (θ + shift · constant)
    shift: Scalar  # the user's η less this one's

    def __call__(self, theta: Float[Array, " k"]) -> Float[Array, " m"]:
        return self.design.mv(theta) + self.offset

    def on(self, cut: Cut) -> "Link":
        return self._replace(design=Dense(cut(self.design.columns, 1)), offset=cut(self.offset))


class LinkPrior(NamedTuple):
    """A quadratic cost on one link's coefficients, which keeps it from collapsing."""

    gradient: Float[Array, " k"]  # at 0
    hessian: Float[Array, "k k"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class VaryingFamily(Family):
    """For `values`, `starts`, `collapsed` and `concluded`, which are about one shape, ask `row`."""

    row: Family  # of η
    links: tuple[Link | None, ...]  # one for each coordinate of η
    priors: tuple[LinkPrior | None, ...]  # what the criterion adds for each link
    weight: Float[Array, " m"]
    means: tuple[Float[Array, "p P"], Coordinates]  # the mean of η is the first @ θ plus the second

    @classmethod
    def of(cls, plain: Family, links: dict[int, Link], weight: Array) -> "VaryingFamily":
        """`links` is keyed by the places of the `slots` that vary."""
        row, each, faces, bounds = plain.with_links(tuple(sorted(links))), [], [], []
        for k, slot in enumerate(row.slots):
            S, s = row.inequalities(k)
            if k in links and slot.name == "scale" and not row.is_box:
                # Towards a face of a polyhedron the scale may vanish, and its floor ends that.
                S, s = S * links[k].constant[None], s - S[:, 0] * (weight @ links[k].offset)
            elif k in links:
                size = len(links[k].unit)
                S = np.kron(np.eye(size), [[-1], [1]]).astype(row.dtype)
                s = jnp.full(2 * size, _UNBOUNDED, row.dtype)
            each += [links.get(k)] * slot.domain.size
            faces.append(S)
            bounds.append(s)
        joined = jax.scipy.linalg.block_diag(*faces), jnp.concatenate(bounds)
        return cls(
            row.template, row.floor, row.nearest, *joined, row.linked,
            row=row, links=tuple(each), priors=(None,) * len(each), weight=weight,
            means=_means(each, weight),
        )  # fmt: skip

    @property
    def constant(self) -> Family:
        """The family with nothing varying."""
        return self.row.with_links(())

    @property
    def places(self) -> list[slice]:
        """In θ, of each coordinate of η."""
        sizes = (1 if link is None else len(link.unit) for link in self.links)
        return [slice(*x) for x in itertools.pairwise(itertools.accumulate(sizes, initial=0))]

    @property
    def varied(self) -> list[Slot]:
        return [self.row.slots[k] for k in self.linked]

    @property
    def factor(self) -> int | None:
        """The place in η of a varying scale that is the whole penalty's, not a part's."""
        found = [slot.where.start for slot in self.varied if slot.name == "scale"]
        return found[0] if found and ops.components(self.template)[0] is self.template else None

    @property
    def of_factor(self) -> tuple[Link, slice]:
        """Its link, and its place in θ."""
        assert self.factor is not None and (link := self.links[self.factor]) is not None
        return link, self.places[self.factor]

    @property
    def shapes(self) -> list[int]:
        """The places in η of whatever else varies."""
        return [slot.where.start for slot in self.varied if slot.where.start != self.factor]

    @property
    def scales(self) -> Coordinates:  # type: ignore[override]
        return self.everywhere(jnp.asarray(self.row.scales))

    def on(self, cut: Cut) -> "VaryingFamily":
        """For a block of the rows. Its means are still those of them all."""
        links = tuple(link and link.on(cut) for link in self.links)
        return dataclasses.replace(self, links=links, weight=cut(self.weight))

    def relinked(self, links: Sequence[Link | None], weight: Array) -> "VaryingFamily":
        return dataclasses.replace(
            self, links=tuple(links), weight=weight, means=_means(links, weight)
        )

    def like(self, template: Penalty) -> "VaryingFamily":
        """Another family, which leaves out its scale alone, under this one's link for that."""
        assert self.factor is not None
        other = VaryingFamily.of(
            family_of(template, self.dtype), {0: self.of_factor[0]}, self.weight
        )
        return dataclasses.replace(other, priors=(self.priors[self.factor],))

    # Between θ and η.

    def by_row(self, theta: Coordinates) -> RowCoordinates:
        pairs = zip(self.links, self.places, strict=True)
        return [theta[at.start] if link is None else link(theta[at]) for link, at in pairs]

    def row_changes(self, change: Coordinates) -> RowCoordinates:
        pairs = zip(self.links, self.places, strict=True)
        return [change[at.start] if x is None else x.design.mv(change[at]) for x, at in pairs]

    def summed(self, rows: Sequence[Array], weight: Array | float) -> Coordinates:
        pairs = zip(self.links, (x * weight for x in rows), strict=True)
        return self._join([jnp.sum(x) if link is None else link.design.rmv(x) for link, x in pairs])

    def everywhere(self, eta: Coordinates) -> Coordinates:
        """The θ that gives every row these coordinates, as nearly as the designs allow."""
        pairs = zip(self.links, eta, strict=True)
        return self._join([x if link is None else x * link.constant for link, x in pairs])

    def typical(self, theta: Coordinates) -> Coordinates:
        """The mean of η over the rows."""
        rates, offsets = self.means
        return jnp.sum(rates * theta[None], axis=1) + offsets

    def recentred(self, theta: Coordinates, eta: Coordinates) -> Coordinates:
        """θ, moved so that `eta` is typical."""
        return theta + self.everywhere(eta - self.typical(theta))

    def prior_cost(self, theta: Coordinates) -> tuple[Scalar, Coordinates, Float[Array, "p p"]]:
        """That of all the `priors`, and its two derivatives."""
        none = lambda k: LinkPrior(np.zeros(k, self.dtype), np.zeros((k, k), self.dtype))  # type: ignore[arg-type]
        pairs = zip(self.priors, self.places, strict=True)
        gradients, hessians = zip(*(x or none(at.stop - at.start) for x, at in pairs), strict=True)
        gradient, hessian = jnp.concatenate(gradients), jax.scipy.linalg.block_diag(*hessians)
        return (gradient + hessian @ theta / 2) @ theta, gradient + hessian @ theta, hessian

    def within(self, eta: RowCoordinates) -> RowCoordinates:
        eta = list(eta)
        for _, name, domain, where in self.varied:
            assert isinstance(domain, Interval)
            if name != "scale":
                eta[where.start] = domain.within(eta[where.start])
        return eta

    def at(self, eta: RowCoordinates) -> Penalty:
        eta = self.within(eta)
        return self.row.assembled([jnp.stack(eta[slot.where]) for slot in self.row.slots])

    def relative_scale(self, theta: Coordinates) -> Float[Array, " m"]:
        """Each row's scale over their geometric mean."""
        if self.factor is None:
            return jnp.ones_like(self.weight)
        eta = self.by_row(theta)[self.factor] - self.typical(theta)[self.factor]
        return jnp.where(self.weight > 0, jnp.exp(eta), 1)

    def tabulated(self, function: Callable[[Coordinates], PyTree], theta: Coordinates) -> PyTree:
        """A costly, smooth function of each row's η, in which a `factor` is taken at its mean.

        If nothing else varies, one call serves and the result has no axis of rows. If one parameter
        does, the function is interpolated between a few of its values. Past that, it is called for
        each row.
        """
        eta, typical = self.within(self.by_row(theta)), self.typical(theta)
        if not (shapes := self.shapes):
            return function(typical)
        at = lambda x: function(typical.at[np.array(shapes)].set(x))
        points = jnp.stack([jnp.where(self.weight > 0, eta[j], eta[j].mean()) for j in shapes], 1)
        if len(shapes) == 1:
            return interpolated(lambda x: in_batches(at, x[:, None]), points[:, 0])
        return in_batches(at, points)

    # What solvers ask of any family.

    def penalty(self, theta: Coordinates) -> Penalty:
        return self.at(self.by_row(theta))

    def locally(self, theta: Coordinates) -> tuple[Coordinates, Callable[[Coordinates], Penalty]]:
        eta = self.by_row(theta)
        shifted = lambda by: self.at([x + dx for x, dx in zip(eta, by, strict=True)])
        return jnp.zeros(len(eta), self.dtype), shifted

    def coordinates(self, penalty: Penalty) -> Coordinates:
        """By least squares, on the scale of the links."""
        pieces, found = self.row.pieces(penalty), []
        for slot, piece in zip(self.row.slots, pieces, strict=True):
            if (link := self.links[slot.where.start]) is not None:
                piece = link.design.rmv(jnp.where(self.weight > 0, piece, 0) * self.weight)
            found.append(piece)
        return self._join(found)

    def usual(self) -> Float[Array, "shapes p"]:
        return jax.vmap(self.everywhere)(self.row.usual())

    def unit(self, theta: Coordinates) -> Coordinates:
        own = self.row.unit(jnp.stack([theta[at.start] for at in self.places]))
        pairs = zip(self.links, own, strict=True)
        return self._join([x if link is None else link.unit for link, x in pairs])

    def has_density(self) -> jax.typing.ArrayLike:
        return self.row.has_density()

    def moderated(self, theta: Coordinates) -> Coordinates:
        return self.recentred(theta, self.row.moderated(self.typical(theta)))

    def settled(
        self, theta: Coordinates, r: Float[Array, " m"], rows: Scalar
    ) -> tuple[Coordinates, Int[Array, ""]]:
        """As `concluded`. A limit is named if every row's shape is at it."""
        live = self.weight > 0
        ends = lambda x: (jnp.min(jnp.where(live, x, np.inf)), jnp.max(jnp.where(live, x, -np.inf)))
        eta = self.typical(theta)
        typical, limit = self.row.concluded(eta, *ends(r / self.relative_scale(theta)), rows)
        if not self.shapes:
            change = self.row.coordinates(typical) - self.row.coordinates(self.row.penalty(eta))
            return theta + self.everywhere(change), limit
        (_, gain, shift, part), *others = ops.summands(self.penalty(theta))
        edge = jnp.any(live & self._outside(theta)) | self.on_faces(theta).any()
        unnamed = jnp.where(edge, np.int32(Limit.BOUNDARY), np.int32(Limit.NONE))
        if others:
            return theta, unnamed
        free = frozenset(ops.missing(self.template))
        evidence = Evidence(free, *ends((gain * r + shift) / part.scale), rows, self.nearest)
        least, most = ends(jnp.asarray(part._limit(evidence)).astype(self.dtype))
        named = jnp.where((least == most) & (least > 0), least.astype("int32"), unnamed)
        return theta, jnp.where(limit == Limit.EXACT_FIT, limit, named)

    def _outside(self, theta: Coordinates) -> Bool[Array, " m"]:
        eta = self.by_row(theta)
        inside = self.within(eta)
        return jnp.any(jnp.stack([eta[j] != inside[j] for j in self.shapes]), axis=0)


def _means(links: Sequence[Link | None], weight: Array) -> tuple[Array, Array]:
    one = jnp.ones(1, weight.dtype)
    rates = [link.design.rmv(weight) if link else one for link in links]
    offsets = [weight @ link.offset if link else 0 * one[0] for link in links]
    return jax.scipy.linalg.block_diag(*(x[None] for x in rates)), jnp.stack(offsets)


def as_varying(family: Family) -> VaryingFamily:
    """The family of a problem that is known to have parameters that vary."""
    assert isinstance(family, VaryingFamily)
    return family


def linked_value(name: str, domain: Interval, eta: Array) -> Array:
    """A parameter from its linear predictor in the user's units, kept inside its domain."""
    link, far = domain.linked(), math.log(jnp.finfo(eta.dtype).max) - HEADROOM
    return link.value((jnp.clip(eta, -far, far) if name == "scale" else link.within(eta))[None])
