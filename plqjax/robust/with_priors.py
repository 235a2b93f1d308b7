"""The robust estimator, when priors share in determining the coefficients.

There may be a coefficient for each row, and then no subset of the rows gives a resistant start. So
the t is fitted to them all, the usual search is run on its residuals, and the rows that that keeps
are fitted again.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.precision import ByRow
from ..linalg.design import Dense
from ..penalties import Penalty, SkewT, StudentT, ops
from ..penalties.named import huber_loss
from ..priors.marginal import Approximation
from ..priors.method import approximate, at_mode, started
from ..priors.posterior import Posterior
from ..priors.regression import Inferred
from ..problem.record import TIED_KAPPA, Record
from ..problem.task import Restrictions, Task
from ..runtime.control import Flag, do_while, when
from ..runtime.stages import stage
from ..solvers.driver import Options
from .detection import Detection, detect
from .method import counted
from .outliers import RowMask
from .ties import Ties

_ROWS_PER_COLUMN = 5  # Rousseeuw and van Zomeren's least, for telling bad leverage points


class _UnlessTied(SkewT):
    """Huber's loss if y is `tied`, so that the fall-back needs no program of its own."""

    tied: Any = None

    def rho(self, z: Array) -> Array:
        return jnp.where(self.tied, huber_loss(z, -TIED_KAPPA, TIED_KAPPA), super().rho(z))


def robustly(posterior: Posterior, guess: ByRow, options: Options) -> Inferred:
    """`guess` is at the data's residuals."""
    given, (m, n) = posterior.penalties[0], posterior.data.design.shape
    weights, penalty, tied = unless_tied(posterior.data.offset, posterior.data.weight, given)
    posterior = posterior.with_data(weight=weights, penalty=penalty)
    aside: Any = np.zeros(m, bool)
    if isinstance(posterior.data.design, Dense) and m >= _ROWS_PER_COLUMN * n:
        found, form, _ = detect(_unregularized(posterior), None)
        aside, guess = _bad_leverage(posterior, guess, found, form.singular)
    kept, aside, found = without_outliers(
        posterior, started(posterior, guess), aside, tied, options
    )
    estimate = at_mode(kept, found, options)
    penalties = [as_given(given, estimate.penalties[0]), *estimate.penalties[1:]]
    return Inferred(estimate._replace(penalties=penalties), aside, Record(tied=tied))


@stage
def unless_tied(y: ByRow, weights: ByRow, penalty: Penalty) -> tuple[ByRow, Penalty, Flag]:
    """The weights of `fit_robust`; a t that falls back if y has many equal values; and whether."""
    weights = counted(y, weights)[0]
    if type(penalty) not in (SkewT, StudentT) or penalty.scale is not None:
        return weights, penalty, jnp.array(False)
    tied = Ties.of(y, weights, jnp.ones((), y.dtype), len(y)).many
    shape = {"nu": penalty.nu, "tau": getattr(penalty, "tau", jnp.full((), 0.5, y.dtype))}  # type: ignore[attr-defined]
    return weights, ops.replaced(_UnlessTied(), tied=tied, **shape), tied


def as_given(given: Penalty, fitted: Penalty) -> Penalty:
    """Undoes `unless_tied`."""
    if not isinstance(fitted, _UnlessTied):
        return fitted
    return ops.replaced(given, nu=fitted.nu, tau=fitted.tau, scale=fitted.scale)


def without_outliers(
    posterior: Posterior, start: Approximation, aside: RowMask, tied: Flag, options: Options
) -> tuple[Posterior, RowMask, Approximation]:
    """The posterior of the rows that are kept, the others, and its approximation."""

    def turn(last: tuple[Approximation, RowMask, Any]) -> tuple[tuple, tuple, Flag]:
        start, aside, first = last
        kept = _without(posterior, aside)
        found = approximate(kept, start, options, first)
        searched, task = _of_residuals(kept, found, first, tied)
        outliers = when(searched, lambda: _joined(aside, detect(task, None)[0].outliers), aside)
        return (found, outliers, np.False_), (kept, aside, found), first

    return do_while(turn, (start, aside, np.True_))


@stage
def _without(posterior: Posterior, rows: RowMask) -> Posterior:
    return posterior.with_data(weight=jnp.where(rows, 0, posterior.data.weight))


@stage
def _joined(first: RowMask, second: RowMask) -> RowMask:
    return first | second


def _task(A: Array, y: ByRow, weights: ByRow) -> Task:
    return Task(A, y, weights, SkewT(), Restrictions(None, None, None), False, robust=True)


@stage
def _of_residuals(
    posterior: Posterior, found: Approximation, wanted: Flag, tied: Flag
) -> tuple[Flag, Task]:
    """Whether to search them, and their task. A fit through every point leaves nothing to judge."""
    weights = posterior.data.weight
    z = found.studentised(posterior.residuals(found.beta)[0])
    searched = wanted & ~tied & (weights @ (1 - found.leverage) > 1) & jnp.isfinite(z).all()
    return searched, _task(jnp.ones_like(z)[:, None], z, weights)


@stage
def _unregularized(posterior: Posterior) -> Task:
    data = posterior.data
    assert isinstance(data.design, Dense)
    return _task(data.design.columns.T, data.offset, data.weight)


@stage
def _bad_leverage(
    posterior: Posterior, guess: ByRow, found: Detection, singular: Flag
) -> tuple[RowMask, ByRow]:
    """Those rows, and the residuals of the resistant fit; if the rows alone determine one."""
    return found.doubted & ~singular, jnp.where(singular, guess, posterior.residuals(found.coef)[0])
