"""The one loop that every solver runs in."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Int

from ..core.precision import Scalar, default_tolerance, epsilon
from ..core.status import RUNNING, Status
from ..core.tracing import is_traced
from ..problem.solution import History
from ..runtime import progress
from ..runtime.control import Flag

_FINEST_TOLERANCE = 16  # roundings


class State(Protocol):
    """A solver's iterate, with the objective and the optimality residual *at* that iterate."""

    @property
    def objective(self) -> Scalar: ...

    @property
    def optimality(self) -> Scalar: ...

    @property
    def status(self) -> Int[Array, ""]:
        """RUNNING, or the reason that the solver cannot go on. Only the driver says CONVERGED."""


S = TypeVar("S", bound=State)
Carry = tuple[S, Array, History | None]


def python_scalar(value: Any) -> Any:
    """NumPy's and JAX's scalars as Python's, which a static field needs."""
    scalar = eqx.is_array(value) and not np.ndim(value) and not is_traced(value)
    return value.item() if scalar else value


class Options(eqx.Module):
    """When to stop and what to report.

    - `tol`: the optimality residual that counts as converged; 1e-9, or 2e-5 in float32, if None.
    - `max_steps`: the most steps to take.
    - `history`: record the objective and the optimality residual after each step.
    - `progress`: show a progress bar. Nothing else makes a host callback.
    """

    tol: float | None = eqx.field(default=None, static=True, kw_only=True, converter=python_scalar)
    max_steps: int = eqx.field(default=200, static=True, kw_only=True, converter=python_scalar)
    history: bool = eqx.field(default=False, static=True, kw_only=True, converter=python_scalar)
    progress: bool = eqx.field(default=False, static=True, kw_only=True, converter=python_scalar)

    def __check_init__(self) -> None:
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and self.tol >= 0):
            raise ValueError(f"`tol` must be a number that is not negative, not {self.tol!r}.")
        if not isinstance(self.max_steps, numbers.Integral) or self.max_steps < 0:
            raise ValueError(f"`max_steps` must be a whole number, not {self.max_steps!r}.")

    def tolerance(self, dtype: DTypeLike) -> float:
        return default_tolerance(dtype) if self.tol is None else self.tol

    def attainable_tolerance(self, dtype: DTypeLike) -> float:
        """`tolerance`, but no finer than rounding allows."""
        return max(self.tolerance(dtype), _FINEST_TOLERANCE * epsilon(dtype))

    def caption(self) -> tuple[str, int | None]:
        """The title of the progress bar, and its length if that is known."""
        return type(self).__name__, self.max_steps


class Run(NamedTuple):
    """How a loop ended."""

    status: Int[Array, ""]
    steps: Int[Array, ""]
    history: History | None


def stopped(condition: Flag, status: Array, reason: int = Status.STALLED) -> Int[Array, ""]:
    """`reason` if `condition` holds, and else `status`."""
    return jnp.where(condition, np.int32(reason), status)


def iterate(
    step: Callable[[S], S],
    state: S,
    options: Options,
    *,
    tol: Scalar | float | None = None,
    measured: bool = True,
) -> tuple[S, Run]:
    """Apply `step` until the optimality residual is within tolerance, or the state says stop.

    A state that arrives with a status takes no step, which is how a bad problem in a vmapped batch
    keeps from stalling the rest. `tol`, which may be traced, overrides the options'. If the state
    is not yet `measured`, the first call of `step` only does that and is not counted, so that the
    measuring is compiled once.
    """
    dtype = state.objective.dtype
    tol = options.tolerance(dtype) if tol is None else tol

    def running(carry: Carry[S]) -> Flag:
        state, steps, _ = carry
        unfinished = (state.optimality > tol) & (steps < options.max_steps)
        return (state.status == RUNNING) & (unfinished | (steps < 0))

    def advance(carry: Carry[S]) -> Carry[S]:
        state, steps, history = carry
        state = step(state)
        if history is not None:
            record = lambda log, value: log.at[steps].set(jnp.where(steps < 0, np.nan, value))
            history = jax.tree.map(record, history, History(state.objective, state.optimality))
        if progress.is_open():
            progress.update(steps >= 0, state.optimality)
        return state, steps + 1, history

    history = None
    if options.history:
        history = History(*[jnp.full(max(options.max_steps, 1), np.nan, dtype)] * 2)
    start: Carry[S] = (state, jnp.int32(0 if measured else -1), history)
    loop = lambda: jax.lax.while_loop(running, advance, start)
    state, steps, history = progress.shown(loop, *options.caption()) if options.progress else loop()

    sound = jnp.isfinite(state.objective) & ~jnp.isnan(state.optimality)
    status = stopped(state.status == RUNNING, state.status, Status.MAX_STEPS)
    status = stopped((state.status == RUNNING) & ~sound, status)
    tested = (state.status == RUNNING) | (state.status == Status.STALLED)
    status = stopped(tested & sound & (state.optimality <= tol), status, Status.CONVERGED)
    return state, Run(status, jnp.maximum(steps, 0), history)
