"""The order and the kind of roughness, by their errors on points that are held out.

The bound on the marginal likelihood sets scales well, but is looser for heavy tails, so it cannot
compare families.
"""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.precision import TINY, ByRow, Scalar
from ..penalties import ops
from ..priors.approximation import Approximation
from ..priors.method import approximate, started
from ..priors.posterior import Posterior
from ..problem.centring import QUARTILE
from ..runtime.control import Flag, scan, when
from ..runtime.stages import stage
from ..solvers.driver import Options
from .knots import Order
from .model import SmoothModel
from .series import Series, posed

GAUSSIAN_NU, _CAUCHY_NU = 1e12, 1.0  # as members of one family, they share their programs
_FOLDS = 5
_KNEE = 2 / QUARTILE  # √ν, over the median size of standard noise
_HELD_OUT = 10_000  # points: a longer series runs only the folds that it takes to score so many
# A curve that runs through the points predicts their neighbours well, but keeps their noise. So its
# error counts this many times.
_HANDICAP = 2


def chosen(
    series: Series, guess: tuple[ByRow, Scalar], model: SmoothModel, options: Options
) -> SmoothModel:
    """The model, with what it has `to_choose` filled in."""
    kinds = (GAUSSIAN_NU, _CAUCHY_NU)[: 1 + ("kind" in model.to_choose)]
    needed = math.ceil(_HELD_OUT * _FOLDS / len(series.y))
    # The last fold holds nothing out. It shows whether the fit itself would run through the points.
    folds = range(min(needed, _FOLDS + 1))
    trials: Any = np.array(list(itertools.product(kinds, model.orders, folds)), series.y.dtype)

    def scored(_: None, trial: Array) -> tuple[None, tuple[Scalar, Flag]]:
        posterior = posed(_training(series, trial), tried := _tried(model, trial))
        found = approximate(posterior, started(posterior, *guess), options, np.True_)
        return None, _judged(series, tried.order, posterior, found, guess[1])

    return _tried(model, _best(*scan(scored, None, trials), trials, len(folds)))


def _tried(model: SmoothModel, trial: Array) -> SmoothModel:
    nu, order = _read(trial)
    if "kind" in model.to_choose:
        model = model._replace(roughness=ops.replaced(model.roughness, nu=nu))
    return model._replace(order=order) if "order" in model.to_choose else model


@stage
def _read(trial: Array) -> tuple[Scalar, Array]:
    return trial[0], trial[1].astype("int32")


@stage
def _training(series: Series, trial: Array) -> Series:
    """Knots take turns, so that a point that is held out has its neighbours, but not its ties."""
    picker = series.knots.picker(series.y)
    rank = picker.picked(jnp.cumsum(picker.rmv(series.weights) > 0, dtype="int32"))
    held = rank % _FOLDS == trial[2].astype("int32")
    return series._replace(weights=jnp.where(held, 0, series.weights))


@stage
def _judged(
    series: Series, order: Order, posterior: Posterior, found: Approximation, size: Scalar
) -> tuple[Scalar, Flag]:
    """The loss on the points that were held out, and whether it runs through the others.

    The loss is that of a t₄ with one scale for all candidates, so no outlier or jump dominates.
    """
    data, weights = posterior.data, posterior.data.weight
    # With order 1, a jump may fall on either side of a knot that has no data, and rounding decides
    # which the fit takes. The mean over both is on the line between the knot's neighbours.
    line = lambda: series.knots.interpolated(found.beta, data.design.rmv(weights) > 0)
    z = data.residual(when(jnp.equal(order, 1), line, found.beta)) / (_KNEE * size + TINY)
    loss = (series.weights - weights) @ jnp.log(jnp.hypot(1, z))
    sound = (found.run.steps > 0) & ~jnp.isnan(loss)
    return jnp.where(sound, loss, np.inf), found.runs_through(weights)


@stage
def _best(losses: Array, through: Array, trials: Array, folds: int) -> Array:
    through = through.reshape(-1, folds).any(axis=1)
    scores = losses.reshape(-1, folds).sum(axis=1) * jnp.where(through, _HANDICAP, 1)
    return jnp.asarray(trials)[folds * jnp.argmin(scores)]
