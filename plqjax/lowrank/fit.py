"""The entry points of robust PCA: check the input, choose the precision, and warn or raise."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..arrays import as_numeric, fresh, require
from ..labels import column_names
from ..penalties import Huber, Penalty
from ..penalties.base import as_parameter, as_penalty
from ..precision import cast, is_eager, is_traced, run_in, working_dtype
from ..solvers.capacity import device_bytes
from ..solvers.driver import Options, plain
from ..solvers.first_order import PALM
from ..status import ConvergenceWarning, Status
from .problem import finest_tolerance
from .result import Decomposition
from .solve import solve_factored, solve_nuclear, solve_projected

_HUBER = Huber()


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

    - `Y`: a matrix, such as pixels × frames. NaN marks a missing entry.
    - `rank`: the number of components; static under jit. With None, the rank is found by adding
      `strength` times the nuclear norm to the loss.
    - `strength`: for `rank=None`. By default it follows the size of Y and the fitted penalty.
    - `solver`: `PALM(...)` for the paper's first-order method, which needs a rank and a smooth
      penalty. It brings its own `tol`, `max_steps`, `history` and `progress`.
    - `tol`: the optimality residual that counts as converged. By default 1e-6, or 1e-4 in float32
      and for a million entries or more.
    - `max_steps`: by default 500, or 5000 for `rank=None`.
    - `history`, `progress`: record each step; show a progress bar.

    On concrete arrays bad input raises ValueError, and a result that has not converged warns.
    Under jit or vmap its `status` says so instead.
    """
    penalty, rank = as_penalty(penalty, "penalty"), plain(rank)
    _check_model(rank, penalty, strength, solver)
    _check_size(Y, rank)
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

    eager = is_eager((Y, penalty, weight))
    dtype = working_dtype(Y, eager=eager)
    if solver is None:
        steps = (5000 if rank is None else 500) if max_steps is None else max_steps
        options: Options = RPCA(tol=tol, max_steps=steps, history=history, progress=progress)
    elif tol is not None or max_steps is not None or history or progress:
        raise ValueError(
            "With a `solver`, give `tol`, `max_steps`, `history` and `progress` to it."
        )
    else:
        options = solver
    if options.tol is None:
        options = dataclasses.replace(
            options, tol=1e-4 if Y.size >= 10**6 else finest_tolerance(dtype)
        )

    if rank is None:
        result = _run(solve_nuclear, Y, penalty, weight, options, dtype)
    else:
        result = _run(solve_factored, Y, penalty, int(rank), options, dtype)
    if not eager:
        return result
    _explain(result, Y, names, penalty)
    if rank is None:
        found = max(int(np.count_nonzero(np.any(np.asarray(result.scores), axis=1))), 1)
        with jax.enable_x64(result.scores.dtype == np.float64):
            trimmed = result.basis[:, :found], result.scores[:found]
        result = eqx.tree_at(lambda r: (r.basis, r.scores), result, trimmed)
    return result


def project(
    fitted: Decomposition, Y: Any, tol: float | None, max_steps: int | None
) -> Decomposition:
    """See `Decomposition.project`."""
    basis, penalty = fresh((fitted.basis, fitted.penalty))
    if basis.ndim != 2:
        raise ValueError("This is a batch of fits. Use jax.vmap to project on each.")
    _check_size(Y, basis.shape[1])
    names, Y = column_names(Y), as_numeric(Y, "Y")
    if Y.ndim not in (1, 2) or len(Y) != len(basis) or not Y.size:
        raise ValueError(
            f"Y must be one or more columns of {len(basis)} rows, as in the fit, but has shape "
            f"{Y.shape}."
        )
    eager = is_eager((Y, basis, penalty))
    dtype = working_dtype(Y, basis, eager=eager)
    tol = finest_tolerance(dtype) if tol is None else tol
    options = RPCA(tol=tol, max_steps=200 if max_steps is None else max_steps)
    result = _run(solve_projected, Y, penalty, basis, options, dtype)
    if eager:
        _explain(result, Y, names, penalty)
    return result


def _run(
    solve: Callable[..., Decomposition],
    Y: Any,
    penalty: Penalty,
    detail: Any,
    options: Options,
    dtype: Any,
) -> Decomposition:
    def compute() -> Decomposition:
        data = jnp.asarray(Y, dtype)
        result = solve(data.reshape(len(Y), -1), *cast((penalty, detail), dtype), options)
        if Y.ndim == 2:
            return result
        columns = lambda r: (r.low_rank, r.sparse, r.scores)
        return eqx.tree_at(columns, result, replace_fn=lambda matrix: matrix[:, 0])

    return run_in(dtype, compute)


def _check_model(rank: Any, penalty: Any, strength: Any, solver: Any) -> None:
    if rank is not None and (
        isinstance(rank, bool) or not isinstance(rank, numbers.Integral) or rank < 1
    ):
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
    if not penalty._is_smooth():
        raise ValueError(
            f"PALM needs a smooth penalty, and {penalty!r} has a kink. Leave `solver` out."
        )


def _check_values(penalty: Penalty, strength: Any) -> None:
    given = [getattr(part, name) for part in penalty._parts() for name in (*part.domain, "scale")]
    if any(np.ndim(value) for value in [*given, *(term.strength for term in penalty._terms())]):
        raise ValueError(f"`penalty` must have scalar parameters. Use jax.vmap over {penalty!r}.")
    if strength is None:
        return
    if np.ndim(strength) or not (is_traced(strength) or 0 < float(strength) < np.inf):
        raise ValueError(f"`strength` must be one positive, finite number, but is {strength}.")


def _check_size(Y: Any, rank: int | None) -> None:
    """Refuse what cannot fit in memory, before anything is copied."""
    shape: tuple[int, ...] = getattr(Y, "shape", ())
    if len(shape) != 2:
        return
    (m, n), narrow = shape, getattr(Y, "dtype", None) in (np.float16, np.float32)
    blocks = 8 * min(m, n) ** 2 if rank is None else 6 * (m + n) * min(int(rank), m, n) ** 2
    needed = (10 * math.prod(shape) + blocks) * (4 if narrow else 8)
    memory = device_bytes() * jax.device_count()
    if needed > memory:
        raise ValueError(
            f"Y of shape {shape} at rank {rank} needs about {needed / 1e9:.3g} GB of memory, and "
            f"there is {memory / 1e9:.3g} GB. Use float32 or another rank, or fit some of the "
            "columns and apply the result's `project` to the rest."
        )


def _explain(result: Decomposition, Y: Any, names: list[str] | None, penalty: Penalty) -> None:
    """Raise for input that was refused, and warn of a result that has not converged."""
    status = Status(int(result.status))
    if status == Status.NONFINITE_INPUT:
        complaint = "Y has an infinite value: {}. Use NaN to mark an entry as missing."
        require(~np.isinf(np.asarray(Y)), Y, complaint, names)
    if status == Status.INVALID_INPUT:
        if np.isnan(np.asarray(Y)).all():
            raise ValueError("Every entry of Y is missing.")
        raise ValueError(
            f"`penalty` is {penalty!r}, which has no density: it is not coercive, or a parameter "
            "is outside its domain. Use one that grows on both sides, such as plq.Huber()."
        )
    if status != Status.CONVERGED:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
