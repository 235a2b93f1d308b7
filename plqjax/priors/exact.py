"""A posterior whose penalties are all PLQ, as a problem for the interior point method."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.precision import Scalar
from ..linalg.design import Diagonal
from ..penalties.coordinates import family_of
from ..problem.problem import Problem
from ..problem.task import Restrictions, Vector
from ..problem.terms import Term, inequalities, penalised
from ..solvers.driver import Options, Run, stopped
from ..solvers.interior_point.kkt import Iterate, by_structure
from ..solvers.interior_point.method import PrimalDualMethod
from ..solvers.starts import Point
from .curvatures import usual_curvatures
from .posterior import ByTerm, Posterior

_MOST_STEPS = 200  # it takes some tens, so a run that is still going has been stopped by rounding


class ExactMove(NamedTuple):
    move: Vector
    slopes: ByTerm
    optimality: Scalar
    run: Run


class _Stiff(PrimalDualMethod):
    """For terms that may differ in strength by many powers of ten."""

    def __init__(self, problem: Problem, tol: float, gain: Callable[[Vector], Scalar]) -> None:
        start = Point(jnp.zeros_like(problem.origin), problem.origin[:0])
        super().__init__(problem, start, tol, by_structure)
        self.gain = gain

    def refreshed(self, z: Iterate) -> Iterate:
        """A stiff row would magnify the rounding of β, anew in each step, so the residuals stay."""
        return z

    def imbalance(self, forces: list[Array], gradients: list[Array], slope: Scalar) -> Scalar:
        """Most of a gradient is the rounding of stiff rows' slopes, which costs nothing."""
        return self.gain(sum(gradients))  # type: ignore[arg-type]


def exact_move(posterior: Posterior, beta: Vector, options: Options) -> ExactMove:
    """From β to the mode. As in a standard form, residuals and the data's columns are of size 1."""
    data, residuals, dtype = posterior.data, posterior.residuals(beta), beta.dtype
    unit = jnp.maximum(posterior.size_of(residuals[0]), posterior.least_size())
    total, rows = jnp.sum(data.weight), jnp.sum((data.weight > 0).astype(dtype))
    norms = jnp.sqrt(data.design.gram_diagonal(data.weight / total))
    inverse = 1 / jnp.where(norms > 0, norms, jnp.mean(norms, where=norms > 0))
    scaled = posterior.rescaled(1 / unit)
    designs = [design.scale_columns(inverse) for design in posterior.designs]

    terms = [Term(designs[0], residuals[0] / unit, data.weight / total)]
    for term, design, r in list(zip(scaled.terms, designs, residuals, strict=True))[1:]:
        pairs = rows * jnp.maximum(jnp.sum((term.weight > 0).astype(dtype)), 1)
        if term.penalty is None:
            terms.append(inequalities(design, jnp.where(term.weight > 0, r / unit, -np.inf), pairs))
        else:
            terms.append(penalised(design, r / unit, term.weight / total, term.penalty, pairs))
    # Constraints, even none, have the method look for a proof that the hard terms are infeasible.
    none = (jnp.zeros((0, len(beta)), dtype), beta[:0]) if terms[-1].hard else None
    problem = Problem(
        tuple(terms), family_of(scaled.penalties[0], dtype), Restrictions(None, None, none), beta,
        Diagonal(unit * inverse), total, rows, jnp.array(data.design.shape, dtype), None,
        posterior.status,
    )  # fmt: skip
    usual, level = usual_curvatures(posterior, residuals[0])
    normal = posterior.normal(usual)

    def gain(gradient: Vector) -> Scalar:
        gradient /= unit * inverse
        return total * abs(gradient @ normal.solve(gradient)) / level

    method = _Stiff(problem, options.tolerance(dtype), gain)
    state, run = method.run(Options(max_steps=min(options.max_steps, _MOST_STEPS)))
    run = run._replace(status=stopped(run.steps >= _MOST_STEPS, run.status))

    slopes = [x / unit for x in method.slopes(state.z)]
    for k, (given, term) in list(enumerate(zip(posterior.terms, terms, strict=True)))[1:]:
        factor = total * term.weight / (given.weight * designs[k].row_norms())
        slopes[k] = jnp.where(term.weight > 0, slopes[k] * factor, 0)
    return ExactMove(problem.basis.mv(state.z.beta), slopes, state.optimality, run)
