"""What a solver minimises: a list of terms, and the normalizer of the first one's family."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.precision import Scalar, least_scale
from ..core.status import RUNNING, Status
from ..linalg.design import Dense, Design, Explicit
from ..linalg.rows import BLOCK, over_rows, sum_in_blocks
from ..penalties import Penalty, ops
from ..penalties.coordinates import Family, family_of
from ..penalties.density import Integrator
from ..penalties.taylor import Expansion, Jet, RowJet
from ..runtime.control import Flag
from ..runtime.stages import stage
from .link_priors import with_priors
from .links import linked
from .screening import screen
from .standard_form import StandardForm
from .task import Restrictions, Task, Vector
from .terms import Term, restriction_terms

_USUAL_ROUNDING = 1 / 16  # of a residual, as a share of the standard form's bound on it
_ROW_BLOCK = BLOCK // 5  # a row also has its entries in the designs


class Problem(NamedTuple):
    terms: tuple[Term, ...]  # the data first
    family: Family
    restrictions: Restrictions  # the other terms, for methods that work on the coefficients
    origin: Vector
    basis: Explicit
    total_weight: Scalar
    rows: Scalar  # how many have weight
    extent: Float[Array, "2"]  # the shape of the design before any padding
    fitted_share: Scalar | None  # n/m under the marginal criterion, and None under the joint one
    # RUNNING, or why there is nothing to solve. Solvers start from it, and then take no step.
    status: Int[Array, ""]
    prior_share: Scalar | None = None  # 1/m, if the shape has priors

    @property
    def design(self) -> Design:
        return self.terms[0].design

    @property
    def y(self) -> Float[Array, " m"]:
        return self.terms[0].offset

    @property
    def weight(self) -> Float[Array, " m"]:
        return self.terms[0].weight

    @property
    def dtype(self) -> np.dtype:
        return self.y.dtype

    @property
    def orthonormal(self) -> bool:
        return isinstance(self.basis, Dense)

    def with_data(self, design: Design, y: Array, weight: Array) -> "Problem":
        return self._replace(terms=(Term(design, y, weight), *self.terms[1:]))

    def with_penalty(self, penalty: Penalty) -> "Problem":
        return self.without_penalty()._replace(family=family_of(penalty, self.dtype))

    def without_penalty(self) -> "Problem":
        """The same for every family, so that they share the stages that set their own."""
        return self._replace(family=None, fitted_share=None, prior_share=None)  # type: ignore[arg-type]

    def coef(self, beta: Vector) -> Vector:
        return self.origin + self.basis.mv(beta)

    def coordinates(self, coef: Vector) -> Vector:
        if isinstance(self.basis, Dense):
            return jax.scipy.linalg.solve_triangular(self.basis.columns.T, coef - self.origin)
        return (coef - self.origin) / self.basis.row_norms()

    def residual(self, beta: Vector) -> Float[Array, " m"]:
        return self.terms[0].residual(beta)

    def mean(self, values: Float[Array, "*batch m"]) -> Float[Array, "*batch"]:
        return values @ self.weight

    def loss(self, penalty: Penalty, r: Float[Array, " m"]) -> Scalar:
        return self.mean(ops.value(penalty, r))

    def loss_expansion(self, jet: Jet | RowJet, r: Float[Array, " m"]) -> Expansion:
        """That of `loss`, in θ."""
        piece = lambda cut, weight: jet.on(cut).expand(lambda p: ops.value(p, cut(r)) @ weight)
        return sum_in_blocks(piece, self.weight, _ROW_BLOCK if isinstance(jet, RowJet) else BLOCK)

    def shape_cost(self, jet: Jet | RowJet) -> Expansion:
        """With no parameter free, it is left out of the objective."""
        if not self.family.size:
            return jet.expand(lambda _: jnp.zeros((), self.dtype))
        cost = shape_cost(jet, self.fitted_share, self.prior_share)
        if isinstance(jet, RowJet):
            return cost.plus(Expansion(*jet.family.prior_cost(*jet.entries)))
        return cost

    def coef_cost(self, beta: Vector) -> Scalar | float:
        if self.restrictions.regularizer is None:
            return 0.0
        return self.restrictions.cost(self.coef(beta)) / self.total_weight

    def extremes(self, r: Float[Array, " m"]) -> tuple[Scalar, Scalar]:
        low, high = over_rows(maxima=[jnp.where(self.weight > 0, x, -np.inf) for x in (-r, r)])
        return -low, high


def shape_cost(
    jet: Jet | RowJet, fitted_share: Scalar | None, prior_share: Scalar | None = None
) -> Expansion:
    """log n_c, plus the marginal correction and the priors if they have a share."""
    if isinstance(jet, RowJet):
        return jet.mean_by_rule(lambda one: shape_cost(one, fitted_share, prior_share))
    integrator = Integrator.of(jet.penalty)

    def integrands(penalty: Penalty) -> list[Array]:
        if fitted_share is not None:
            return integrator.integrands(penalty, integrator.moving_rule(penalty))
        smooth = ops.is_smooth(penalty)
        rule = integrator.layout.rule() if smooth else integrator.moving_rule(penalty)
        return [integrator.masses(penalty, rule)]

    def cost(penalty: Penalty, sums: list[Scalar]) -> Scalar:
        value = integrator.log_normalizer(penalty, sums[0])
        if fitted_share is None:
            return value
        if prior_share is not None:
            value += prior_share * ops.prior_cost(penalty, jet.family.template)
        return value + fitted_share / 2 * integrator.log_information(penalty, *sums)

    return jet.expand_integrals(cost, integrands)


def collapses(task: Task, form: StandardForm) -> Flag:
    """Whether least squares is exact and a scale is free, so that the likelihood is unbounded."""
    return form.exact & ("scale" in ops.missing(task.penalty) and not task.restrictions)


@stage
def pose(task: Task, form: StandardForm, origin: Vector, y: Float[Array, " m"]) -> Problem:
    """The task about the coefficients `origin`, whose residuals in the form's unit are `y`."""
    dtype, rounding, columns = y.dtype, _USUAL_ROUNDING * form.rounding, form.extent[1]
    # Rounding is costly only in the rows that a fit puts against a wall of the penalty.
    walled = jnp.minimum(columns / form.rows, 1)
    floor = jnp.maximum(rounding, least_scale(dtype))
    family = family_of(ops.rescaled(task.penalty, 1 / form.unit), dtype, floor, rounding * walled)
    if task.varying is not None:
        family, finite, singular = linked(family, task.varying, form.weight, form.unit)
        family = with_priors(family, task, form.design, form.total_weight)
        form = form._replace(finite=form.finite & finite, singular=form.singular | singular)
    status = screen(task, form, family)
    return Problem(
        terms=(
            Term(form.design, y, form.weight),
            *restriction_terms(task.restrictions, form, origin),
        ),
        family=family,
        restrictions=task.restrictions,
        origin=origin,
        basis=form.basis,
        total_weight=form.total_weight,
        rows=form.rows,
        extent=form.extent,
        fitted_share=columns / form.total_weight if task.marginal else None,
        status=jnp.where(
            (status == RUNNING) & collapses(task, form), jnp.int32(Status.STALLED), status
        ),
        prior_share=1 / form.total_weight if task.marginal and task.robust else None,
    )
