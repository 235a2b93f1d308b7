"""Finding outliers when the scale varies: each row is judged against its own."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.control import select
from ..core.stages import stage
from ..linalg.design import Dense
from ..linalg.least_squares import leverages, whitener
from ..linalg.whitening import whiten
from ..model.links import coefficients, of_scale
from ..model.standard_form import StandardForm
from ..model.task import Task
from ..penalties import Quadratic, ops
from ..penalties.varying import as_varying
from .detection import Detection, detect, posed
from .outliers import Rows, is_needed
from .pilot import pilot_scale
from .subsampling import sample_size, subsample

# Rows that look like bad leverage are a noisy part of the data instead, if so many of them, and
# such a share, lie on each side of the fit.
_FEWEST_EACH_SIDE, _SHARE_EACH_SIDE = 2, 0.2
_FAINT = 1e-4  # the weight of the others in the pilot, for any column that no other row has


def detect_again(task: Task, form: StandardForm, first: Detection) -> Detection:
    """`first` took the noise to be alike in all rows."""
    if of_scale(task.varying) is None:
        return _merged(task, first, first, None)
    standard, scale = _standardised(task, form, first)
    return _merged(task, first, detect(standard)[0], scale)


@stage
def _standardised(
    task: Task, form: StandardForm, first: Detection
) -> tuple[Task, Float[Array, " m"]]:
    """The task with each row divided by a pilot's relative scale, and those scales."""
    assert task.varying is not None and isinstance(task.A, jax.Array)
    weights, r, doubted = task.row_weights(), task.residual(first.coef), first.bad_leverage
    fewer = jnp.minimum(jnp.sum(doubted & (r > 0)), jnp.sum(doubted & (r < 0))).astype(r.dtype)
    most = jnp.sum(doubted).astype(r.dtype)
    noisy = fewer >= jnp.maximum(_FEWEST_EACH_SIDE, _SHARE_EACH_SIDE * most)
    faint = jnp.where(first.codes | (doubted & ~noisy), _FAINT, 1).astype(r.dtype)
    pilot = task.replace(
        penalty=Quadratic(), weights=weights * faint, varying=of_scale(task.varying)
    )
    problem = posed(pilot, form)[0]
    size = sample_size(problem)
    sample = problem if size is None else subsample(problem, size)
    theta = pilot_scale(sample, problem.coordinates(first.coef), True)[1]

    eta = task.varying["scale"] @ coefficients(as_varying(problem.family), theta)["scale"]
    trusted = (weights > 0) & (faint == 1)
    low, high = eta.min(where=trusted, initial=np.inf), eta.max(where=trusted, initial=-np.inf)
    eta = jnp.clip(eta, low, high)
    scale = jnp.exp(eta - problem.mean(eta))
    scale = jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1)
    weights = jnp.where(first.codes, 0, weights)
    standard = task.replace(
        A=task.A / scale[:, None], y=task.y / scale, weights=weights, varying=None
    )
    return standard, scale


@stage
def _merged(
    task: Task, first: Detection, second: Detection, scale: Float[Array, " m"] | None
) -> Detection:
    """Ties show only in y itself. A varying shape is the remedy for a misfit, so none is noted."""
    found = select(first.record.tied, first, second)
    penalty, aside = found.penalty, _spared(task, found.outliers_if_misfit | first.codes)
    if scale is not None:
        penalty = ops.replaced(penalty, scale=penalty.scale * scale)
    return found._replace(
        penalty=penalty,
        suspects=_spared(task, found.suspects | first.codes),
        outliers=aside,
        outliers_if_misfit=aside,
        record=first.record._replace(misfit=False),
        exact=first.exact,
    )


def _spared(task: Task, aside: Rows) -> Rows:
    """`aside`, less any rows without which a shape's design would lose a level."""
    weight = task.row_weights() / jnp.sum(task.row_weights())
    for Z in (task.varying or {}).values():
        design = whiten(jnp.where(weight[:, None] > 0, Z, 0), weight, None).design
        assert isinstance(design, Dense)
        whitening = whitener(design, jnp.where(aside, 0, weight))
        aside &= ~is_needed(design, whitening, leverages(design, whitening))
    return aside
