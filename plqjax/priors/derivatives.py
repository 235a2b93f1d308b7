"""Derivatives of a mode, by the implicit function theorem, in the time of a few solves.

At a mode the slopes u balance, and each residual is r = prox(r + u/c), for any curvature c. Newton
steps on those equations go nowhere, but their derivatives are the mode's. On a kink the proximal
map is flat, and the row is held there by a great stiffness, whose error the later steps remove.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, PyTree

from ..core.precision import epsilon, resolution
from ..core.tracing import at_top_level
from ..linalg.normal import least_ridge
from ..penalties import ops, prox
from ..problem.task import Vector
from ..problem.terms import Term
from ..solvers.derivatives.active_set import change_in
from .curvatures import is_convex, reweighting, usual_curvatures
from .posterior import ByTerm, Posterior

NO_DERIVATIVES = (
    "A fit with priors has derivatives only if it has nothing to estimate or choose. Give the loss "
    "and each prior all their parameters, perhaps from an earlier fit, or wrap the arguments in "
    "jax.lax.stop_gradient."
)
_STEPS = 4
_GIVE_POWER = 0.4  # of the least ridge: how far a held row gives, beside a usual one
_MOST_CG_STEPS = 500


def differentiable_mode(posterior: Posterior, beta: Vector, slopes: ByTerm) -> Vector:
    """β, as a function of the posterior whose mode it is."""
    return beta if at_top_level() else _implicit(posterior, beta, slopes)


@eqx.filter_custom_jvp
def _implicit(posterior: Posterior, beta: Vector, slopes: ByTerm) -> Vector:
    return beta


@_implicit.def_jvp
def _tangent(primals: PyTree, tangents: PyTree) -> tuple[Vector, Vector]:
    (posterior, beta, slopes), tangent = primals, tangents[0]
    absent = lambda x: x is None
    varied = jax.tree.map(lambda t, x: None if t is None else x, tangent, posterior, is_leaf=absent)
    arrays, rest = eqx.partition(posterior, eqx.is_array)
    fixed, frozen = eqx.combine(stop_gradient(arrays), rest), stop_gradient((beta, slopes))
    # A refused problem is cut off at both ends, so its NaN reaches no derivative in a batch.
    gate = lambda x: jnp.where(jnp.isfinite(frozen[0]).all(), x, stop_gradient(x))
    moved = lambda x: gate(_stepped(eqx.combine(jax.tree.map(gate, x), fixed), fixed, *frozen))
    return _implicit(*primals), jax.jvp(moved, (varied,), (tangent,))[1]


def _stepped(posterior: Posterior, fixed: Posterior, beta: Vector, slopes: ByTerm) -> Vector:
    residuals = fixed.residuals(beta)
    usual = usual_curvatures(fixed, residuals[0])[0]
    least = least_ridge(fixed.designs[0], epsilon(beta.dtype)) ** _GIVE_POWER
    gains, curvatures = [], []
    for row in zip(fixed.terms, residuals, slopes, usual, strict=True):
        in_r, in_u = _rates(*row)
        gains.append(1 / jnp.maximum(-in_u, least))
        curvatures.append(in_r * gains[-1])
    solve = _solver(fixed, residuals, curvatures, usual)

    def newton(point: tuple[Vector, ByTerm], _: None) -> tuple[tuple[Vector, ByTerm], None]:
        beta, slopes = point
        each = zip(posterior.terms, posterior.residuals(beta), slopes, usual, gains, strict=True)
        pulls = [gain * change_in(_mismatch(term, r, u, c)) for term, r, u, c, gain in each]
        move = solve(change_in(posterior.descent(slopes)) + fixed.descent(pulls))
        mended = lambda u, pull, curvature, change: u + pull - curvature * change
        slopes = list(map(mended, slopes, pulls, curvatures, fixed.changes(move)))
        return (beta + move, slopes), None

    return jax.lax.scan(newton, (beta, slopes), length=_STEPS)[0][0]


def _rates(term: Term, r: Array, u: Array, curvature: Array) -> tuple[Array, Array]:
    """The derivatives of the `_mismatch`, in r and in u."""
    in_r = ops.derivative(lambda r: _mismatch(term, r, u, curvature))(r)
    return in_r, ops.derivative(lambda u: _mismatch(term, r, u, curvature))(u)


def _mismatch(term: Term, r: Array, u: Array, curvature: Array) -> Array:
    """It is 0 if u is a slope of the term's penalty at r. Its unit is that of u."""
    if term.penalty is None:
        return curvature * (r - jnp.minimum(r + u / curvature, 0))
    if ops.is_quadratic(term.penalty) or not is_convex(term):
        return ops.slope(term.penalty, r) - u
    return curvature * (r - prox.prox(term.penalty, r + u / curvature, 1 / curvature))


def _solver(
    fixed: Posterior, residuals: ByTerm, curvatures: ByTerm, usual: list[Array]
) -> Callable[[Vector], Vector]:
    """g ↦ H⁻¹g. A penalty that is not convex has negative curvatures, which no factor takes."""

    def positive(term: Term, r: Array, curvature: Array, usual: Array) -> Array:
        # With this floor, among many optima the coefficients move as least squares would.
        floor = resolution(r.dtype) * usual
        return jnp.maximum(curvature, floor) if is_convex(term) else reweighting(term, r)

    normal = fixed.normal(list(map(positive, fixed.terms, residuals, curvatures, usual)))

    def product(x: Vector) -> Vector:
        slopes = jax.tree.map(jnp.multiply, curvatures, fixed.changes(x))
        return fixed.descent(slopes) + fixed.padding * x

    def solve(product: Callable[[Vector], Vector], g: Vector) -> Vector:
        if all(map(is_convex, fixed.terms)):
            return normal.solve(g)
        return cg(product, g, tol=resolution(g.dtype), maxiter=_MOST_CG_STEPS, M=normal.solve)[0]

    return lambda g: jax.lax.custom_linear_solve(product, g, solve, symmetric=True)
