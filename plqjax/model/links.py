"""The designs of parameters that vary: from the user's to a family's, and back."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core import entry
from ..core.arrays import as_numeric, require_finite
from ..core.control import Flag
from ..core.devices import on_any_mesh
from ..core.precision import Scalar, cast, convert
from ..core.stages import stage
from ..core.tables import is_a
from ..core.tracing import is_traced
from ..linalg.cholesky import factor, with_relative_shift
from ..linalg.design import Dense, Design
from ..linalg.whitening import whiten
from ..penalties import Penalty, ops
from ..penalties.coordinates import Coordinates, Family
from ..penalties.domains import Interval
from ..penalties.varying import Guard, Link, VaryingFamily, linked_value
from .task import ShapeDesigns, Task

# The prior's standard deviation, on the scale of the link, for each column's worth of variation.
_PRIOR_DEVIATION = 1.5
_BEYOND = 2  # times the largest entry of a design, where a row of weight 0 is cut off

ShapeCoefficients = dict[str, Float[Array, " k"]]


def as_designs(varying: Any) -> ShapeDesigns:
    """Dense matrices. One covariate may come as a vector."""
    if not isinstance(varying, Mapping):
        raise ValueError(
            '`varying` must map parameters to their designs, such as {"scale": Z}, not be of type '
            f"{type(varying).__name__}."
        )
    designs = {}
    for name, given in varying.items():
        if isinstance(given, str) or is_a(given, "lineax", "AbstractLinearOperator"):
            raise ValueError(f"{label(name)} must be a matrix. For a formula, use plq.regress.")
        Z = as_numeric(given, label(name))
        if Z.ndim not in (1, 2) or 0 in Z.shape[1:]:
            raise ValueError(
                f"{label(name)} must have one row per observation, and at least one column, but "
                f"has shape {Z.shape}."
            )
        designs[name] = Z[:, None] if Z.ndim == 1 else Z
    return designs


def label(name: str) -> str:
    return f"`varying[{name!r}]`"


def require_variable(penalty: Penalty, name: str) -> None:
    known = ops.named_parameters(penalty)
    if name not in known:
        raise ValueError(
            f"`varying` names {name!r}, which is not a parameter of {penalty!r}. It has "
            f"{list(known)}."
        )
    if known[name].value is not None:
        raise ValueError(
            f"{name!r} is given in {penalty!r}, so it cannot vary. Leave it out of one of the two."
        )
    if not isinstance(known[name].domain, Interval):
        raise ValueError(
            f"{name!r} lies in a polyhedron, which has no log or logit scale. To let it vary, "
            "write the family as a subclass of plq.Penalty with scalar parameters."
        )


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


def guarded(
    family: VaryingFamily, task: Task, design: Design | None, total: Scalar
) -> VaryingFamily:
    """The family with what the marginal criterion and any priors add, where parameters vary.

    Each row's log scale counts for one less its leverage, as in restricted maximum likelihood. The
    criterion already allows for the mean leverage, so only the departures from that are added.
    """
    if not task.marginal:
        return family
    weight, guards = family.weight, list(family.guards)
    for j, link in enumerate(family.links):
        if link is None:
            continue
        guard = prior(link, weight, total)
        guard = guard if task.robust else jax.tree.map(jnp.zeros_like, guard)
        if j == family.factor and isinstance(design, Dense) and not task.restrictions:
            leverage = _leverages(design, weight)
            excess = (leverage - jnp.sum(leverage) * weight) / total
            guard = guard._replace(gradient=guard.gradient - link.design.rmv(excess))
        guards[j] = guard
    return dataclasses.replace(family, guards=tuple(guards))


def prior(link: Link, weight: Float[Array, " m"], total: Scalar) -> Guard:
    """A normal prior on each row's departure from the mean, counted by the row's leverage.

    So a coefficient that rests on one row is held as firmly as one that rests on many. A collapse
    gains likelihood in proportion to its depth, and costs in proportion to the square.
    """
    precision = _leverages(link.design, weight) / (total * _PRIOR_DEVIATION**2)
    centred = Dense(link.design.columns - link.design.rmv(weight)[:, None])
    offset = link.offset - weight @ link.offset
    return Guard(centred.rmv(precision * offset), centred.gram(precision, signed=True))


def _leverages(design: Dense, weight: Float[Array, " m"]) -> Float[Array, " m"]:
    """Those of whole rows in least squares. They can be differentiated at a weight of 0."""
    lower = factor(with_relative_shift(design.gram(weight, signed=True), 0.0))
    inverse = jax.scipy.linalg.solve_triangular(
        lower, np.eye(len(lower), dtype=lower.dtype), lower=True
    )
    return weight * jnp.sum((inverse @ design.columns) ** 2, axis=0)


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


def located(family: VaryingFamily, penalty: Penalty, coef: ShapeCoefficients) -> Coordinates:
    """The θ of a fit, whose penalty is in the family's unit."""
    theta = family.coordinates(penalty)
    for name, (j, link) in named_links(family).items():
        own = jax.scipy.linalg.solve_triangular(link.basis.columns.T, coef[name])
        theta = theta.at[family.places[j]].set(own - link.shift * link.constant)
    return theta


def following(family: VaryingFamily, task: Task, design: Design | None) -> VaryingFamily:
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
    return guarded(family, task, design, jnp.sum(weights))


@stage
def at_rows(penalty: Penalty, coef: ShapeCoefficients, designs: ShapeDesigns) -> Penalty:
    """`penalty`, with one value for each row of the designs in every parameter that they name."""
    which = [ops.named_parameters(penalty)[name] for name in designs]
    values = [
        linked_value(p.name, p.domain, Z @ coef[name])  # type: ignore[arg-type]
        for p, (name, Z) in zip(which, designs.items(), strict=True)
    ]
    return ops.with_parameters(penalty, which, values)


def penalty_at(penalty: Penalty, coef: ShapeCoefficients, varying: Any) -> Penalty:
    """`at_rows`, for designs that come from a user."""
    designs = as_designs(varying)
    if set(designs) != set(coef):
        raise ValueError(
            f"The parameters that vary in this fit are {list(coef)}, but {list(designs)} have "
            "designs here. Give one for each, and no other."
        )
    for name, Z in designs.items():
        if Z.shape[1] != len(coef[name]):
            raise ValueError(
                f"{label(name)} must have the fit's {len(coef[name])} columns, but has shape "
                f"{Z.shape}."
            )
        if not is_traced(Z):
            require_finite(Z, label(name))
    if len({len(Z) for Z in designs.values()}) > 1:
        raise ValueError("The designs in `varying` differ in their numbers of rows.")
    if not designs:
        return penalty
    # The fitted rows' values are dropped, so that they do not decide the program's shapes.
    named = ops.named_parameters(penalty)
    blank = ops.with_parameters(penalty, [named[name] for name in coef], [None] * len(coef))

    def compute(dtype: np.dtype) -> Penalty:
        rows = jax.tree.map(lambda Z: convert(Z, dtype), designs)
        return on_any_mesh(at_rows, *cast((blank, coef), dtype), rows)

    return entry.run(compute, (penalty, coef, designs), list(coef.values()), lambda *_: None)


def of_scale(varying: dict[str, Array] | None) -> dict[str, Array] | None:
    """What is left of `varying` for a penalty that estimates nothing but its scale."""
    return {"scale": varying["scale"]} if varying and "scale" in varying else None
