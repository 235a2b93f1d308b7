"""The standard form that solvers see.

With coef = origin + basis @ β, the residual in units of its typical size is y − design @ β. The
design has orthonormal columns where that is affordable, β = 0 is a least-squares fit, and the
weights sum to 1. So the objective is per unit of weight, and no tolerance depends on users' units.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..penalties import density
from ..penalties.base import Penalty
from ..penalties.shape import Coordinates, Shape
from ..precision import epsilon
from ..status import RUNNING, Status
from .design import Dense, Design, Explicit, factor, matmul, solve_factored, with_diagonal
from .task import Restrictions, Task
from .whitening import Whitened, scale_columns, whiten


class Problem(eqx.Module):
    design: Design
    y: Float[Array, "m"]
    weight: Float[Array, "m"]
    count: Float[Array, ""]  # the sum of the weights as given
    shape: Shape
    restrictions: Restrictions
    origin: Float[Array, "n"]
    basis: Explicit
    # RUNNING, or why there is nothing to solve. Solvers start from it, and then take no step.
    status: Int[Array, ""]
    marginal: bool = eqx.field(static=True)

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    def only_if(self, wanted: Array) -> "Problem":
        skipped = (self.status == RUNNING) & ~wanted
        return self.replace(status=jnp.where(skipped, Status.STALLED, self.status).astype("int32"))

    @property
    def rows(self) -> Float[Array, ""]:
        """How many rows have weight."""
        return jnp.sum((self.weight > 0).astype(self.weight.dtype))

    @property
    def orthonormal(self) -> bool:
        return isinstance(self.basis, Dense)

    @property
    def fitted_share(self) -> Array | float:
        """n/m under the marginal criterion, and 0 under the joint one."""
        return self.design.shape[1] / self.count if self.marginal else 0.0

    def coef(self, beta: Float[Array, "n"]) -> Float[Array, "n"]:
        return self.origin + self.basis.mv(beta)

    def coordinates(self, coef: Float[Array, "n"]) -> Float[Array, "n"]:
        if isinstance(self.basis, Dense):
            return jax.scipy.linalg.solve_triangular(self.basis.columns.T, coef - self.origin)
        return (coef - self.origin) / self.basis.row_norms()

    def residual(self, beta: Float[Array, "n"]) -> Float[Array, "m"]:
        return self.y - self.design.mv(beta)

    def mean(self, values: Float[Array, "m"]) -> Float[Array, ""]:
        return matmul(values, self.weight)

    def loss(self, r: Float[Array, "m"], theta: Coordinates) -> Float[Array, ""]:
        return self.mean(self.shape.penalty(theta)._value(r))

    def shape_cost(self, theta: Coordinates) -> Float[Array, ""]:
        """log n_c, plus the marginal correction. With no parameter free it is left out."""
        if not self.shape.size:
            return jnp.zeros((), theta.dtype)
        return shape_cost(self.shape.penalty(theta), self.fitted_share if self.marginal else None)

    def coef_cost(self, beta: Float[Array, "n"]) -> Float[Array, ""]:
        return self.restrictions.cost(self.coef(beta)) / self.count

    def extremes(self, r: Float[Array, "m"]) -> tuple[Array, Array]:
        live = self.weight > 0
        return jnp.min(jnp.where(live, r, np.inf)), jnp.max(jnp.where(live, r, -np.inf))


def shape_cost(penalty: Penalty, fitted_share: Any | None) -> Float[Array, ""]:
    cost = density.log_normalizer(penalty)
    if fitted_share is None:
        return cost
    return cost + fitted_share / 2 * density.log_information(penalty)


class Units(NamedTuple):
    """What it takes to read a solver's answer in the user's terms."""

    residual: Float[Array, ""]
    column: Float[Array, "n"]
    exact: Bool[Array, ""]  # least squares leaves only rounding error, and a scale is estimated


def standardise(task: Task, orthonormal: bool) -> tuple[Problem, Units]:
    dtype, n = task.y.dtype, task.A.shape[1]
    count = jnp.sum(task.row_weights())
    weight = task.row_weights() / count
    A, y = task.A, task.y
    if task.weights is not None:
        # Multiplying drops a row however large it is, yet keeps a NaN visible.
        live = (task.weights != 0).astype(dtype)
        A, y = A if isinstance(A, Design) else A * live[:, None], y * live
    anchored = task.restrictions.regularized(n)
    whitened = (whiten if orthonormal else scale_columns)(A, weight, anchored)
    origin, r, unit, noise, exact = _first_fit(whitened, y, weight, anchored, task.restrictions)

    shape = Shape(task.penalty, jnp.ones((), dtype))
    exact &= bool(shape.scales.any()) and not task.restrictions
    floor = jnp.maximum(noise / unit / 16, epsilon(dtype) ** 0.7)
    shape = Shape(task.penalty._rescaled(1 / unit), floor, noise / unit / 16)

    finite = jnp.isfinite(whitened.norms).all() & jnp.isfinite(y).all()
    status = jnp.where(whitened.singular, Status.SINGULAR, RUNNING)
    status = _screen(task, shape, count, finite, status)
    basis = whitened.basis.scale_rows(jnp.full(n, unit))
    problem = Problem(
        whitened.design, r / unit, weight, count, shape, task.restrictions, origin, basis, status,
        task.marginal,
    )  # fmt: skip
    return problem.only_if(~exact), Units(unit, whitened.norms, exact & (status == RUNNING))


def _screen(task: Task, shape: Shape, count: Array, finite: Array, status: Array) -> Array:
    """The checks that `fit` makes on concrete input, as a status."""
    limits, weights = task.restrictions, task.row_weights()
    valid = task.penalty._valid() & (count > 0) & jnp.all(weights >= 0)
    finite |= ~valid
    finite &= jnp.isfinite(count)
    if shape.size:
        valid &= shape.has_density()
    if task.marginal:
        valid &= count > task.A.shape[1]
    if limits.regularizer is not None:
        valid &= limits.regularizer._valid()
    if limits.bounds is not None:
        lower, upper = limits.bounds
        finite &= ~jnp.any(jnp.isnan(lower) | jnp.isnan(upper))
        open_ = jnp.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
        status = jnp.where(open_, status, Status.INFEASIBLE)
    if limits.constraints is not None:
        R, h = limits.constraints
        finite &= jnp.isfinite(R).all() & ~jnp.isnan(h).any()
        hopeless = (h == -np.inf) | (jnp.all(R == 0, axis=1) & (h < 0))
        status = jnp.where(hopeless.any(), Status.INFEASIBLE, status)
    status = jnp.where(valid, status, Status.INVALID_INPUT)
    return jnp.where(finite, status, Status.NONFINITE_INPUT).astype("int32")


@jax.jit
def typical(r: Float[Array, "m"], weight: Float[Array, "m"]) -> Float[Array, ""]:
    """The median |r| over up to 128 spread-out rows, or the mean where that is 0."""
    stride = -(-len(r) // 128) | 1
    size, live = abs(r[::stride]), weight[::stride] > 0
    # Counting is cheaper than sorting at this size, to run and to compile.
    rank = jnp.sum((size[None] <= size[:, None]) & live[None], axis=1)
    median = jnp.min(jnp.where(live & (2 * rank > jnp.sum(live)), size, np.inf))
    return jnp.where((median > 0) & (median < np.inf), median, jnp.sum(weight * abs(r)))


def _first_fit(
    whitened: Whitened, y: Array, weight: Array, anchored: Array, restrictions: Restrictions
) -> tuple[Array, ...]:
    """Coefficients to centre on; their residuals, with a unit and a size of rounding; and whether
    that is all they are."""
    design, basis, norms, _ = whitened
    n, eps = design.shape[1], epsilon(y.dtype)
    project = _projector(whitened, weight, anchored, restrictions.regularizer is not None)
    start = typical(y, weight)

    # Least squares is refined while it cancels most of y. If outliers are so large that they would
    # swamp the other rows' digits, it is replaced by steps on clipped residuals.
    def refine(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        beta, r, size, clipped, _, passes = carry
        trial = beta + project(jnp.where(clipped, jnp.clip(r, -4 * size, 4 * size), r))
        after = y - design.mv(trial)
        new = typical(after, weight)
        swamped = ~clipped & (new > 30 * start)
        more = swamped | (new < jnp.where(clipped, 0.9, 1e-2) * size)
        keep = lambda old, fresh: jnp.where(swamped, old, fresh)
        return (
            keep(beta, trial),
            keep(r, after),
            keep(size, new),
            clipped | swamped,
            more,
            passes + 1,
        )

    carry = (jnp.zeros(n, y.dtype), y, start, jnp.array(False), jnp.array(True), 0)
    most = 1 if restrictions.regularizer is not None else 2
    going = lambda c: c[4] & (c[5] < jnp.where(c[3], 30, most))
    beta, r, size, *_ = jax.lax.while_loop(going, refine, carry)
    origin = basis.mv(beta)
    noise = 8 * eps * (jnp.sum(abs(origin) * norms) + start)
    if restrictions:
        # A restriction can hold the fit far from least squares, however well that does.
        spread = jnp.minimum(typical(y - jnp.sum(weight * y), weight), start)
        size = jnp.maximum(size, eps**0.25 * spread)
    # A median at rounding level means that most rows fit exactly; the others set the unit.
    size = jnp.where(size > noise, size, jnp.sum(weight * abs(r)))
    exact = jnp.max(jnp.where(weight > 0, abs(r), 0)) <= noise
    unit = jnp.where(exact & (size <= noise), jnp.where(start > 0, start, 1), size)
    return origin, r, unit, noise, exact


def _projector(whitened: Whitened, weight: Array, anchored: Array, regularized: bool) -> Any:
    """r ↦ the β that fits it by least squares, with a ridge on regularized coefficients."""
    design, basis, norms, _ = whitened
    m, n = design.shape
    ridge = jnp.where(anchored, (1e-4 if m > 2 * n else 1.0) * norms**2, 0)
    if not isinstance(basis, Dense):
        normal = lambda v: design.rmv(weight * design.mv(v)) + basis.gram_diagonal(ridge) * v
        solve = lambda g: jax.scipy.sparse.linalg.cg(normal, g, tol=1e-6, maxiter=50)[0]
    elif regularized:
        matrix = basis.gram(ridge)
        lower = factor(with_diagonal(matrix, 1 + 8 * n * epsilon(weight.dtype) * jnp.diag(matrix)))
        solve = lambda g: solve_factored(lower, g)
    else:
        solve = lambda g: g
    return lambda r: solve(design.rmv(weight * r))
