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

from ..precision import default_tolerance, is_traced
from ..solution import History
from ..status import RUNNING, Status
from . import progress


class State(Protocol):
    """A solver's iterate, with the objective and the optimality residual *at* that iterate."""

    @property
    def objective(self) -> Array: ...

    @property
    def optimality(self) -> Array: ...

    @property
    def status(self) -> Array:
        """RUNNING, or the reason that the solver cannot go on. Only the driver says CONVERGED."""


S = TypeVar("S", bound=State)


def plain(value: Any) -> Any:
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

    tol: float | None = eqx.field(default=None, static=True, kw_only=True, converter=plain)
    max_steps: int = eqx.field(default=200, static=True, kw_only=True, converter=plain)
    history: bool = eqx.field(default=False, static=True, kw_only=True, converter=plain)
    progress: bool = eqx.field(default=False, static=True, kw_only=True, converter=plain)

    def __check_init__(self) -> None:
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and self.tol >= 0):
            raise ValueError(f"`tol` must be a number that is not negative, not {self.tol!r}.")
        if not isinstance(self.max_steps, numbers.Integral) or self.max_steps < 0:
            raise ValueError(f"`max_steps` must be a whole number, not {self.max_steps!r}.")

    def _tolerance(self, dtype: DTypeLike) -> float:
        return default_tolerance(dtype) if self.tol is None else self.tol

    def _caption(self) -> tuple[str, int | None]:
        """The title of the progress bar, and its length if that is known."""
        return type(self).__name__, self.max_steps


class Stopping(NamedTuple):
    """What a caller asks of each descent that the default solver makes. None leaves it to that."""

    tol: float | None = None
    max_steps: int | None = None

    def options(self, usual_steps: int) -> Options:
        steps = usual_steps if self.max_steps is None else self.max_steps
        return Options(tol=self.tol, max_steps=steps)

    def tolerance(self, dtype: DTypeLike) -> float:
        return default_tolerance(dtype) if self.tol is None else self.tol


class Run(NamedTuple):
    """How a loop ended."""

    status: Int[Array, ""]
    steps: Int[Array, ""]
    history: History | None


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def iterate(
    step: Callable[[S], S], state: S, options: Options, *, tol: Any = None, primed: bool = True
) -> tuple[S, Run]:
    """Apply `step` until the optimality residual is within tolerance, or the state says stop.

    A state that arrives with a status takes no step, which is how a bad problem in a vmapped batch
    keeps from stalling the rest. `tol`, which may be traced, overrides the options'. With
    `primed=False` the first call of `step` only measures the start and is not counted, so the
    measuring is compiled once.
    """
    dtype = state.objective.dtype
    tol = options._tolerance(dtype) if tol is None else tol
    blank = jnp.full(max(options.max_steps, 1), np.nan, dtype)

    def running(carry: tuple[S, Array, Any]) -> Array:
        state, steps, *_ = carry
        unfinished = (state.optimality > tol) & (steps < options.max_steps)
        return (state.status == RUNNING) & (unfinished | (steps < 0))

    def advance(carry: tuple[S, Array, Any]) -> tuple[S, Array, Any]:
        state, steps, history = carry
        state = step(state)
        if history is not None:
            record = lambda log, value: log.at[steps].set(jnp.where(steps < 0, np.nan, value))
            history = jax.tree.map(record, history, History(state.objective, state.optimality))
        progress.update(steps >= 0, state.optimality)
        return state, steps + 1, history

    history = History(blank, blank) if options.history else None
    start: tuple[S, Array, Any] = (state, jnp.int32(0 if primed else -1), history)
    loop = lambda: jax.lax.while_loop(running, advance, start)
    if options.progress:
        state, steps, history = progress.shown(loop, *options._caption())
    else:
        state, steps, history = loop()

    sound = jnp.isfinite(state.objective) & ~jnp.isnan(state.optimality)
    status = jnp.where(sound, Status.MAX_STEPS, Status.STALLED)
    status = jnp.where(state.status == RUNNING, status, state.status)
    measured = (state.status == RUNNING) | (state.status == Status.STALLED)
    status = jnp.where(measured & sound & (state.optimality <= tol), Status.CONVERGED, status)
    return state, Run(status.astype("int32"), jnp.maximum(steps, 0), history)
