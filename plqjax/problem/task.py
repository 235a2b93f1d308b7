"""A regression problem as the user posed it."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ..core.precision import Scalar, cast, convert
from ..linalg.design import Design, Operator, Predictors
from ..penalties import Penalty, ops
from ..penalties.ops import Summand

Vector = Float[Array, " n"]
# What a solve may start from: coefficients, and perhaps a complete penalty.
Start = tuple[Vector, Penalty | None] | None
# The design of each parameter that varies, by its name.
ShapeDesigns = dict[str, Float[Array, "m k"]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Restrictions:
    """All that acts on the coefficients, in their own units."""

    regularizer: Penalty | None
    bounds: tuple[Vector, Vector] | None
    constraints: tuple[Float[Array, "k n"], Float[Array, " k"]] | None

    def __bool__(self) -> bool:
        return any(part is not None for part in (self.regularizer, self.bounds, self.constraints))

    def summands(self) -> list[Summand]:
        return [] if self.regularizer is None else ops.summands(self.regularizer)

    def costs(self, coef: Vector) -> Vector:
        return (
            jnp.zeros_like(coef) if self.regularizer is None else ops.value(self.regularizer, coef)
        )

    def cost(self, coef: Vector) -> Scalar:
        return jnp.sum(self.costs(coef))

    def regularized(self, n: int) -> Bool[Array, " n"]:
        acts = (summand.strength > 0 for summand in self.summands())
        return functools.reduce(operator.or_, acts, np.zeros(n, bool))  # type: ignore[arg-type, return-value]

    def bounded(self, n: int) -> Bool[Array, " n"]:
        if self.bounds is None:
            return jnp.zeros(n, bool)
        return (self.bounds[0] > -np.inf) | (self.bounds[1] < np.inf)

    def stops(self) -> list[Array]:
        """The values at which a coefficient can stick: bounds, and the regularizer's kinks."""
        stops = list(self.bounds or ())
        for strength, gain, shift, penalty in self.summands():
            for kink in (
                ()
                if ops.is_smooth(penalty)
                else ops.breakpoints(penalty) or [jnp.zeros_like(penalty.scale)]
            ):
                stops.append(jnp.where(strength > 0, (kink - shift) / gain, np.inf))
        return stops

    def clip(self, coef: Vector) -> Vector:
        return coef if self.bounds is None else jnp.clip(coef, *self.bounds)


class Prior(NamedTuple):
    """The entries of D @ coef are draws from the penalty's density."""

    D: Predictors
    penalty: Penalty


class GivenWeights(NamedTuple):
    """What became of weights that were not frequencies."""

    scale: Float[Array, " m"] | None  # of each row, from precision weights
    unit: Scalar  # sampling weights as they were given, over the task's


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """The arguments of `fit`, converted to arrays and checked for shape."""

    A: Predictors
    y: Float[Array, " m"]
    weights: Float[Array, " m"] | None
    penalty: Penalty
    restrictions: Restrictions
    marginal: bool = dataclasses.field(metadata={"static": True})
    extent: Float[Array, "2"] | None = None  # the shape of A before any padding
    # Whether it is for `fit_robust`, whose marginal criterion has priors on the shape.
    robust: bool = dataclasses.field(default=False, metadata={"static": True})
    varying: ShapeDesigns | None = None
    weighting: GivenWeights | None = None  # None for frequencies
    # If A is the Jacobian of a curve at its solution, what the curve adds to A @ coef. Only
    # derivatives see it: solvers take linear tasks.
    remainder: Callable[[Vector], Float[Array, " m"]] | None = None
    priors: tuple[Prior, ...] = ()

    def replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def data(self) -> list[Array]:
        """The arrays whose dtype sets the precision."""
        if isinstance(self.A, Operator):
            return [self.A.operator.in_structure()]
        return jax.tree.leaves((self.A, self.y))

    def astype(self, dtype: DTypeLike) -> "Task":
        """Every number in `dtype`, JAX's integers and booleans included."""
        floating = lambda tree: jax.tree.map(lambda x: convert(x, dtype), tree)
        limits = self.restrictions
        A = cast(self.A, dtype) if isinstance(self.A, Design) else floating(self.A)
        y, weights, bounds, constraints, extent, varying = floating(
            (self.y, self.weights, limits.bounds, limits.constraints, self.extent, self.varying)
        )
        rest = self.marginal, extent, self.robust, varying, floating(self.weighting)
        penalty, regularizer = cast((self.penalty, limits.regularizer), dtype)
        limits = Restrictions(regularizer, bounds, constraints)
        return Task(A, y, weights, penalty, limits, *rest, priors=cast(self.priors, dtype))

    @property
    def may_be_wide(self) -> bool:
        """Whether anything but the rows can determine the coefficients."""
        return self.restrictions.regularizer is not None or bool(self.priors)

    @property
    def is_mm(self) -> bool:
        """Whether the scale is to be an S-estimate's, since there is no likelihood to give it."""
        bounded = self.robust and ops.is_bounded(self.penalty)
        return bounded and ops.missing(self.penalty) == ["scale"] and self.varying is None

    def size(self) -> Float[Array, "2"]:
        """The numbers of rows and columns, without any padding."""
        return jnp.array(self.A.shape, self.y.dtype) if self.extent is None else self.extent

    def row_weights(self) -> Float[Array, " m"]:
        return jnp.ones_like(self.y) if self.weights is None else self.weights

    def predict(self, coef: Vector) -> Float[Array, " m"]:
        linear = self.A.mv(coef) if isinstance(self.A, Design) else self.A @ coef
        return linear if self.remainder is None else linear + self.remainder(coef)

    def transposed(self, u: Float[Array, " m"]) -> Vector:
        """Aᵀu."""
        return self.A.rmv(u) if isinstance(self.A, Design) else u @ self.A

    def residual(self, coef: Vector) -> Float[Array, " m"]:
        """y − A @ coef, and 0 on rows of weight 0, whose values must not count."""
        r = self.y - self.predict(coef)
        return r if self.weights is None else jnp.where(self.weights > 0, r, 0)
