"""The designs of parameters that vary: from the user's to a family's, and back."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.precision import Scalar
from ..linalg.design import Dense, Design
from ..linalg.whitening import whiten
from ..penalties import Penalty, ops
from ..penalties.coordinates import Coordinates, Family
from ..penalties.varying import Link, VaryingFamily, linked_value
from ..runtime.control import Flag
from ..runtime.stages import stage
from .link_priors import with_priors
from .task import ShapeDesigns, Task

_BEYOND = 2  # times the largest entry of a design, where a row of weight 0 is cut off

ShapeCoefficients = dict[str, Float[Array, " k"]]


def linked(
    plain: Family, designs: ShapeDesigns, weight: Float[Array, " m"], residual_unit: Scalar
) -> tuple[VaryingFamily, Flag, Flag]:
    """The family with these designs; whether they are finite; and whether one is singular."""
    free, links, norms, dependent = _left_out(plain), {}, [], []
    for name, Z in designs.items():
        whitened = whiten(Z * (weight != 0).astype(Z.dtype)[:, None], weight, None)
        design, basis, place = whitened.design, whitened.basis, free.index(name)
        assert isinstance(design, Dense) and isinstance(basis, Dense)
        constant, unit = design.rmv(weight), 1 / jnp.max(abs(design.columns), axis=1)
        # A scale is in the residuals' unit. Only a design that spans the constant can absorb that.
        shift = jnp.log(residual_unit) * float(plain.slots[place].name == "scale")
        offset = jnp.where(weight > 0, shift * (design.mv(constant) - 1), 0)
        links[place] = Link(design, offset, constant, unit, basis, shift)
        norms.append(whitened.norms)
        dependent.append(whitened.dependent)
    family = VaryingFamily.of(plain, links, weight)
    sizes = jnp.concatenate(norms)
    return family, jnp.isfinite(sizes).all(), jnp.stack(dependent).any() | (sizes == 0).any()


def _left_out(family: Family) -> list[str]:
    return [name for name, p in ops.named_parameters(family.template).items() if p.value is None]


def named_links(family: VaryingFamily) -> dict[str, tuple[int, Link]]:
    """Each link by its parameter's name, with its place in η."""
    places = {_left_out(family)[k]: family.slots[k].where.start for k in family.linked}
    return {name: (j, link) for name, j in places.items() if (link := family.links[j])}


def coefficients(family: VaryingFamily, theta: Coordinates) -> ShapeCoefficients:
    """Those of the user's designs."""
    return {
        name: link.basis.mv(theta[family.places[j]] + link.shift * link.constant)
        for name, (j, link) in named_links(family).items()
    }


def fitted_coordinates(
    family: VaryingFamily, penalty: Penalty, coef: ShapeCoefficients
) -> Coordinates:
    """The θ of a fit, whose penalty is in the family's unit."""
    theta = family.coordinates(penalty)
    for name, (j, link) in named_links(family).items():
        own = jax.scipy.linalg.solve_triangular(link.basis.columns.T, coef[name])
        theta = theta.at[family.places[j]].set(own - link.shift * link.constant)
    return theta


def differentiable_family(
    family: VaryingFamily, task: Task, design: Design | None
) -> VaryingFamily:
    """The same family, as a function of the task's weights and designs, for differentiating.

    The rows of weight 0 are back in it, as far as the others reach.
    """
    assert task.varying is not None
    links, weights = list(family.links), task.row_weights()
    for name, (j, link) in named_links(family).items():
        columns, reach = link.basis.columns @ task.varying[name].T, _BEYOND / link.unit[:, None]
        moved = Dense(jnp.clip(columns, -reach, reach))
        links[j] = link._replace(design=moved, offset=link.shift * (moved.mv(link.constant) - 1))
    family = family.relinked(links, weights / jnp.sum(weights))
    return with_priors(family, task, design, jnp.sum(weights))


@stage
def at_rows(penalty: Penalty, coef: ShapeCoefficients, designs: ShapeDesigns) -> Penalty:
    """`penalty`, with one value for each row of the designs in every parameter that they name."""
    which = [ops.named_parameters(penalty)[name] for name in designs]
    values = [
        linked_value(p.name, p.domain, Z @ coef[name])  # type: ignore[arg-type]
        for p, (name, Z) in zip(which, designs.items(), strict=True)
    ]
    return ops.with_parameters(penalty, which, values)


def of_scale(varying: dict[str, Array] | None) -> dict[str, Array] | None:
    """What is left of `varying` for a penalty that estimates nothing but its scale."""
    return {"scale": varying["scale"]} if varying and "scale" in varying else None
