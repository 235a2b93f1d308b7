"""The fitted family on the host, with what each row has of its own if parameters vary.

Rows are divided by their relative scales before they come here, so a scale that varies is the same
in all of them. Only its design remains.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ..core.buckets import padded, padded_length
from ..core.stages import stage
from ..model.guards import prior
from ..model.links import linked
from ..model.padding import by_row
from ..model.task import ShapeDesigns
from ..penalties import Penalty, check_loss, ops
from ..penalties.coordinates import Coordinates, Family, family_of
from ..penalties.varying import VaryingFamily
from .sample import Sample


class Varied(NamedTuple):
    """What differs between the rows. The model's family has been padded, and these have not."""

    given: ShapeDesigns
    designs: list[Float[np.ndarray, "m k"]]  # orthonormal, for each coordinate of η; or ones
    eta: Float[np.ndarray, "m p"]
    breakpoints: Float[np.ndarray, "points m"]
    penalty: Penalty
    prior: Float[np.ndarray, "P P"]  # the Hessian of that on the coefficients


class Model(NamedTuple):
    """If parameters vary, the penalty and its breakpoints are those of a typical row."""

    family: Family
    penalty: Penalty
    theta: Coordinates
    unit: Float[np.ndarray, " p"]  # a large step in each coordinate
    breakpoints: Float[np.ndarray, " points"]  # as residuals
    values: Float[np.ndarray, " p"]  # of the estimated parameters, but not of any that vary
    jacobian: Float[np.ndarray, "p p"]  # of those, and of the coefficients of any that vary, in θ
    marginal: bool
    at_limit: bool
    priors: bool = False
    varied: Varied | None = None

    @classmethod
    def of(
        cls,
        template: Penalty,
        penalty: Penalty,
        marginal: bool,
        at_limit: bool,
        sample: Sample | None = None,
        designs: ShapeDesigns | None = None,
    ) -> "Model":
        if sample is None or not designs:
            family, *located = jax.device_get(_located(template, penalty))
            return cls(family, penalty, *located, marginal, at_limit)  # type: ignore[call-arg]
        m = len(sample.residual)
        rows = padded_length(m)
        longer = {name: padded(Z, (rows, Z.shape[1])) for name, Z in designs.items()}
        weight = padded(sample.weights / sample.count, (rows,))
        each = by_row(penalty, lambda x: np.resize(x, rows))
        located, eta, points, hessian = jax.device_get(
            _located_by_row(template, each, longer, weight)
        )
        columns = [
            link.design.columns.T[:m] if link else np.ones((m, 1)) for link in located[0].links
        ]
        varied = Varied(designs, columns, eta[:m], points[:, :m], penalty, hessian)
        return cls(*located, marginal, at_limit, varied=varied)  # type: ignore[call-arg, misc]

    @property
    def least_squares(self) -> bool:
        return ops.is_quadratic(self.penalty)

    @property
    def level(self) -> float | None:
        """τ, if this is quantile regression at a given level."""
        template = self.family.template
        tau = check_loss.level(template) if check_loss.is_check_loss(template) else None
        return None if tau is None else float(tau)

    @property
    def skew_estimated(self) -> bool:
        """Whether τ is estimated, so that the line follows the noise's mode."""
        return "tau" in ops.missing(self.family.template)

    @property
    def row_family(self) -> Family:
        return self.family.row if isinstance(self.family, VaryingFamily) else self.family

    @property
    def by_row(self) -> Varied | None:
        """`varied`, if standardised rows still differ in their penalties."""
        return (
            self.varied if isinstance(self.family, VaryingFamily) and self.family.shapes else None
        )

    @property
    def eta(self) -> Float[np.ndarray, "*m p"]:
        """The coordinates of each row, or the ones that all rows have."""
        if self.varied is None:
            return np.asarray(self.theta)
        return self.varied.eta if self.by_row else self.varied.eta[0]

    def chained(self, values: Float[np.ndarray, "m p"]) -> Float[np.ndarray, "m P"]:
        """Each row's derivatives in θ, from those in its own coordinates."""
        if self.varied is None:
            return values
        return np.hstack(
            [Z * x[:, None] for Z, x in zip(self.varied.designs, values.T, strict=True)]
        )

    def summed(
        self, hessians: Float[np.ndarray, "m p p"], weights: Float[np.ndarray, " m"]
    ) -> Float[np.ndarray, "P P"]:
        """The Hessian in θ, from each row's in its own coordinates."""
        if self.varied is None:
            return np.tensordot(weights, hessians, 1)
        each = enumerate(self.varied.designs)
        total = np.vstack([(Z.T * weights) @ self.chained(hessians[:, j]) for j, Z in each])
        return total + self.varied.prior if self.priors else total


@stage
def _located(template: Penalty, penalty: Penalty) -> tuple[Family, *tuple[Array, ...]]:
    family = family_of(template, np.float64)
    theta, points = family.coordinates(penalty), jnp.array(ops.breakpoints(penalty))
    jacobian = jax.jacfwd(family.values)(theta)
    return family, theta, family.unit(theta), points, family.values(theta), jacobian


@stage
def _located_by_row(
    template: Penalty, penalty: Penalty, designs: ShapeDesigns, weight: Array
) -> tuple[tuple, Array, Array, Array]:
    """The first fields of a `Model`; and η, the breakpoints and the prior of `Varied`."""
    one = jnp.ones((), weight.dtype)
    family = linked(family_of(template, np.float64), designs, weight, one)[0]
    row, theta = family.row, family.coordinates(penalty)
    eta = jnp.column_stack([jnp.broadcast_to(x, weight.shape) for x in _flat(row, penalty)])
    typical = weight @ eta
    if (k := family.factor) is not None:
        # Its design need not span the constant, which the scale of standardised rows is.
        own, place = family.of_factor
        own = own._replace(offset=own.offset + typical[k] - weight @ own(theta[place]))
        links = (*family.links[:k], own, *family.links[k + 1 :])
        family = family.relinked(links, weight)
    shared = lambda t: row.values(_shared(family, typical, t))
    blocks, values, priors = [], [], []
    for j, link in enumerate(family.links):
        size = len(link.unit) if link else 1
        mixed = jnp.zeros((size, family.size)).at[:, family.places[j]]
        blocks.append(
            mixed.set(link.basis.columns.T) if link else jax.jacfwd(shared)(theta)[j][None]
        )
        values.append(jnp.full(size, row.values(typical)[j]))
        priors.append(prior(link, weight, one).hessian if link else jnp.zeros((1, 1)))
    usual = row.penalty(typical)
    points = [jnp.broadcast_to(x, weight.shape) for x in ops.breakpoints(penalty)]
    located = (
        family, usual, theta, family.unit(theta), jnp.array(ops.breakpoints(usual)),
        jnp.concatenate(values), jnp.vstack(blocks),
    )  # fmt: skip
    return located, eta, jnp.reshape(jnp.array(points), (-1, len(weight))), block_diag(*priors)


def _flat(row: Family, penalty: Penalty) -> list[Array]:
    """One entry for each coordinate of η."""
    pairs = zip(row.slots, row.pieces(penalty), strict=True)
    return [x for slot, piece in pairs for x in (piece if slot.domain.shape else [piece])]


def _shared(family: VaryingFamily, typical: Array, theta: Coordinates) -> Array:
    pairs = zip(family.links, family.places, typical, strict=True)
    return jnp.stack([x if link else theta[at.start] for link, at, x in pairs])
