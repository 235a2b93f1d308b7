"""The compiled part of robust PCA: change units, run a method, and restore the units."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, Int

from ..devices import mapped_on_cpu, on_any_mesh
from ..penalties.base import Penalty
from ..solution import History, Result
from ..solvers.driver import Options, Run
from ..solvers.first_order import PALM
from ..status import RUNNING, Limit, Status
from . import tuning
from .dense import Left, Matrix, Right, Scalar, orthonormal, principal, product, typical
from .newton import run_newton
from .nuclear import run_nuclear
from .palm import run_palm
from .problem import Problem, resolution
from .result import Decomposition
from .start import initial_coefficients, initial_factors

Outcome = tuple[Result, Left, Right, Scalar | None]


def _pose(Y: Matrix, penalty: Penalty) -> tuple[Problem, Scalar, Int[Array, ""]]:
    """The problem in units of Y's typical entry, that unit, and whether it can be solved."""
    infinite = jnp.isinf(Y)
    Y = jnp.where(infinite, 0, Y)
    unit = typical(Y)
    unit = jnp.where(unit > 0, unit, 1)
    count = jnp.sum(~jnp.isnan(Y), axis=1, dtype=Y.dtype).sum()
    shape = tuning.family(penalty._rescaled(1 / unit), Y.dtype)
    valid = (count > 0) & penalty._valid() & shape.has_density()
    status = jnp.where(valid, RUNNING, Status.INVALID_INPUT)
    status = jnp.where(infinite.any(), Status.NONFINITE_INPUT, status).astype("int32")
    return Problem(Y / unit, shape, jnp.maximum(count, 1)), unit, status


def _report(
    problem: Problem, given: Penalty, unit: Scalar, state: Any, run: Run, R: Matrix
) -> Result:
    shape, theta = problem.shape, state.theta
    collapsed = problem.fits(R) & bool(shape.scales.any())
    least = tuning.usual(shape, jnp.zeros_like(unit))
    extent = R.min(), R.max(), problem.count
    settled = jnp.where(collapsed, least, shape.settled(theta, *extent))
    loss = tuning.plain_loss(shape, R)
    before, after = problem.means(loss(theta), loss(settled))
    change = (
        after - before + tuning.log_normalizer(shape, settled) - tuning.log_normalizer(shape, theta)
    )
    limit = shape.limit(settled, *extent)
    status = run.status
    if tuning.has_laplace_limit(shape.template):
        # Errors that dwarf all else can leave κ no room to thin the quadratic piece.
        reached = shape.penalty(settled)
        thick = (
            reached.breakpoints()[1] * reached.scale
            > 0.1 * problem.means(jnp.minimum(abs(R), 3))[0]
        )
        status = jnp.where(
            thick & (limit == Limit.LAPLACE) & ~collapsed,
            jnp.maximum(status, Status.STALLED),
            status,
        )

    restore = lambda per_entry: problem.count * (per_entry + jnp.log(unit))
    fitted = shape.penalty(settled)._rescaled(unit)
    held = lambda old, new: new if old is None else old
    return Result(
        penalty=jax.tree.map(held, given, fitted, is_leaf=lambda leaf: leaf is None),
        objective=restore(state.objective + jnp.where((settled != theta).any(), change, 0)),
        status=status.astype("int32"),
        limit=jnp.where(collapsed, Limit.EXACT_FIT, limit).astype("int32"),
        steps=run.steps,
        optimality=state.optimality,
        history=run.history and History(restore(run.history.objective), run.history.optimality),
    )


def _canonical(U: Left, V: Right) -> tuple[Left, Right]:
    """UV as an orthonormal basis and scores, given orthogonal columns in U."""
    lengths = jnp.sqrt(jnp.sum(U * U, axis=0, keepdims=True))
    basis = orthonormal(jnp.where(lengths > resolution(U.dtype) * lengths.max(), U, 0))
    basis = basis * jnp.where(jnp.sum(basis**3, axis=0, keepdims=True) < 0, -1, 1).astype(U.dtype)
    return basis, (basis.T @ U) @ V


def _factored(Y: Matrix, penalty: Penalty, rank: int, options: Options) -> Outcome:
    problem, unit, status = _pose(Y, penalty)
    U, V = initial_factors(problem, rank)
    state: Any
    if isinstance(options, PALM):
        state, run = run_palm(problem, U, V, status, options, options.accelerate)
    else:
        state, run = run_newton(problem, U, V, status, options)
    result = _report(problem, penalty, unit, state, run, problem.residual(state.U, state.V))
    basis, scores = _canonical(*principal(state.U, state.V))
    return result, basis, scores * unit, None


def _nuclear(Y: Matrix, penalty: Penalty, strength: Scalar | None, options: Options) -> Outcome:
    # Work is cubic in the number of columns, but the rows are what may be sharded.
    flip = Y.shape[0] < Y.shape[1] and jax.device_count() == 1
    problem, unit, status = _pose(Y.T if flip else Y, penalty)
    if strength is not None:
        status = jnp.where((strength > 0) & (strength < np.inf), status, Status.INVALID_INPUT)
        strength = strength * unit
    state, run = run_nuclear(problem, strength, status.astype("int32"), options)
    result = _report(problem, penalty, unit, state, run, problem.observed(problem.Y - state.L))
    V = state.V[: min(Y.shape)]
    used = (state.values[: len(V)] > 0)[None]
    U = jnp.where(used, state.L @ V.T, 0)
    basis, scores = _canonical(U, V)
    if flip:
        basis, scores = _canonical(scores.T, basis.T)
    return result, basis, scores * unit, state.strength / unit


def _projected(Y: Matrix, penalty: Penalty, basis: Left, options: Options) -> Outcome:
    def one(column: Float[Array, " m"]) -> tuple[tuple[Array, ...], Float[Array, " k"]]:
        problem, unit, status = _pose(column[None], penalty)
        U = initial_coefficients(problem, basis.T)
        state, run = run_newton(problem, U, basis.T, status, options, move_V=False)
        # As in a fit, a column with nothing observed gets no scores, and is no error.
        empty = jnp.isnan(column).all() & penalty._valid()
        objective = problem.count * (state.objective + jnp.log(unit))
        objective, code, optimality = (
            jnp.where(empty, 0, x) for x in (objective, run.status, state.optimality)
        )
        return (objective, code, run.steps, optimality), state.U[0] * unit

    (objective, status, steps, optimality), scores = jax.vmap(one, 1, (0, 1))(Y)
    limit = jnp.int32(Limit.NONE)
    worst = Result(
        penalty, objective.sum(), status.max(), limit, steps.max(), optimality.max(), None
    )
    return worst, basis, scores, None


def _assemble(Y: Matrix, outcome: Outcome) -> Decomposition:
    result, basis, scores, strength = outcome
    refused = (result.status == Status.NONFINITE_INPUT) | (result.status == Status.INVALID_INPUT)
    scores = jnp.where(refused, np.nan, scores)
    if (sharding := jax.typeof(Y).sharding).mesh.explicit_axes:
        rows, columns = sharding.spec
        basis = jax.sharding.reshard(basis, sharding.update(spec=PartitionSpec(rows, None)))
        scores = jax.sharding.reshard(scores, sharding.update(spec=PartitionSpec(None, columns)))
    low_rank = product(basis, scores)
    fields: dict[str, Any] = vars(result) | {
        "objective": jnp.where(refused, np.nan, result.objective),
        "limit": jnp.where(refused, Limit.NONE, result.limit).astype("int32"),
    }
    return Decomposition(
        **fields,
        low_rank=low_rank,
        sparse=Y - low_rank,
        basis=basis,
        scores=scores,
        strength=strength,
    )


@eqx.filter_jit
def _solve(
    method: Any, Y: Matrix, penalty: Penalty, detail: Any, options: Options
) -> Decomposition:
    # Accelerators round the inputs of a float32 product further unless told not to.
    with jax.default_matmul_precision("highest"):
        run = lambda *args: mapped_on_cpu(method, *args)
        return _assemble(Y, on_any_mesh(run, Y, penalty, detail, options))


def solve_factored(Y: Matrix, penalty: Penalty, rank: int, options: Options) -> Decomposition:
    return _solve(_factored, Y, penalty, rank, options)


def solve_nuclear(
    Y: Matrix, penalty: Penalty, strength: Scalar | None, options: Options
) -> Decomposition:
    return _solve(_nuclear, Y, penalty, strength, options)


def solve_projected(Y: Matrix, penalty: Penalty, basis: Left, options: Options) -> Decomposition:
    return _solve(_projected, Y, penalty, basis, options)
