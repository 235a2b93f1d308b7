"""The order and the kind of roughness, by their errors on points that are held out.

The bound on the marginal likelihood sets scales well, but is looser for heavy tails, so it cannot
compare families.
"""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.precision import ByRow, Scalar
from ..penalties import Penalty, StudentT, ops
from ..priors.marginal import Approximation
from ..priors.method import approximate, started
from ..priors.posterior import Posterior
from ..runtime.control import scan
from ..runtime.stages import stage
from ..solvers.driver import Options
from .knots import ORDERS, Order
from .series import Series, posed

GAUSSIAN_NU, _CAUCHY_NU = 1e12, 1.0  # as members of one family, they share their programs
_FOLDS = 5
_HELD_OUT = 10_000  # points: a longer series runs only the folds that it takes to score so many
# A curve with this many degrees of freedom a point runs through them. It predicts their neighbours
# well, but keeps their noise and has no measure of it, so its error counts this many times.
_THROUGH, _HANDICAP = 0.75, 2


def chosen(
    series: Series,
    guess: tuple[ByRow, Scalar],
    loss: Penalty,
    roughness: Penalty | None,
    order: int | None,
    robust: bool,
    options: Options,
) -> tuple[Penalty, Order]:
    """Whichever of `roughness` and `order` is None."""
    kinds = (GAUSSIAN_NU, _CAUCHY_NU)[: 2 if roughness is None else 1]
    candidates = np.array(list(itertools.product(kinds, ORDERS if order is None else [order])))
    folds = min(math.ceil(_HELD_OUT * _FOLDS / len(series.y)), _FOLDS)
    trials = np.array([(*x, fold) for x in candidates for fold in range(folds)], series.y.dtype)

    def scored(_: None, trial: Array) -> tuple[None, Scalar]:
        training, model = _training(series, trial), _model(trial, roughness, order)
        posterior = posed(training, loss, *_with_order(model, order), robust)
        found = approximate(posterior, started(posterior, *guess), options, np.True_)
        return None, _held_out_loss(series, posterior, found)

    best = _best(scan(scored, None, trials), trials, folds)  # type: ignore[arg-type]
    return _with_order(_model(best, roughness, order), order)


def _with_order(model: tuple[Penalty, Array], order: int | None) -> tuple[Penalty, Order]:
    return model[0], model[1] if order is None else order


@stage
def _model(trial: Array, roughness: Penalty | None, order: int | None) -> tuple[Penalty, Array]:
    kind = ops.replaced(StudentT(), nu=trial[0]) if roughness is None else roughness
    return kind, trial[1].astype("int32")


@stage
def _training(series: Series, trial: Array) -> Series:
    """Knots take turns, so that each point that is held out has its neighbours, but not its ties."""
    picker = series.knots.picker(series.y)
    rank = picker.picked(jnp.cumsum(picker.rmv(series.weights) > 0, dtype="int32"))
    held = rank % _FOLDS == trial[2].astype("int32")
    return series._replace(weights=jnp.where(held, 0, series.weights))


@stage
def _held_out_loss(series: Series, posterior: Posterior, found: Approximation) -> Scalar:
    """The absolute error, which no outlier dominates."""
    r = posterior.data.residual(found.beta)
    loss = (series.weights - posterior.data.weight) @ abs(r)
    weights = posterior.data.weight
    loss *= jnp.where(weights @ found.leverage > _THROUGH * jnp.sum(weights), _HANDICAP, 1)
    return jnp.where((found.run.steps > 0) & ~jnp.isnan(loss), loss, np.inf)


@stage
def _best(losses: Array, trials: Array, folds: int) -> Array:
    return jnp.asarray(trials)[folds * jnp.argmin(losses.reshape(-1, folds).sum(axis=1))]
