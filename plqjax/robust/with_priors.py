"""The robust estimator, when priors share in determining the coefficients.

There may be a coefficient for each row, and then no subset of the rows gives a resistant start. So
the t is fitted to them all, the usual search is run on its residuals, and the rows that that keeps
are fitted again.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.precision import ByRow
from ..core.status import Limit
from ..linalg.design import Dense
from ..penalties import Penalty, SkewT, StudentT, ops
from ..penalties.named import huber_loss
from ..priors.approximation import Approximation
from ..priors.method import approximate, at_mode, started
from ..priors.posterior import Posterior
from ..priors.regression import Inferred
from ..problem.record import TIED_KAPPA, Record
from ..problem.task import Restrictions, Task
from ..runtime.control import Flag, do_while, select, when
from ..runtime.stages import stage
from ..solvers.driver import Options
from .detection import EXACT, Detection, detect
from .method import as_counts
from .outliers import RowMask
from .ties import Ties

_ROWS_PER_COLUMN = 5  # Rousseeuw and van Zomeren's least, for telling bad leverage points


class _UnlessTied(Penalty):
    """Huber's loss if y is `tied`, so that the fall-back needs no program of its own."""

    tied: Any = eqx.field(default=None, kw_only=True)

    def rho(self, z: Array) -> Array:
        return jnp.where(self.tied, huber_loss(z, -TIED_KAPPA, TIED_KAPPA), super().rho(z))  # type: ignore[safe-super]


class _StudentUnlessTied(_UnlessTied, StudentT):
    _symmetric: ClassVar[bool] = True


class _SkewUnlessTied(_UnlessTied, SkewT):
    pass


_FALLING_BACK: dict[type, type[Penalty]] = {StudentT: _StudentUnlessTied, SkewT: _SkewUnlessTied}


class _Turn(NamedTuple):
    start: Approximation
    aside: RowMask
    first: Flag  # the rough fit, whose residuals are searched


def robustly(posterior: Posterior, guess: ByRow, options: Options) -> Inferred:
    """`guess` is at the data's residuals."""
    given, (m, n) = posterior.penalties[0], posterior.data.design.shape
    weights = as_counts(posterior.data.offset, posterior.data.weight)[0]
    penalty, tied = unless_tied(posterior.data.offset, weights, given)
    posterior = posterior.with_data(weight=weights, penalty=penalty)
    aside: Any = np.zeros(m, bool)
    if isinstance(posterior.data.design, Dense) and m >= _ROWS_PER_COLUMN * n:
        search, form, _ = detect(_unregularized(posterior), None)
        aside, guess = _bad_leverage(posterior, guess, search, form.singular)
    kept, aside, found = without_outliers(
        posterior, started(posterior, guess), aside, tied, options
    )
    estimate = at_mode(kept, found, options)
    return Inferred(estimate, as_given(given, estimate.penalties[0]), aside, Record(tied=tied))


@stage
def unless_tied(y: ByRow, weights: ByRow, penalty: Penalty) -> tuple[Penalty, Flag]:
    """A t that falls back if y has many equal values, and whether it has."""
    if type(penalty) not in _FALLING_BACK or penalty.scale is not None:
        return penalty, jnp.array(False)
    tied = ties_of(y, weights).many
    return ops.replaced(_FALLING_BACK[type(penalty)](), tied=tied, **vars(penalty)), tied


def ties_of(y: ByRow, weights: ByRow) -> Ties:
    return Ties.of(y, weights, jnp.ones((), y.dtype), len(y))


def as_given(given: Penalty, fitted: Penalty) -> Penalty:
    """Undoes `unless_tied`."""
    return ops.replaced(given, **vars(fitted)) if isinstance(fitted, _UnlessTied) else fitted


def without_outliers(
    posterior: Posterior, start: Approximation, aside: RowMask, tied: Flag, options: Options
) -> tuple[Posterior, RowMask, Approximation]:
    """The posterior of the rows that are kept, the others, and its approximation.

    Without its tails the noise may vanish into a prior that has heavy ones. Those rows then stay.
    """

    def turn(last: _Turn) -> tuple[_Turn, tuple[RowMask, Approximation], Flag]:
        kept = _without(posterior, last.aside)
        found = approximate(kept, last.start, options, last.first)
        searched, task = of_residuals(kept, found, last.first)
        outliers = when(searched, lambda: _joined(aside, detect(task, None)[0].outliers), aside)
        # A gross outlier inflates Huber's scale, and so flattens the first fit.
        following, going = _next_turn(last, kept, found, outliers, when(tied, lambda: start, found))
        return following, (last.aside, found), going

    aside, found = do_while(turn, _Turn(start, aside, np.True_))  # type: ignore[arg-type]
    return _without(posterior, aside), aside, found


@stage
def _next_turn(
    last: _Turn, kept: Posterior, found: Approximation, outliers: RowMask, start: Approximation
) -> tuple[_Turn, Flag]:
    weights = kept.data.weight
    vanished = found.runs_through(weights) & ~last.start.runs_through(weights)
    again = vanished & jnp.any(last.aside != outliers)
    following = _Turn(select(last.first, start, last.start), outliers, jnp.array(False))
    return following, last.first | again


@stage
def _without(posterior: Posterior, rows: RowMask) -> Posterior:
    return posterior.with_data(weight=jnp.where(rows, 0, posterior.data.weight))


@stage
def _joined(first: RowMask, second: RowMask) -> RowMask:
    return first | second


def search_task(A: Array, y: ByRow, weights: ByRow) -> Task:
    return Task(A, y, weights, SkewT(), Restrictions(None, None, None), False, robust=True)


@stage
def of_residuals(
    posterior: Posterior, found: Approximation, wanted: Flag | np.bool_
) -> tuple[Flag, Task]:
    """Whether to search them, and their task. A fit through every point leaves nothing to judge.

    As in regression, a value of y that is far commoner than any other has no say in the search.
    """
    y, weights = posterior.data.offset, posterior.data.weight
    ties = ties_of(y, weights)
    z = found.studentised(posterior.residuals(found.beta)[0])
    # An exact fit leaves rounding errors, which are not to be told apart.
    exact = (found.limit == Limit.EXACT_FIT) & (abs(z) < EXACT * found.penalties[0].scale)
    z = jnp.where(exact, 0, z)
    searched = wanted & (weights @ (1 - found.leverage) > 1) & jnp.isfinite(z).all() & z.any()
    return searched, search_task(
        jnp.ones_like(z)[:, None], z, jnp.where(ties.spike & (y == ties.value), 0, weights)
    )


@stage
def _unregularized(posterior: Posterior) -> Task:
    data = posterior.data
    assert isinstance(data.design, Dense)
    return search_task(data.design.columns.T, data.offset, data.weight)


@stage
def _bad_leverage(
    posterior: Posterior, guess: ByRow, found: Detection, singular: Flag
) -> tuple[RowMask, ByRow]:
    """Those rows, and the residuals of the resistant fit; if the rows alone determine one."""
    return found.doubted & ~singular, jnp.where(singular, guess, posterior.residuals(found.coef)[0])
