"""Coordinates in which gradient steps are well conditioned and the prox is still separable.

A coefficient is *restricted* if a regularizer or a bound acts on it. Solvers move a vector x that
holds each restricted coefficient itself, so that a zero or a bound is met exactly, and in the other
places coordinates along orthonormal columns. Those columns are projected out of the restricted
ones, which can only be scaled. Lengths are measured in z = stretch·(x − offset).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...core.precision import TINY, Scalar, edge, epsilon, resolution
from ...linalg.design import Dense, Design, Diagonal, Product
from ...penalties import ops
from ...penalties.prox import prox
from ...problem.problem import Problem
from ...problem.task import Vector
from ...runtime.control import select
from ..optimality import forgiving

_ASIDE = 4  # roundings: how far to either side of a kink its slopes are read
_AGREE = 4  # the factor within which an exact length must match its rough estimate


def _most_magnification(like: Array) -> float:
    """Magnified past this, rounding could excuse a gradient that matters."""
    return edge(like.dtype) / epsilon(like.dtype)


class Centring(NamedTuple):
    """z ↦ β that projects one column out of the others, for when no n×n matrix can be afforded."""

    pivot: Vector  # 1 at that column, and 0 elsewhere
    overlap: Vector  # each other column's regression on it
    length: Vector  # of what is left of each column

    def mv(self, z: Vector) -> Vector:
        return z / self.length - self.pivot * jnp.sum(self.overlap * z / self.length)

    def rmv(self, g: Vector) -> Vector:
        return (g - self.overlap * jnp.sum(self.pivot * g)) / self.length

    def magnitudes(self) -> "Centring":
        return self._replace(overlap=-abs(self.overlap))


class Preconditioner(NamedTuple):
    """β = mixing @ z. The optimality conditions are read in the coordinates of `metric`."""

    problem: Problem
    restricted: Bool[Array, " n"]
    offset: Vector
    stretch: Vector
    mixing: Design | Centring
    metric: Diagonal | Centring
    magnification: Vector  # by how much a change of basis that follows Aᵀu magnifies its rounding

    def beta(self, x: Vector) -> Vector:
        return self.mixing.mv(self.stretch * (x - self.offset))

    def terms(self, x: Vector) -> Vector:
        """The size of each coordinate's terms in the residuals, which sets their rounding."""
        return (
            abs(x) + abs(self.offset) + self.magnification * abs(x - self.offset)
        ) * self.stretch

    def cost(self, x: Vector) -> Array:
        """The regularizer per unit of weight. It has no strength where x is not a coefficient."""
        return self.problem.restrictions.cost(x) / self.problem.total_weight

    def stepped(self, x: Vector, gradient: Vector, stiffness: Array) -> Vector:
        """The proximal gradient step of length 1/stiffness in z."""
        limits, step = self.problem.restrictions, 1 / (stiffness * self.stretch)
        x = x - step * gradient
        if limits.regularizer is not None:
            shrunk = prox(limits.regularizer, x, step / (self.stretch * self.problem.total_weight))
            x = jnp.where(self.restricted, shrunk, x)
        return limits.clip(x)

    def unbalanced(self, x: Vector, gradient: Vector) -> tuple[Vector, Vector]:
        """What the restrictions leave of a gradient in z, and the subgradient that they oppose.

        It is read off the regularizer's slopes on either side of x. One inferred from the last
        step would make a step that is lost to rounding look like a solution.
        """
        limits, low = self.problem.restrictions, jnp.zeros_like(x)
        high = low
        if limits.regularizer is not None:
            aside = _ASIDE * epsilon(x.dtype) * (abs(x) + 1 / self.stretch)
            slopes = [ops.slope(limits.regularizer, x + side * aside) for side in (-1, 1)]
            sides = [slope / (self.stretch * self.problem.total_weight) for slope in slopes]
            low, high = jnp.minimum(*sides), jnp.maximum(*sides)
        if limits.bounds is not None:
            low = jnp.where(x <= limits.bounds[0], -np.inf, low)
            high = jnp.where(x >= limits.bounds[1], np.inf, high)
        force = jnp.clip(-gradient, low, high)
        return gradient + force, force

    def optimality(
        self, gradient: Vector, force: Vector, size: Scalar, slope: Scalar, tol: float
    ) -> Scalar:
        """The gradient in β, relative to its terms. The loss's is `gradient`, of this `size`.

        In z, nearly dependent restricted columns would hide a large error behind a small gradient.
        """
        problem, magnified = self.problem, self.magnification
        if problem.restrictions:
            basis = problem.basis.magnitudes()
            spread = lambda v: self.metric.magnitudes().rmv(basis.rmv(v * self.stretch))
            gradient += problem.basis.rmv(force * self.stretch)
            size, magnified = size + spread(abs(force)), magnified + spread(abs(jnp.sign(force)))
        # Such columns magnify the rounding in the gradient too, which is forgiven up to a point.
        rounding = jnp.minimum(magnified, _most_magnification(gradient)) * slope
        return jnp.max(abs(self.metric.rmv(gradient)) / forgiving(size, rounding, tol))


def precondition(problem: Problem, beta: Vector) -> tuple[Preconditioner, Vector]:
    """The problem's preconditioner, and the x that is nearest to β within the bounds."""
    limits, n, ones = problem.restrictions, len(beta), jnp.ones_like(beta)
    restricted = limits.regularized(n) | limits.bounded(n)
    mixing: Design | Centring
    metric: Diagonal | Centring = Diagonal(ones)
    if not problem.orthonormal:
        metric = _centring(problem, restricted)
        usable = ~jnp.any(restricted & (metric.pivot > 0))
        mixing = shear = select(usable, metric, Centring(0 * ones, 0 * ones, ones))
        stretch = shear.length / problem.basis.row_norms()
        z = shear.length * (beta + shear.pivot * jnp.sum(shear.overlap * beta))
    elif limits:
        mixing, stretch, z = _split(problem, restricted, beta)
    else:
        mixing, stretch, z = Diagonal(ones), ones, beta
    offset, stretch = jnp.where(restricted, problem.origin, 0), jnp.where(restricted, stretch, 1)
    x = limits.clip(jnp.where(restricted, problem.coef(beta), z))
    magnification = jnp.minimum(
        metric.magnitudes().rmv(_cancellation(problem)), _most_magnification(beta)
    )
    return Preconditioner(problem, restricted, offset, stretch, mixing, metric, magnification), x


def _cancellation(problem: Problem) -> Vector:
    """The size of the terms that sum to each unit column, if the sum is redone at each product."""
    design = problem.design
    if not isinstance(design, Product):
        return jnp.zeros_like(problem.origin)
    return design.basis.magnitudes().rmv(jnp.sqrt(design.matrix.gram_diagonal(problem.weight)))


def _split(problem: Problem, restricted: Array, beta: Vector) -> tuple[Dense, Vector, Vector]:
    """The mixing, stretch and z, from the basis alone: its inverse has the Gram matrix of A."""
    assert isinstance(problem.basis, Dense)
    identity = jnp.eye(len(beta), dtype=beta.dtype)
    invert = lambda upper: jax.scipy.linalg.solve_triangular(upper, identity)
    order = jnp.argsort(restricted, stable=True)
    back, last = jnp.argsort(order), restricted[order]
    columns = invert(problem.basis.columns.T)[:, order]
    unit = jnp.max(abs(columns), axis=0)
    columns = columns / unit[None]
    rotation, upper = jnp.linalg.qr(columns)
    left = jnp.linalg.norm(jnp.where(last[:, None], upper, 0), axis=0)
    # Multiplying by `columns`, rather than by the rotation, keeps the digits of its faint rows.
    mixing = columns @ invert(jnp.where(last[:, None], jnp.diag(left), upper))
    return Dense(mixing.T[back]), (left * unit)[back], (beta @ rotation)[back]


def _centring(problem: Problem, restricted: Array) -> Centring:
    """The pivot is the column most like an intercept, and unrestricted if there is a choice."""
    design, weight = problem.design, problem.weight
    likeness = abs(design.rmv(weight)) * jnp.where(restricted, 1, 2)
    pivot = (jnp.arange(len(likeness)) == jnp.argmax(likeness)).astype(weight.dtype)
    products = design.rmv(weight * design.mv(pivot))
    square = jnp.maximum(jnp.sum(pivot * products), TINY)
    shear = Centring(pivot, (1 - pivot) * products / square, jnp.ones_like(pivot))

    # Subtracting squares is exact until it cancels; random probes are rough, but never cancel.
    exact = 1 - shear.overlap**2 * square
    probed = Product(design, shear).gram_diagonal(weight)  # type: ignore[arg-type]
    sound = (exact < _AGREE * probed) & (probed < _AGREE * exact)
    length = jnp.sqrt(jnp.where(sound, exact, probed))
    return shear._replace(length=jnp.where(length > resolution(weight.dtype), length, 1))
