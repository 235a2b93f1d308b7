"""The S-estimate: the coefficients whose residuals have the least M-scale.

Nearly half of the rows can be anywhere without carrying it off. As in the fast-S algorithm, many
starts take a few reweighting steps on a sample of the rows, and the best go on. No step depends on
the columns' basis or on the units of y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.precision import TINY, Scalar, epsilon, root_epsilon
from ..linalg.design import Dense, Tabulated
from ..linalg.least_squares import least_squares
from ..problem.centring import QUARTILE, typical
from ..problem.problem import Problem
from ..problem.task import Task, Vector
from ..runtime import progress
from ..runtime.control import Flag, repeat
from .subsampling import subsample

# The bisquare with this cut-off has a mean of 1/2 under standard Gaussian noise.
CUT = 1.54764
_SCALE_STEPS = 3  # of Newton's method in the logarithm, from the last scale
_FIRST_STEPS, _FINALISTS, _MOST_STEPS = 2, 6, 500
_ROUGH = 1e-3  # a relative fall in the scale that is not worth another step, while choosing
_FEWEST_ROWS, _ROWS_PER_COLUMN = 400, 20  # in the sample that the starts are tried on
# Random subsets are tried as far as so many operations a step allow. With a fifth of the rows bad,
# 128 nearly always include a clean one up to 10 columns. Past that, projections have to do.
_MOST_SUBSETS, _OPERATIONS, _SUBSET_ROWS = 128, 2e7, 1.25
_POWER_STEPS = 4
_KNEE, _SETTLED, _MOST_HUBER_STEPS = 0.5, 0.98, 60


class SEstimate(NamedTuple):
    beta: Vector
    scale: Scalar


class _Descent(NamedTuple):
    found: SEstimate  # a batch
    steps: Array
    going: Flag


def s_estimate(problem: Problem, floor: Scalar, projections: bool = True) -> SEstimate:
    """A rough one, whose scale is at least `floor`. Unless `projections`, it has fewer starts."""
    m, n = problem.design.shape
    size = max(_FEWEST_ROWS, _ROWS_PER_COLUMN * n)
    few = subsample(problem, size) if m > 2 * size else problem
    base = _monotone_fit(problem, floor)
    r = few.residual(base)
    spread = jnp.maximum(typical(r, few.weight, few.extent[0]), floor)
    tame = few.weight * spread / jnp.maximum(abs(r), spread)
    chosen = [jnp.ones((1, len(r)), bool), *_subsets(few), *_halves(few, r / spread, projections)]
    assert isinstance(few.design, Dense)
    few = few.with_data(Tabulated.for_batch(few.design, sum(map(len, chosen))), few.y, few.weight)

    def start(rows: Bool[Array, " m"]) -> SEstimate:
        beta = base + least_squares(few.design, jnp.where(rows, tame, _faint(few) * tame), r)
        first = SEstimate(beta, _first_scale(few, beta, floor))
        return jax.lax.fori_loop(0, _FIRST_STEPS, lambda _, s: _step(few, s, floor), first)

    def merit(start: SEstimate) -> Scalar:
        """The scale; or among those at the floor, where that cannot tell, the loss."""
        loss = few.mean(1 - _inside(few.residual(start.beta), start.scale) ** 3)
        return jnp.where(start.scale > floor, start.scale, floor * loss)

    def best(found: SEstimate, count: int) -> SEstimate:
        index = jax.lax.top_k(-jnp.nan_to_num(jax.vmap(merit)(found), nan=np.inf), count)[1]
        return jax.tree.map(lambda x: x[index], found)

    found = jax.vmap(start)(jnp.concatenate(chosen))
    found = best(found, min(_FINALISTS, len(found.scale)))
    if len(r) < m:
        # A sample can miss the sound rows of a rare level, and the monotone fit has seen them all.
        pair = SEstimate(base, _first_scale(problem, base, floor))
        found = jax.tree.map(lambda x, y: x.at[-1].set(y), found, pair)
    return jax.tree.map(lambda x: x[0], best(refined_estimates(problem, found, floor, _ROUGH), 1))


def refined_estimates(problem: Problem, starts: SEstimate, floor: Scalar, tol: float) -> SEstimate:
    """A batch of estimates, after steps until none changes its scale by a share `tol`."""

    def advance(last: _Descent) -> _Descent:
        found = jax.vmap(lambda start: _step(problem, start, floor))(last.found)
        change = jnp.nanmax(abs(found.scale - last.found.scale) / found.scale)
        progress.update(jnp.int32(1), change)
        return _Descent(found, last.steps + 1, (change > tol) & (last.steps < _MOST_STEPS))

    return repeat(advance, _Descent(starts, jnp.int32(0), jnp.array(True))).found


def _scale_step(r: Array, weight: Array, fitted_share: Scalar, scale: Scalar) -> Scalar:
    """Newton's step in the logarithm of the scale, towards a mean loss of (1 − n/m)/2."""
    inside = _inside(r, scale)
    loss, rate = jnp.stack([1 - inside**3, 6 * inside**2 * (1 - inside)]) @ weight
    return (loss - (1 - fitted_share) / 2) / (rate + TINY)


def m_scale(problem: Problem, r: Float[Array, " m"], scale: Scalar, floor: Scalar) -> Scalar:
    """A few steps from `scale`."""
    share = problem.extent[1] / problem.total_weight
    return rescaled_m_scale(r, problem.weight, share, scale, floor)


def rescaled_m_scale(
    r: Array, weight: Array, fitted_share: Scalar, scale: Scalar, floor: Scalar
) -> Scalar:
    change = lambda scale: jnp.clip(_scale_step(r, weight, fitted_share, scale), -1, 1)
    step = lambda _, scale: jnp.maximum(scale * jnp.exp(change(scale)), floor)
    return jax.lax.fori_loop(0, _SCALE_STEPS, step, scale)


def following_scale(task: Task, found: SEstimate) -> Scalar:
    """The scale of an exact estimate, with its derivative in the task. It is stationary in β."""
    weights = task.row_weights()
    total = jnp.sum(weights)
    step = _scale_step(
        task.residual(found.beta), weights / total, task.size()[1] / total, found.scale
    )
    return found.scale * (1 + (step - jax.lax.stop_gradient(step)))


def _inside(r: Array, scale: Scalar) -> Array:
    """1 − (r/cut)², or 0."""
    return 1 - jnp.minimum(abs(r) / (CUT * scale), 1) ** 2


def _step(problem: Problem, last: SEstimate, floor: Scalar) -> SEstimate:
    """One of reweighted least squares."""
    r, cut = problem.residual(last.beta), CUT * last.scale
    # What the rows within the cut leave open, the others settle, as a median would.
    weight = _inside(r, last.scale) ** 2 + _faint(problem) * cut / jnp.maximum(abs(r), cut)
    beta = last.beta + least_squares(problem.design, problem.weight * weight, r)
    return SEstimate(beta, m_scale(problem, problem.residual(beta), last.scale, floor))


def _first_scale(problem: Problem, beta: Vector, floor: Scalar) -> Scalar:
    """It starts from the geometric mean, which a batch gets far more cheaply than a median."""
    r = problem.residual(beta)
    guess = jnp.exp(problem.mean(jnp.log(abs(r) + floor))) / QUARTILE
    return m_scale(problem, r, guess, floor)


def _faint(problem: Problem) -> Float[Array, " m"]:
    """A share of its weight that leaves a row no say beside the others, however far out it is."""
    assert isinstance(problem.design, Dense)
    return root_epsilon(problem.dtype) / (
        1 + problem.design.squared_row_norms() / problem.extent[1]
    )


def _monotone_fit(problem: Problem, floor: Scalar) -> Vector:
    """Nearly least absolute deviations. No y can carry it off, though leverage can."""

    def step(carry: tuple[Vector, Scalar, Scalar, Array]) -> tuple[Vector, Scalar, Scalar, Array]:
        beta, _, last, steps = carry
        r = problem.residual(beta)
        knee = jnp.maximum(_KNEE * typical(r, problem.weight, problem.extent[0]), floor)
        weight = problem.weight * knee / jnp.maximum(abs(r), knee)
        size = jnp.exp(problem.mean(jnp.log(jnp.maximum(abs(r), knee))))
        return beta + least_squares(problem.design, weight, r), last, size, steps + 1

    going = lambda c: (c[3] < 2) | ((c[2] < _SETTLED * c[1]) & (c[3] < _MOST_HUBER_STEPS))
    start = jnp.zeros_like(problem.origin), floor, floor, jnp.int32(0)
    return jax.lax.while_loop(going, step, start)[0]


def _subsets(problem: Problem) -> list[Bool[Array, "subsets m"]]:
    """Each has a few more rows than there are columns, on average."""
    m, n = problem.design.shape
    if not (count := min(int(_OPERATIONS / (m * n * n)), _MOST_SUBSETS)):
        return []
    # Drawn row by row, so that padding changes no row's draws.
    draws = np.random.default_rng(0).integers(0, 256, (m, _MOST_SUBSETS), np.uint8).T[:count]
    chance = 256 * _SUBSET_ROWS * problem.extent[1] * problem.weight
    return [jnp.asarray(draws).astype(problem.dtype) + 0.5 < chance[None]]


def _halves(problem: Problem, z: Array, projections: bool) -> list[Bool[Array, "halves m"]]:
    """The rows on either side of the mean of each of some scores, in which a cluster stands out.

    One is the leverage. The others are projections of the rows and their residuals `z`. A cluster
    skews the projection towards it, which is found by the power method on the third moments.
    """
    assert isinstance(problem.design, Dense)
    design, weight = problem.design, problem.weight
    scores = design.row_norms()[None] ** 2
    if projections:
        z = z / (1 + abs(z))
        centred = lambda x: x - problem.mean(x)[:, None]

        def power(_: int, x: Array) -> Array:
            x = centred(jax.vmap(lambda x: design.mv(design.rmv(weight * x)))(centred(x)))
            return (x / (jnp.sqrt(problem.mean(x**2))[:, None] + epsilon(x.dtype))) ** 2

        seeds = jnp.stack([scores[0], z**2, z, z * scores[0], z**2 * scores[0], problem.y])
        squares = jax.lax.fori_loop(0, _POWER_STEPS, power, seeds)
        along = jax.vmap(lambda x: design.mv(design.rmv(weight * x)))
        scores = jnp.concatenate([scores, along(centred(jnp.concatenate([seeds, squares])))])
    above = scores > problem.mean(scores)[:, None]
    return [above, ~above]
