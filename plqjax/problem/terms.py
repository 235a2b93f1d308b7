"""The terms of a problem: each is a weighted sum of one function of some residuals.

The data are one term, and so is each prior and each summand of the regularizer. So are bounds and
constraints: r ≤ 0 is the supremum of u·r over u ≥ 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..linalg.design import Dense, Design, Explicit
from ..penalties import Penalty, ops
from ..penalties.conjugate import ConjugateForm, box_form
from .standard_form import StandardForm
from .task import Restrictions, Vector


class Term(NamedTuple):
    """Σ weight · ρ(offset − design @ β)."""

    design: Design
    offset: Float[Array, " rows"]
    weight: Float[Array, " rows"]
    # The conjugate form of ρ, with any trailing axis over the rows. It is None for the data, whose
    # ρ is a member of the problem's family.
    form: ConjugateForm | None = None
    hard: bool = False  # whether ρ is infinite above 0
    penalty: Penalty | None = None  # ρ, if each term has a family of its own: see `priors`

    def residual(self, beta: Vector) -> Float[Array, " rows"]:
        return self.offset - self.design.mv(beta)


def restriction_terms(limits: Restrictions, form: StandardForm, origin: Vector) -> list[Term]:
    """None for a regularizer with no conjugate form: only proximal steps can take one."""
    if limits.regularizer is not None and not ops.is_plq(limits.regularizer):
        return []
    basis, (m, n), terms = form.basis, form.extent, []
    for strength, gain, shift, penalty in limits.summands():
        strength, gain = (jnp.broadcast_to(a, origin.shape) for a in (strength, gain))
        rows, offset = basis.scale_rows(-gain), gain * origin + shift
        terms.append(penalised(rows, offset, strength / form.total_weight, penalty, m * n))

    if limits.bounds is not None:
        lower, upper = limits.bounds
        terms.append(inequalities(basis, lower - origin, m * n))
        terms.append(inequalities(basis.scale_rows(-jnp.ones_like(origin)), origin - upper, m * n))
    if limits.constraints is not None:
        R, h = limits.constraints
        terms.append(
            inequalities(Dense(-jax.vmap(basis.rmv, out_axes=1)(R)), R @ origin - h, m * len(h))
        )
    return terms


def penalised(
    rows: Explicit, offset: Array, strength: Array, penalty: Penalty, pairs: Array | float
) -> Term:
    """Σ strength · penalty(offset − rows @ β), in conjugate form. For `pairs`, see `_unit_rows`."""
    term, length = _unit_rows(rows, offset, strength > 0, pairs)
    live, conjugate = term.weight > 0, ops.conjugate(penalty)
    factor = jnp.where(live, strength / jnp.where(live, term.weight, 1), 1)
    per_row = lambda a, b: conjugate.stretched(1 / a).times(b)
    return term._replace(form=jax.vmap(per_row, out_axes=-1)(length, factor))


def inequalities(rows: Explicit, offset: Array, pairs: Array | float) -> Term:
    """offset ≤ rows @ β, where an offset of −∞ is no constraint. For `pairs`, see `_unit_rows`."""
    term = _unit_rows(rows, offset, offset > -np.inf, pairs)[0]
    return term._replace(form=box_form(offset.dtype, (1, 0, 0, 0, None)), hard=True)


def _unit_rows(
    rows: Explicit, offset: Array, live: Array, pairs: Array | float
) -> tuple[Term, Array]:
    """A term whose rows have length 1, and their former lengths. Rows that are not `live` vanish.

    On the central path a row's share of the duality gap is its weight. That of a data row would
    centre this term poorly, and an equal share for the term would blur exact zeros. So the weight
    is the geometric mean of the two: `pairs` is the term's rows times the data's.
    """
    length = rows.row_norms()
    live &= length > 0
    length = jnp.where(live, length, 1)
    rows, offset = rows.scale_rows(jnp.where(live, 1 / length, 0)), offset / length
    return Term(rows, jnp.where(live, offset, -1), jnp.where(live, pairs**-0.5, 0)), length
