"""A solved problem as a smooth one with equality constraints, which it is nearby.

A residual on a kink stays there, and so does a coefficient on a bound or on a kink of the
regularizer, an active constraint, and a shape on a face of its domain. The unknown is z = (β, t),
a move from the solution in which the coefficients are whitened and curvatures are of order 1.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from ...core.precision import default_tolerance, edge, epsilon, root_epsilon
from ...core.status import Limit
from ...linalg.cholesky import factor, gram_rounding, with_diagonal
from ...linalg.design import Dense, Design
from ...penalties import Penalty, density, ops, prox
from ...penalties.coordinates import Coordinates, Family
from ...penalties.varying import VaryingFamily
from ...problem.links import differentiable_family, fitted_coordinates
from ...problem.problem import Problem, pose
from ...problem.solution import Solution
from ...problem.standard_form import StandardForm, prepare
from ...problem.task import Task

_FURTHEST = 1e12  # a row of weight 0 has a derivative in its weight, short of overflowing
_ON_STOP = 4  # roundings
_ACTIVE_POWER = 0.6  # an interior point leaves an active constraint about √tol from its bound
_FEW_ROWS = 1e-4  # if the rows that can tell a curvature weigh less than this, it is taken as 1


def change_in(value: Array) -> Array:
    """0, with the derivatives of `value`."""
    return value - stop_gradient(value)


class Held(NamedTuple):
    """Which entries of a vector sit on one of a list of places."""

    on: Bool[Array, " entries"]
    place: Int[Array, " entries"]

    def follow(self, places: list[Array], values: Array) -> Array:
        for index, place in enumerate(places):
            values = jnp.where(self.on & (self.place == index), place, values)
        return values


class ActiveSet(NamedTuple):
    """All that stays fixed while the task varies. Residuals are in units of `unit`."""

    coef: Float[Array, " n"]
    theta: Coordinates
    residual: Float[Array, " m"]
    slope: Float[Array, " m"]
    unit: Float[Array, ""]
    family: Family
    total: Float[Array, ""]  # of the weights
    design: Design  # orthonormal
    rotation: Float[Array, "n n"]  # from β to the design's coordinates
    basis: Float[Array, "n n"]  # from β to the coefficients
    reach: Float[Array, ""]  # how far a unit of β moves a residual
    rows: Held
    coefficients: Held
    gap_weights: Float[Array, " gaps"]  # 0 for a gap that need not stay closed

    def point(self, task: Task, z: Array) -> tuple[Array, Penalty]:
        """The coefficients and the penalty at z."""
        family, theta = self.shape(task, z)
        return self.coef + self.basis @ z[: len(self.coef)], family.penalty(theta)

    def shape(self, task: Task, z: Array) -> tuple[Family, Coordinates]:
        template = ops.rescaled(task.penalty, 1 / self.unit)
        family = dataclasses.replace(self.family, template=template)
        if isinstance(family, VaryingFamily):
            design = None if isinstance(task.A, Design) else Dense((task.A @ self.basis).T)
            row = dataclasses.replace(family.row, template=template)
            family = differentiable_family(dataclasses.replace(family, row=row), task, design)
        return family, self.theta + self.family.unit(self.theta) * z[len(self.coef) :]

    def pinned(self, task: Task, coef: Array) -> Float[Array, " n"]:
        """`coef`, with the held entries replaced by what they are held to."""
        return self.coefficients.follow(task.restrictions.stops(), coef)

    def moved(self, task: Task, z: Array) -> Float[Array, " m"]:
        """The change in the residuals, as z and the data vary."""
        return change_in(task.y - task.predict(self.point(task, z)[0])) / self.unit

    def moved_by(self, task: Task, z: Array) -> Float[Array, " m"]:
        """The same for a fixed task, without the rounding error of ill-conditioned columns."""
        linear = -self.design.mv(self.rotation @ z[: len(self.coef)])
        if task.remainder is None:
            return linear
        return linear - change_in(task.remainder(self.point(task, z)[0])) / self.unit

    def terms(self, task: Task, z: Array, moved: Array) -> tuple[Array, Float[Array, " gaps"]]:
        """The criterion per unit of weight, and the gaps that the constraints keep at 0."""
        (coef, penalty), limits = self.point(task, z), task.restrictions
        r, weights = self.residual + moved, task.row_weights()
        at, pinned = self.rows.follow(_kinks(penalty), r), self.pinned(task, coef)
        gaps = [change_in(r - at), change_in(coef - pinned)]
        if limits.constraints is not None:
            R, h = limits.constraints
            gaps.append(change_in(R @ coef - jnp.where(h < np.inf, h, 0)))
        gaps.append(_normals(self.family, self.theta) @ z[len(coef) :])

        normalizer = density.log_normalizer(penalty) + jnp.log(self.unit)
        value = jnp.sum(weights * (ops.value(penalty, at) + self.slope * gaps[0])) + limits.cost(
            pinned
        )
        value += jnp.sum(weights * jnp.where(normalizer == np.inf, 0, normalizer))
        value += self.correction(task, z)
        return value / self.total, self.gap_weights * jnp.concatenate(gaps)

    def correction(self, task: Task, z: Array) -> Array | float:
        """What the marginal criterion and any priors add to the objective."""
        if not (task.marginal and len(self.theta)):
            return 0.0
        family, theta = self.shape(task, z)
        penalty = family.penalty(theta)
        prior = ops.prior_cost(penalty, task.penalty) if task.robust else 0.0
        each = len(self.coef) / 2 * density.log_information(penalty) + prior
        if not isinstance(family, VaryingFamily):
            return each
        return family.weight @ each + jnp.sum(task.row_weights()) * family.prior_cost(theta)[0]


def active_set(task: Task, solution: Solution, slope: Float[Array, " m"]) -> ActiveSet:
    form = prepare(task, orthonormal=True)
    problem = pose(task, form, form.origin, form.y)
    coef, limits, dtype = solution.coef, task.restrictions, task.y.dtype
    penalty = ops.rescaled(solution.penalty, 1 / form.unit)
    theta, live = problem.family.coordinates(penalty), problem.weight > 0
    if isinstance(problem.family, VaryingFamily):
        assert solution.varying is not None
        theta = fitted_coordinates(problem.family, penalty, solution.varying)
    r = (task.y - task.predict(coef)) / form.unit
    r = jnp.where(live, r, jnp.clip(r, -_FURTHEST, _FURTHEST))
    slope = jnp.where(live, slope * form.unit, 0)
    step = _residual_per_slope(r, slope, problem.weight)
    r, rows = _rows_on_kinks(penalty, r, slope, step, live)

    column = jnp.where(form.norms > 0, form.norms, 1) / form.unit
    coefficients, distance = _nearest(limits.stops(), coef)
    near = distance * column <= default_tolerance(dtype) * jnp.minimum(jnp.sqrt(step), 1)
    coefficients = coefficients._replace(
        on=near | (distance <= _ON_STOP * epsilon(dtype) * abs(coef))
    )
    rotation = jnp.sqrt(step) * _rotation(problem, form, coef, coefficients.on, step)
    basis = jax.vmap(problem.basis.mv, 1, 1)(rotation)

    length = lambda matrix: jnp.maximum(jnp.linalg.norm(matrix, axis=1), jnp.finfo(dtype).tiny)
    share = jnp.sqrt(problem.weight * problem.rows / (len(coef) * step))
    gap_weights = [jnp.where(rows.on, share, 0), jnp.where(coefficients.on, 1 / length(basis), 0)]
    if limits.constraints is not None:
        R, h = limits.constraints
        slack = (h - R @ coef) / length(jax.vmap(problem.basis.rmv)(R))
        active = (slack <= default_tolerance(dtype) ** _ACTIVE_POWER) & R.any(axis=1)
        gap_weights.append(jnp.where(active, 1 / length(R @ basis), 0))
    # The likelihood of an exact fit is unbounded, so none of its shape is determined.
    on_face = problem.family.on_faces(theta) | (solution.limit == Limit.EXACT_FIT)
    gap_weights.append(on_face.astype(dtype))
    return ActiveSet(
        coef, theta, r, slope, form.unit, problem.family, problem.total_weight, problem.design,
        rotation, basis, jnp.sqrt(step), rows, coefficients, jnp.concatenate(gap_weights),
    )  # fmt: skip


def _residual_per_slope(r: Array, slope: Array, weight: Array) -> Float[Array, ""]:
    """A typical |r / ρ′(r)|, over the rows where neither vanishes: the inverse of a curvature."""
    size = jnp.sum(weight * abs(slope))
    size = jnp.where(size > 0, size, 1)
    say = weight * jnp.minimum(abs(r), 1) * jnp.minimum(abs(slope) / size, 1)
    ratio = jnp.where(say > 0, jnp.log(abs(r)) - jnp.log(abs(slope) / size), 0)
    return jnp.exp(jnp.sum(say * ratio) / (jnp.sum(say) + _FEW_ROWS)) / size


def _rows_on_kinks(
    penalty: Penalty, r: Array, slope: Array, step: Array, live: Array
) -> tuple[Array, Held]:
    """The residuals made consistent with their slopes, and which of them are on a kink.

    At a solution r = prox(r + step·slope), and that map is flat at a kink. It is all but flat in a
    quadratic piece too thin to resolve, such as Huber's at the Laplace limit.
    """
    if ops.is_smooth(penalty) and not ops.is_plq(penalty):
        return r, _nearest([], r)[0]
    settled, give = jax.jvp(
        lambda v: prox.prox(penalty, v, step), (r + step * slope,), (jnp.ones_like(r),)
    )
    rows = _nearest(_kinks(penalty), settled)[0]
    return jnp.where(live, settled, r), rows._replace(on=live & (give < edge(r.dtype)))


def _kinks(penalty: Penalty) -> list[Array]:
    return ops.breakpoints(penalty) or [jnp.zeros_like(penalty.scale)]


def _nearest(places: list[Array], values: Array) -> tuple[Held, Array]:
    """The nearest place to each value, with none of them held yet, and its distance."""
    distances = jnp.stack([abs(values - place) for place in places] or [values + np.inf])
    return Held(jnp.zeros(len(values), bool), jnp.argmin(distances, 0)), jnp.min(distances, 0)


def _normals(family: Family, theta: Coordinates) -> Float[Array, "q p"]:
    """Those of the domain's faces, in terms of t."""
    return family.faces * family.unit(theta)[None]


def _rotation(problem: Problem, form: StandardForm, coef: Array, held: Array, step: Array) -> Array:
    """A basis that whitens the data and the regularizer together, as either may be singular."""
    n, limits = len(coef), problem.restrictions
    identity = jnp.eye(n, dtype=coef.dtype)
    if limits.regularizer is None:
        return identity
    curvature = ops.slope_and_curvature(limits.regularizer, coef)[1]
    column = (jnp.where(form.norms > 0, form.norms, 1) / form.unit) ** 2
    least = jnp.where(
        limits.regularized(n), jnp.where(held, 1, root_epsilon(coef.dtype)) * column, 0
    )
    ridge = jnp.sqrt(jnp.maximum(abs(curvature) * step / problem.total_weight, least))
    gram = problem.design.gram(problem.weight)
    data = factor(with_diagonal(gram, gram_rounding(gram))).T
    stacked = jnp.concatenate([ridge[:, None] * jax.vmap(problem.basis.rmv)(identity), data])
    return jax.scipy.linalg.solve_triangular(jnp.linalg.qr(stacked, mode="r"), identity)
