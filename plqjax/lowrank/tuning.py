"""Estimating the shape θ from a matrix of residuals, in as few passes over it as possible."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from ..penalties import density
from ..penalties.base import Penalty
from ..penalties.named import CheckLoss
from ..penalties.shape import Coordinates, Shape
from ..precision import edge, epsilon
from ..solvers.shape_step import minimise_shape, shape_residual
from . import smoothing
from .dense import Matrix, Scalar, ratio
from .problem import Problem, Sizes, resolution

Loss = Callable[[Coordinates], Matrix]

# A Huber loss whose quadratic piece is narrower than this, in z, is close to a check loss.
_NARROW = 1.0


def has_laplace_limit(penalty: Penalty) -> bool:
    """Whether this is a smooth family that tends to a check loss as its scale vanishes."""
    return isinstance(penalty, CheckLoss) and penalty._is_smooth() and penalty._reaches_check_loss()


def family(penalty: Penalty, dtype: Any) -> Shape:
    """The penalty's family, with a floor on its scale to suit."""
    floor = resolution(dtype)
    if has_laplace_limit(penalty):
        floor *= edge(dtype)  # on the way to that limit the scale falls far below the residuals
    elif not penalty._is_plq():
        floor = epsilon(dtype) ** 0.55  # its curvature must not change across a rounding error
    return Shape(penalty, jnp.asarray(floor, dtype))


def log_normalizer(shape: Shape, theta: Coordinates) -> Scalar:
    return density.log_normalizer(shape.penalty(theta))


def plain_loss(shape: Shape, R: Matrix) -> Loss:
    return lambda theta: shape.penalty(theta)._value(R)


def paired_loss(shape: Shape, R: Matrix, dual: Matrix, size: Sizes) -> Loss:
    """A loss whose gradient in θ agrees with `dual` for the residuals that sit on a moving kink."""
    if shape.template._is_smooth():
        return plain_loss(shape, R)
    gamma = 0.1 * size.gamma
    return lambda theta: smoothing.envelope(shape.penalty(theta), R + gamma * dual, gamma)


def _along(loss: Loss, axis: int) -> Loss:
    return lambda theta: jax.jvp(loss, (theta,), (jnp.zeros_like(theta).at[axis].set(1),))[1]


def loss_gradient(problem: Problem, loss: Loss, theta: Coordinates) -> tuple[Scalar, Coordinates]:
    """The mean loss and its gradient, in one pass."""
    means = problem.means(loss(theta), *(_along(loss, a)(theta) for a in range(len(theta))))
    return means[0], means[1:]


def stationarity(problem: Problem, theta: Coordinates, gradient: Coordinates) -> Scalar:
    """The optimality residual in θ, given the gradient of the mean loss."""
    total = gradient + jax.jacfwd(lambda t: log_normalizer(problem.shape, t))(theta)
    return shape_residual(problem.shape, theta, total)


def _likelihood(problem: Problem, loss: Loss) -> Callable[[Coordinates], Scalar]:
    """The objective per entry, with its first two derivatives summed in the same pass."""
    p = problem.shape.size
    rows, columns = np.triu_indices(p)
    place = np.zeros((p, p), int)
    place[rows, columns] = place[columns, rows] = 1 + p + np.arange(len(rows))
    first = [_along(loss, a) for a in range(p)]
    terms = [loss, *first, *(_along(first[a], int(b)) for a, b in zip(rows, columns, strict=True))]

    def objective(theta: Coordinates) -> Scalar:
        here = stop_gradient(theta)
        means, d = problem.means(*(term(here) for term in terms)), theta - here
        model = means[0] + means[1 : 1 + p] @ d + d @ means[place] @ d / 2
        return model + log_normalizer(problem.shape, theta)

    return objective


def _best(problem: Problem, loss: Loss, thetas: Float[Array, "options p"]) -> Coordinates:
    """The first θ whose objective is within rounding of the least."""

    def objective(theta: Coordinates) -> Scalar:
        return problem.means(loss(theta))[0] + log_normalizer(problem.shape, theta)

    values = jax.lax.map(objective, thetas)
    values = jnp.where(jnp.isnan(values), np.inf, values)
    slack = 30 * epsilon(values.dtype) * (1 + abs(values.min()))
    return thetas[jnp.argmax(values <= values.min() + slack)]


def usual(shape: Shape, level: Scalar) -> Coordinates:
    """The family's most usual shape, for residuals of typical size `level`.

    Methods hold this at first. A shape tuned to the residuals of a rough start can be extreme, and
    would then keep the fit from improving.
    """
    return shape.starts()[0] + jnp.log(jnp.maximum(level, resolution(level.dtype))) * shape.scales


def _hop(problem: Problem, loss: Loss, theta: Coordinates, level: Scalar) -> Coordinates:
    """Near a limit, the best of staying, of backing off, and of going to the Laplace limit.

    Newton's steps only creep towards a limit, and at it the gradient cannot tell whether to leave.
    """
    shape = problem.shape
    options = [theta, shape.moderated(theta)]
    if has_laplace_limit(shape.template):
        penalty: Any = shape.penalty(theta)
        low, high = penalty.breakpoints()
        sigma = penalty.scale / (high - low)
        limit = penalty._as_check_loss(penalty._level(), sigma)
        # Huge errors inflate σ, but the quadratic piece has to be thin beside the other residuals.
        thin = jnp.clip(jnp.sqrt(level / sigma), 2 * edge(theta.dtype), 1)
        limit = limit._replace(kappa=limit.kappa * thin, scale=limit.scale * thin)
        options.insert(0, jnp.where(high - low < _NARROW, shape.coordinates(limit), theta))
    S, s = shape.inequalities()
    thetas = jnp.stack(options)
    thetas = jnp.where((thetas @ S.T <= s[None]).all(1, keepdims=True), thetas, theta[None])
    elsewhere = jnp.max(abs(thetas - theta[None])) > 1e-3
    return jax.lax.cond(elsewhere, lambda: _best(problem, loss, thetas), lambda: theta)


def collapsed(shape: Shape, size: Sizes) -> Bool[Array, ""]:
    """Whether the likelihood is unbounded, because the fit is exact and a scale is free."""
    return size.exact & bool(shape.scales.any())


def assess(
    problem: Problem, R: Matrix, dual: Matrix, theta: Coordinates, size: Sizes
) -> tuple[Scalar, Scalar]:
    """The objective per entry, and the optimality residual in θ."""
    shape = problem.shape
    loss = paired_loss(shape, R, dual, size)
    slopes = (_along(loss, a)(theta) for a in range(shape.size))
    means = problem.means(plain_loss(shape, R)(theta), *slopes)
    residual = jnp.where(collapsed(shape, size), 0, stationarity(problem, theta, means[1:]))
    return means[0] + log_normalizer(shape, theta), residual


def tune(
    problem: Problem, loss: Loss, theta: Coordinates, size: Sizes, target: Scalar
) -> Coordinates:
    """Descend in θ until its gradient is about `target`, or for a bounded time."""
    shape = problem.shape
    if not shape.size:
        return theta

    def improve(carry: tuple) -> tuple:
        before, _, rounds = carry
        theta = _hop(problem, loss, before, size.residual)
        theta = minimise_shape(shape, _likelihood(problem, loss), theta, 3, target)
        return theta, jnp.max(abs(theta - before) / shape.unit(theta)) > 0.3, rounds + 1

    start = (theta, jnp.array(True), jnp.int32(0))
    theta = jax.lax.while_loop(lambda c: c[1] & (c[2] < 24), improve, start)[0]
    # A step that ends on a face of the domain can cross it by a rounding error.
    S, s = shape.inequalities()
    excess = jnp.maximum(S @ theta - s + 100 * epsilon(theta.dtype), 0)
    return theta - ratio(excess, jnp.sum(S * S, axis=1)) @ S
