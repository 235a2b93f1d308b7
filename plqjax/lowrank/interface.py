"""`rpca`: a low-rank matrix and gross errors."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from ..core.arrays import as_numeric, as_parameter, is_count
from ..core.labels import column_names
from ..core.tracing import is_traced
from ..penalties import Huber, Penalty, as_penalty, ops
from ..solvers.driver import Options, python_scalar
from ..solvers.first_order import PALM
from .calls import decomposed, require_affordable
from .pipeline import factored_parts, nuclear
from .result import Decomposition

_HUBER = Huber()
_FACTORED_STEPS, _NUCLEAR_STEPS = 500, 5000
# In entries; past that, the last digits are not worth their time.
_LARGE, _LARGE_TOLERANCE = 10**6, 1e-4


class RPCA(Options):
    """The options of the default methods. Its name is the progress bar's title."""


def rpca(
    Y: Any,
    rank: int | None = None,
    penalty: Penalty = _HUBER,
    *,
    strength: ArrayLike | None = None,
    solver: PALM | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> Decomposition:
    """Split Y into a low-rank part and gross errors, estimating what `penalty` leaves out.

    On concrete arrays bad input raises `ValueError`, and a result that has not converged warns.
    Under `jit` or `vmap` its `status` says so instead.

    Args:
        Y: A matrix, such as pixels × frames. NaN marks a missing entry.
        rank: The number of components; static under `jit`. With None, the rank is found by adding
            `strength` times the nuclear norm to the loss.
        penalty: The loss of each residual. It must have a density.
        strength: For `rank=None`. By default it follows the size of `Y` and the fitted penalty.
        solver: `PALM(...)` for the paper's first-order method, which needs a rank and a smooth
            penalty. It brings its own `tol`, `max_steps`, `history` and `progress`.
        tol: The optimality residual that counts as converged. By default 1e-6, or 1e-4 in float32
            and for a million entries or more.
        max_steps: By default 500, or 5000 for `rank=None`.
        history: Record the objective and the optimality residual after each step.
        progress: Show a progress bar.
    """
    penalty, rank = as_penalty(penalty, "penalty"), python_scalar(rank)
    _check_model(rank, penalty, strength, solver)
    require_affordable(Y, rank)
    names, Y = column_names(Y), as_numeric(Y, "Y")
    if Y.ndim != 2 or not Y.size:
        raise ValueError(
            f"Y must be a matrix with at least one row and column, but has shape {Y.shape}. For a "
            "video, use plqjax.video.separate or pass frames.reshape(len(frames), -1).T."
        )
    if rank is not None and rank > min(Y.shape):
        raise ValueError(
            f"`rank` is {rank}, but Y of shape {Y.shape} allows at most {min(Y.shape)}."
        )
    weight = as_parameter(strength, "strength")
    _check_values(penalty, weight)

    if solver is None:
        usual = _NUCLEAR_STEPS if rank is None else _FACTORED_STEPS
        steps = usual if max_steps is None else max_steps
        options: Options = RPCA(tol=tol, max_steps=steps, history=history, progress=progress)
    elif tol is not None or max_steps is not None or history or progress:
        raise ValueError(
            "With a `solver`, give `tol`, `max_steps`, `history` and `progress` to it."
        )
    else:
        options = solver
    if options.tol is None and Y.size >= _LARGE:
        options = dataclasses.replace(options, tol=_LARGE_TOLERANCE)

    if rank is not None:
        return decomposed(Decomposition, factored_parts, Y, names, penalty, int(rank), options)
    result = decomposed(Decomposition, nuclear, Y, names, penalty, weight, options)
    if is_traced(result):
        return result
    found = max(int(np.count_nonzero(np.any(np.asarray(result.scores), axis=1))), 1)
    with jax.enable_x64(result.scores.dtype == np.float64):
        trimmed = result.basis[:, :found], result.scores[:found]
    return eqx.tree_at(lambda r: (r.basis, r.scores), result, trimmed)


def _check_model(rank: Any, penalty: Penalty, strength: Any, solver: Any) -> None:
    if rank is not None and not is_count(rank):
        raise ValueError(
            f"`rank` must be a positive whole number, or None to have it found, not {rank!r}. "
            "Under jit it must be static."
        )
    if rank is not None and strength is not None:
        raise ValueError(
            "`strength` weighs the nuclear norm, which stands in for `rank`. Give one."
        )
    if solver is None:
        return
    if not isinstance(solver, PALM):
        raise ValueError(f"`solver` must be None or plq.PALM(), not {type(solver).__name__}.")
    if rank is None:
        raise ValueError("PALM solves the factored model. Give a `rank`, or leave `solver` out.")
    if not ops.is_smooth(penalty):
        raise ValueError(
            f"PALM needs a smooth penalty, and {penalty!r} has a kink. Leave `solver` out."
        )


def _check_values(penalty: Penalty, strength: Any) -> None:
    sized = any(np.ndim(summand.strength) for summand in ops.summands(penalty))
    if sized or ops.array_parameters(penalty):
        raise ValueError(f"`penalty` must have scalar parameters. Use jax.vmap over {penalty!r}.")
    if strength is None:
        return
    if np.ndim(strength) or not (is_traced(strength) or 0 < float(strength) < np.inf):
        raise ValueError(f"`strength` must be one positive, finite number, but is {strength}.")
