"""Fitting an additive model: each smooth and each random factor is a Gaussian prior.

- The default fits a t to every row, runs `search` on its residuals, and fits the others again.
- A convex loss beside absorbed effects alone has its joint likelihood maximised, as with dummies.
- Any other loss has its marginal likelihood maximised. If that has no approximation, the priors are
  taken from the default's fit.
- A quantile then has its priors set by `calibration`, and is fitted again.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..core.precision import ByRowOnHost
from ..core.status import Status
from ..likelihood.method import as_solver, maximised
from ..penalties import Penalty, Quadratic, ops
from ..priors.approximation import Approximation
from ..priors.inputs import as_options, can_approximate, require_solvable
from ..priors.method import Estimate, approximate, at_mode, estimated, started
from ..priors.posing import Matrices, posterior_of
from ..priors.posterior import Posterior
from ..priors.regression import Inferred, posterior_solution
from ..problem.diagnosis import refuse
from ..problem.record import Record
from ..problem.scaling import divided, under_weighting, undivided
from ..problem.solution import Solution
from ..problem.task import Restrictions, Task
from ..problem.weighting import Weighting, with_weighting
from ..robust.interface import ROBUST_PENALTY
from ..robust.method import as_counts
from ..robust.searched_rows import FURTHEST
from ..robust.with_priors import as_given, unless_tied
from ..runtime.buckets import padded
from ..runtime.calls import call, execute
from ..runtime.stages import stage
from .calibration import is_quantile, prior_strength, widest
from .design import AdditiveDesign
from .search import Searched, SpreadVariables, coded, dispensable_under_priors, searched

_OPTIONS = as_options(None, None, None, False)


def fit_additive(
    design: AdditiveDesign,
    y: ByRowOnHost,
    losses: Sequence[Penalty | None],
    weights: ByRowOnHost | None,
    weighting: Weighting,
    variables: SpreadVariables | None,
    progress: bool,
) -> list[Solution]:
    """A fit for each of the `losses`, in which None is the default. Their arrays are NumPy's."""
    given = np.ones(len(y)) if weights is None else weights
    basis = design.whitening(given)
    whitened = design._replace(columns=design.columns @ basis)
    task = whitened.task(y, given, ROBUST_PENALTY)
    task = task if weights is None else with_weighting(task, weighting)
    method = _Method(whitened, variables, progress)

    def solved(loss: Penalty | None) -> Solution:
        if loss is None:
            found = _reviewed(method.by_default, task)
        else:
            found = _reviewed(method.by_likelihood, task.replace(penalty=loss))
        found, n = jax.tree.map(np.array, found), len(basis)
        coef = np.concatenate([basis @ found.coef[:n], found.coef[n : n + design.width]])
        aside = None if found.set_aside is None else found.set_aside[: len(y)]
        found = dataclasses.replace(found, coef=coef, set_aside=aside, priors=found.priors or None)
        return found._noting(regularized=bool(task.priors))

    return [solved(loss) for loss in losses]


def _reviewed(fit: Callable[[Task], Solution], task: Task) -> Solution:
    def review(solution: Solution, dtype: np.dtype) -> str | None:
        if int(solution.status) == Status.INVALID_INPUT:
            refuse(task.replace(priors=()), dtype, Status.INVALID_INPUT, None)
        if not np.isfinite(np.asarray(solution.coef)).all():
            raise ValueError(f"There is no fit. {solution.message}")
        return None if solution.converged else solution.message

    return call(lambda dtype: under_weighting(task.astype(dtype), fit), task, [task.y], review)


@dataclasses.dataclass
class _Method:
    """It fits tasks that differ only in their loss."""

    design: AdditiveDesign
    variables: SpreadVariables | None
    progress: bool
    pilot: tuple[Solution, Searched] | None = None  # the default's fit, once a loss has needed it

    def by_default(self, task: Task) -> Solution:
        return self._robustly(task)[0]

    def by_likelihood(self, task: Task) -> Solution:
        loss, is_mm = task.penalty, task.replace(robust=True).is_mm
        borrows = is_mm or (task.priors and not can_approximate(loss))
        calibrates = task.priors and is_quantile(loss)
        if self.variables is None and not (borrows or calibrates):
            return self._maximised(task, _deviations(task))
        self.pilot = self.pilot or self._robustly(task.replace(penalty=ROBUST_PENALTY))
        pilot, found = self.pilot
        if is_mm:
            task = task.replace(penalty=ops.replaced(loss, scale=found.scale))
        if borrows:
            task = _with_priors(task, pilot.priors or ())

        def maximised(task: Task) -> Solution:
            solution = self._maximised(task, _residuals(task, pilot.coef))
            if calibrates:
                return self._calibrated(task, solution, pilot)
            return _beyond_reach(task, solution) if is_mm else solution

        solution = self._following(task, found, pilot.coef, maximised)
        return solution if pilot.converged else dataclasses.replace(solution, status=pilot.status)

    def _run(self, compute: Callable[..., Any], *args: Any) -> Any:
        return execute(compute, *args, bar=("regress", None) if self.progress else None)

    def _maximised(self, task: Task, guess: Any) -> Solution:
        """`guess` is at the residuals."""
        priors = tuple(prior.penalty for prior in task.priors)
        if ops.is_plq(task.penalty) and not any(map(ops.missing, priors)):
            return dataclasses.replace(self._jointly(task), priors=priors)
        return self._marginally(task, guess)

    def _marginally(self, task: Task, guess: Any) -> Solution:
        require_solvable(task.penalty, {})
        estimate = self._run(estimated, posterior := _posterior(task), guess, _OPTIONS)
        found = Inferred(estimate, estimate.penalties[0], record=Record(marginal=True))
        return posterior_solution(task, posterior, None, found)

    def _calibrated(self, task: Task, first: Solution, pilot: Solution) -> Solution:
        """The `first` fit again, with its loss as it is. The `pilot` is the default's."""
        r, weights = np.asarray(_residuals(task, pilot.coef)), np.asarray(task.weights)
        strength = prior_strength(first.penalty, r, weights)
        priors = [strength * x for x in widest(first.priors or (), pilot.priors or ())]
        last = self._marginally(_with_priors(task, priors).replace(penalty=first.penalty), r)
        last = dataclasses.replace(last, _estimated=first._estimated)
        return last if first.converged else dataclasses.replace(last, status=first.status)

    def _jointly(self, task: Task) -> Solution:
        """Priors that are given are a ridge."""
        strengths = np.zeros(task.A.shape[1])
        for own, prior in zip(self.design.priors, task.priors, strict=True):
            strengths[own] = float(prior.penalty.scale) ** -2
        ridge = ops.converted(strengths * Quadratic(scale=1.0)) if task.priors else None
        task = task.replace(priors=(), restrictions=Restrictions(ridge, None, None))
        return maximised(task.astype(float), as_solver(None, task, None, None, self.progress))

    def _robustly(self, task: Task) -> tuple[Solution, Searched]:
        task = task.replace(y=_within_reach(task), robust=True)
        weights = as_counts(task.y, task.weights)[0]
        codes = coded(self.design, task.y, weights)
        posed = lambda task, out, loss: _posterior(
            task.replace(weights=np.where(out, 0, weights), penalty=loss)
        )
        others: Any = np.where(codes, 0, weights)
        loss, tied = unless_tied(task.y, others, task.penalty)
        every = posed(task, False, loss)
        without = lambda rows: dispensable_under_priors(every, rows) if np.any(rows) else rows
        posterior = posed(task, without(codes), loss)
        start = started(posterior, _deviations(task))
        first = self._run(approximate, posterior, start, _OPTIONS, np.True_)
        found = searched(self.design, self.variables, posterior, first)
        found = found._replace(spread=found.spread and found.spread.even()) if tied else found
        aside = without(codes | np.asarray(found.outliers))

        def refitted(task: Task) -> Solution:
            # A gross outlier inflates Huber's scale, and so flattens the first fit.
            estimate = self._run(
                _estimated_from, posed(task, aside, loss), start if tied else first
            )
            penalty = as_given(task.penalty, estimate.penalties[0])
            record = Record(marginal=True, coded=codes.any(), tied=tied)
            return posterior_solution(
                task, _posterior(task), None, Inferred(estimate, penalty, aside, record)
            )

        return self._following(task, found, first.beta, refitted), found

    def _following(
        self, task: Task, found: Searched, coef: Any, fit: Callable[[Task], Solution]
    ) -> Solution:
        """The `fit` of the rows, each over its scale at those coefficients."""
        if self.variables is None or found.spread is None:
            return fit(task)
        scale = found.spread.relative_scale(self.variables.at(self.design.line(coef)))
        scale = padded(scale, task.y.shape, 1)
        solution = undivided(fit(divided(task, scale)), task.weights, scale)
        solution = dataclasses.replace(solution, _spread=found.spread)
        return solution._noting(auto=True, uneven=found.spread.uneven)


def _beyond_reach(task: Task, solution: Solution) -> Solution:
    """The rows to which a bounded loss gives no weight are set aside."""
    far = abs(_residuals(task, solution.coef)) >= ops.breakpoints(task.penalty)[1]
    return dataclasses.replace(solution, set_aside=dispensable_under_priors(_posterior(task), far))


_residuals = stage(Task.residual)


def _with_priors(task: Task, penalties: Sequence[Penalty]) -> Task:
    pairs = zip(task.priors, map(ops.converted, penalties), strict=True)
    return task.replace(priors=tuple(prior._replace(penalty=given) for prior, given in pairs))


def _posterior(task: Task) -> Posterior:
    priors = [prior.D for prior in task.priors]
    return posterior_of(task, Matrices(task.A, priors, None, None, None, True))  # type: ignore[arg-type]


def _deviations(task: Task) -> Any:
    """A guess at the residuals."""
    y = np.asarray(task.y)
    return y - np.median(y[np.asarray(task.weights) > 0])


def _within_reach(task: Task) -> Any:
    """y, with any value that is so far out that its weight would underflow drawn in."""
    y, deviations = np.asarray(task.y), _deviations(task)
    sizes = abs(deviations[(np.asarray(task.weights) > 0) & (deviations != 0)])
    reach = FURTHEST * np.median(sizes) if len(sizes) else np.inf
    return np.where(abs(deviations) > reach, np.sign(deviations) * reach, y)


def _estimated_from(posterior: Posterior, start: Approximation) -> Estimate:
    return at_mode(posterior, approximate(posterior, start, _OPTIONS, np.False_), _OPTIONS)
