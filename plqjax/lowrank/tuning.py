"""Estimating the shape θ from a matrix of residuals, in as few passes over it as possible."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..core.precision import Scalar, edge, epsilon, resolution
from ..linalg.pairs import pairs
from ..penalties import Penalty, check_loss, ops
from ..penalties.coordinates import Coordinates, Family, family_of
from ..penalties.taylor import Expansion, Jet, assembled
from ..problem.problem import shape_cost
from ..runtime.control import Flag, when
from ..solvers.optimality import shape_residual
from ..solvers.shape_step import minimise_shape
from . import smoothing
from .dense import Matrix, ratio
from .observed import ObservedMatrix, Sizes

ShapeLoss = Callable[[Coordinates], Matrix]

# A Huber loss whose quadratic piece is narrower than this, in z, is close to a check loss.
_NARROW = 1.0
_ENVELOPE = 0.1  # the step of the envelope that stands in for a kinked loss, over the typical one
_TIE, _PAST_FACE = 30, 100  # roundings: between objectives; by which a step can cross a face
_SAME_SHAPE = 1e-3
# θ is tuned in rounds of a few steps, for as long as a round moves it this far.
_ROUND_STEPS, _FAR, _MOST_ROUNDS = 3, 0.3, 24
# It is due when its residual is a share of the factors'. It is then tuned to a lesser share of
# that, though not past a share of `tol`, and at least to a rough figure.
_LAGGING, _LEADING, _WITHIN_TOLERANCE, _ROUGH = 0.5, 0.03, 0.1, 1e-2


def family_for(penalty: Penalty, dtype: DTypeLike) -> Family:
    """The penalty's family, with a floor on its scale to suit."""
    floor = resolution(dtype)
    if check_loss.has_laplace_limit(penalty):
        floor *= edge(dtype)  # on the way to that limit the scale falls far below the residuals
    elif not ops.is_plq(penalty):
        # Its curvature must not change across a rounding error.
        floor = epsilon(dtype) / edge(dtype)
    return family_of(penalty, dtype, floor)


def cost(family: Family, theta: Coordinates) -> Expansion:
    return shape_cost(Jet.at(family, theta), None)


def plain_loss(family: Family, R: Matrix) -> ShapeLoss:
    return lambda theta: ops.value(family.penalty(theta), R)


def paired_loss(family: Family, R: Matrix, dual: Matrix, size: Sizes) -> ShapeLoss:
    """A loss whose gradient in θ agrees with `dual` for the residuals that sit on a moving kink."""
    if ops.is_smooth(family.template):
        return plain_loss(family, R)
    gamma = _ENVELOPE * size.gamma
    return lambda theta: smoothing.envelope(family.penalty(theta), R + gamma * dual, gamma)


def _along(loss: ShapeLoss, axis: int) -> ShapeLoss:
    return lambda theta: jax.jvp(loss, (theta,), (np.eye(len(theta), dtype=theta.dtype)[axis],))[1]


def shape_slopes(loss: ShapeLoss, theta: Coordinates) -> list[Matrix]:
    return [_along(loss, axis)(theta) for axis in range(len(theta))]


def expansion(problem: ObservedMatrix, loss: ShapeLoss, theta: Coordinates) -> Expansion:
    """The mean loss and its derivatives, summed in one pass that stores none of them."""
    p = len(theta)
    second = [_along(_along(loss, i), j)(theta) for i, j in zip(*pairs(p), strict=True)]
    means = problem.means(loss(theta), *shape_slopes(loss, theta), *second)
    return assembled(means[0], means[1:], means[1 + p :], p)


def usual(family: Family, level: Scalar) -> Coordinates:
    """The family's most usual shape, for residuals of typical size `level`.

    Methods hold this at first. A shape tuned to the residuals of a rough start can be extreme, and
    would then keep the fit from improving.
    """
    return family.usual()[0] + jnp.log(jnp.maximum(level, resolution(level.dtype))) * family.scales


def _best(
    problem: ObservedMatrix, loss: ShapeLoss, thetas: Float[Array, "options p"]
) -> Coordinates:
    """The first θ whose objective is within rounding of the least."""
    objective = lambda theta: problem.means(loss(theta))[0] + cost(problem.family, theta).value
    values = jax.lax.map(objective, thetas)
    values = jnp.where(jnp.isnan(values), np.inf, values)
    slack = _TIE * epsilon(values.dtype) * (1 + abs(values.min()))
    return thetas[jnp.argmax(values <= values.min() + slack)]


def _hop(
    problem: ObservedMatrix, loss: ShapeLoss, theta: Coordinates, level: Scalar
) -> Coordinates:
    """Near a limit, the best of staying, of backing off, and of going to the Laplace limit.

    Newton's steps only creep towards a limit, and at it the gradient cannot tell whether to leave.
    """
    family = problem.family
    options = [theta, family.moderated(theta)]
    if check_loss.has_laplace_limit(family.template):
        penalty = family.penalty(theta)
        (low, high), sigma = penalty.breakpoints(), check_loss.sigma(penalty)
        assert sigma is not None
        # Huge errors inflate σ, but the quadratic piece has to be thin beside the other residuals.
        thinner = jnp.clip(jnp.sqrt(level / sigma), 2 * edge(theta.dtype), 1)
        limit = check_loss.member(penalty, high / (high - low), sigma, thinner)
        options.insert(0, jnp.where(high - low < _NARROW, family.coordinates(limit), theta))
    thetas = jnp.stack([jnp.where(jnp.all(family.room(t) >= 0), t, theta) for t in options])
    elsewhere = jnp.max(abs(thetas - theta[None])) > _SAME_SHAPE
    return when(elsewhere, lambda: _best(problem, loss, thetas), theta)


def collapsed(family: Family, size: Sizes) -> Flag:
    """Whether the likelihood is unbounded, because the fit is exact and a scale is free."""
    return size.exact & family.has_free_scale


def assess(
    problem: ObservedMatrix, R: Matrix, dual: Matrix, theta: Coordinates, size: Sizes
) -> tuple[Scalar, Scalar]:
    """The objective per entry, and the optimality residual in θ."""
    family, of_cost = problem.family, cost(problem.family, theta)
    means = problem.means(
        plain_loss(family, R)(theta), *shape_slopes(paired_loss(family, R, dual, size), theta)
    )
    residual = shape_residual(family, theta, means[1:] + of_cost.gradient)
    return means[0] + of_cost.value, jnp.where(collapsed(family, size), 0, residual)


def is_due(family: Family, size: Sizes, untuned: Scalar, unsettled: Scalar, tol: float) -> Flag:
    """Whether θ lags the low-rank part, given the optimality residual of each."""
    return (untuned >= _LAGGING * jnp.maximum(unsettled, tol)) & ~collapsed(family, size)


def tune(
    problem: ObservedMatrix,
    R: Matrix,
    dual: Matrix,
    theta: Coordinates,
    size: Sizes,
    unsettled: Scalar,
    tol: float,
) -> Coordinates:
    """Descend in θ until it leads the low-rank part, whose residual is `unsettled`."""
    family, loss = problem.family, paired_loss(problem.family, R, dual, size)
    goal = jnp.clip(_LEADING * unsettled, _WITHIN_TOLERANCE * tol, _ROUGH)
    objectives = lambda t: expansion(problem, loss, t), lambda t: cost(family, t)

    def improve(carry: tuple[Coordinates, Flag, Array]) -> tuple[Coordinates, Flag, Array]:
        before, _, rounds = carry
        theta = _hop(problem, loss, before, size.residual)
        theta = minimise_shape(family, *objectives, theta, goal, _ROUND_STEPS).theta
        return theta, jnp.max(abs(theta - before) / family.unit(theta)) > _FAR, rounds + 1

    start = (theta, jnp.array(True), jnp.int32(0))
    theta = jax.lax.while_loop(lambda c: c[1] & (c[2] < _MOST_ROUNDS), improve, start)[0]
    excess = jnp.maximum(_PAST_FACE * epsilon(theta.dtype) - family.room(theta), 0)
    return theta - ratio(excess, jnp.sum(family.faces**2, axis=1)) @ family.faces
