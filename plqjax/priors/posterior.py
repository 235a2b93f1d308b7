"""A fit with priors, as the solvers see it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..core.precision import TINY, Scalar, epsilon, sliver
from ..linalg.normal import Factorable, Normal, normal_matrix
from ..penalties import Penalty, ops
from ..penalties.coordinates import Family, family_of
from ..problem.centring import typical
from ..problem.task import Vector
from ..problem.terms import Term

ByTerm = list[Array]  # a value for each row of each term


class Posterior(NamedTuple):
    """The data's term, and then the others. Only the data's penalty may be built from parts."""

    terms: tuple[Term, ...]
    padding: Vector  # 1 for each column that no term has, and 0 for the rest
    status: Int[Array, ""]  # RUNNING, or why there is nothing to solve
    independent: bool  # whether the rows of the priors are known to be linearly independent
    robust: bool = False  # whether the shape of the noise has the priors of `fit_robust`

    @property
    def data(self) -> Term:
        return self.terms[0]

    @property
    def designs(self) -> list[Factorable]:
        return [term.design for term in self.terms]  # type: ignore[misc]

    @property
    def penalties(self) -> list[Penalty]:
        return [term.penalty for term in self.terms if term.penalty is not None]

    @property
    def is_given(self) -> bool:
        return not any(map(ops.missing, self.penalties))

    @property
    def is_gaussian(self) -> bool:
        return all(map(ops.is_quadratic, self.penalties)) and not self.terms[-1].hard

    def families(self) -> list[Family]:
        """A prior's scale can be far below the noise's, so only its own rounding bounds it."""
        dtype, (loss, *priors) = self.padding.dtype, self.penalties
        return [family_of(loss, dtype), *(family_of(x, dtype, epsilon(dtype) ** 2) for x in priors)]

    def without_limits(self) -> "Posterior":
        """The terms that are hard come last."""
        return self._replace(terms=tuple(term for term in self.terms if not term.hard))

    def with_data(self, **changes: Any) -> "Posterior":
        return self._replace(terms=(self.data._replace(**changes), *self.terms[1:]))

    def with_penalties(self, penalties: Sequence[Penalty]) -> "Posterior":
        soft = (term._replace(penalty=p) for term, p in zip(self.terms, penalties, strict=False))
        return self._replace(terms=(*soft, *self.terms[len(penalties) :]))

    def rescaled(self, factor: Scalar) -> "Posterior":
        """The same, for residuals and coefficients that are `factor` times as large."""
        terms = (term._replace(offset=term.offset * factor) for term in self.terms)
        penalties = [ops.rescaled(penalty, factor) for penalty in self.penalties]
        return self._replace(terms=tuple(terms)).with_penalties(penalties)

    def residuals(self, beta: Vector) -> ByTerm:
        """They are 0 on rows of weight 0, whose values must not count."""
        return [jnp.where(term.weight > 0, term.residual(beta), 0) for term in self.terms]

    def changes(self, move: Vector) -> ByTerm:
        """What a move takes from the residuals."""
        return [jnp.where(term.weight > 0, term.design.mv(move), 0) for term in self.terms]

    def roundings(self, beta: Vector) -> ByTerm:
        """The error in each residual, from storing the coefficients."""
        return [epsilon(beta.dtype) * x.magnitudes().mv(abs(beta)) for x in self.designs]

    def loss(self, residuals: ByTerm) -> Scalar:
        """The sum of the penalties."""
        each = zip(self.terms, self.penalties, residuals, strict=False)
        return sum(term.weight @ ops.value(penalty, r) for term, penalty, r in each)  # type: ignore[return-value]

    def descent(self, slopes: ByTerm) -> Vector:
        """Minus the gradient, if the rows have those slopes."""
        pairs = zip(self.terms, slopes, strict=True)
        return sum(term.design.rmv(term.weight * slope) for term, slope in pairs)  # type: ignore[return-value]

    def normal(self, curvatures: Sequence[Array]) -> Normal:
        weights = [term.weight * x for term, x in zip(self.terms, curvatures, strict=True)]
        return normal_matrix(self.designs, weights, self.padding)

    def size_of(self, r: Array) -> Scalar:
        """A typical value for the data's rows, and 0 only if they all are."""
        weight = self.data.weight
        return typical(r, weight / (jnp.sum(weight) + TINY), len(weight))

    def least_size(self) -> Scalar:
        """A residual that is negligible beside the variation in y. Units make that y of order 1."""
        y, weight = self.data.offset, self.data.weight
        spread = self.size_of(y - weight @ y / (jnp.sum(weight) + TINY))
        return sliver(y.dtype) * jnp.clip(spread, sliver(y.dtype), 1)
