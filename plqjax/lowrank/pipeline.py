"""The compiled part of robust PCA: change units, run a method, and restore the units."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, Int, PyTree

from ..core.precision import Scalar, resolution
from ..core.status import RUNNING, Limit, Status
from ..core.unstable import explicit_sharding
from ..penalties import Penalty, check_loss, density, ops
from ..problem.solution import History, Result, is_refused
from ..runtime.devices import mapped_on_cpu, on_any_mesh
from ..runtime.stages import stage
from ..solvers.driver import Options
from ..solvers.first_order import PALM
from . import tuning
from .dense import CAP, Left, Matrix, Right, orthonormalised, principal, product, typical_entry
from .initial import initial_coefficients, initial_factors
from .nuclear import run_nuclear
from .observed import Ending, ObservedMatrix
from .palm import run_palm
from .reweighting import run_reweighting

# The result, the basis, the scores, and the strength of a nuclear norm.
Parts = tuple[Result, Left, Right, Scalar | None]
Decomposer = Callable[[Matrix, Penalty, PyTree, Options], Parts]

# A quadratic piece that is this share of the mean residual is not at the Laplace limit.
_THICK = 0.1


def _pose(Y: Matrix, penalty: Penalty) -> tuple[ObservedMatrix, Scalar, Int[Array, ""]]:
    """The problem in units of Y's typical entry, that unit, and whether it can be solved."""
    infinite = jnp.isinf(Y)
    Y = jnp.where(infinite, 0, Y)
    unit = typical_entry(Y)
    unit = jnp.where(unit > 0, unit, 1)
    family = tuning.family_for(ops.rescaled(penalty, 1 / unit), Y.dtype)
    valid = ~jnp.isnan(Y).all() & ops.in_domain(penalty) & family.has_density()
    status = jnp.where(valid, RUNNING, Status.INVALID_INPUT)
    status = jnp.where(infinite.any(), Status.NONFINITE_INPUT, status).astype("int32")
    return ObservedMatrix.of(Y / unit, family), unit, status


def _report(
    problem: ObservedMatrix, given: Penalty, unit: Scalar, ending: Ending, R: Matrix
) -> Result:
    family, (theta, objective, optimality, (status, steps, history)) = problem.family, ending
    collapsed = problem.fits(R) & family.has_free_scale
    least = tuning.usual(family, jnp.zeros_like(unit))
    penalty, limit = family.concluded(
        jnp.where(collapsed, least, theta), R.min(), R.max(), problem.count
    )
    if family.size:
        both = family.penalty(theta), penalty
        before, after = problem.means(
            *(ops.value(p, R) + density.normalizing_term(p) for p in both)
        )
        objective += after - before
    if check_loss.has_laplace_limit(family.template):
        # Errors that dwarf all else can leave κ no room to thin the quadratic piece.
        thick = ops.breakpoints(penalty)[1] > _THICK * problem.means(jnp.minimum(abs(R), CAP))[0]
        stuck = thick & (limit == Limit.LAPLACE) & ~collapsed
        status = jnp.where(stuck, jnp.maximum(status, Status.STALLED), status)

    restore = lambda per_entry: problem.count * (per_entry + jnp.log(unit))
    return Result(
        penalty=eqx.combine(given, ops.rescaled(penalty, unit)),
        objective=restore(objective),
        status=status.astype("int32"),
        limit=jnp.where(collapsed, Limit.EXACT_FIT, limit).astype("int32"),
        steps=steps,
        optimality=optimality,
        history=history and History(restore(history.objective), history.optimality),
    )


def _canonical(U: Left, V: Right) -> tuple[Left, Right]:
    """UV as an orthonormal basis and scores, given orthogonal columns in U."""
    lengths = jnp.sqrt(jnp.sum(U * U, axis=0, keepdims=True))
    basis = orthonormalised(jnp.where(lengths > resolution(U.dtype) * lengths.max(), U, 0))
    basis = basis * jnp.where(jnp.sum(basis**3, axis=0, keepdims=True) < 0, -1, 1).astype(U.dtype)
    return basis, (basis.T @ U) @ V


def factored_parts(Y: Matrix, penalty: Penalty, rank: int, options: Options) -> Parts:
    problem, unit, status = _pose(Y, penalty)
    U, V = initial_factors(problem, rank)
    if isinstance(options, PALM):
        U, V, ending = run_palm(problem, U, V, status, options)
    else:
        U, V, ending = run_reweighting(problem, U, V, status, options)
    result = _report(problem, penalty, unit, ending, problem.residual(U, V))
    basis, scores = _canonical(*principal(U, V))
    return result, basis, scores * unit, None


def nuclear(Y: Matrix, penalty: Penalty, strength: Scalar | None, options: Options) -> Parts:
    # Work is cubic in the number of columns, but the rows are what may be sharded.
    flip = Y.shape[0] < Y.shape[1] and jax.device_count() == 1
    problem, unit, status = _pose(Y.T if flip else Y, penalty)
    if strength is not None:
        status = jnp.where((strength > 0) & (strength < np.inf), status, Status.INVALID_INPUT)
        strength = strength * unit
    state, ending = run_nuclear(problem, strength, status.astype("int32"), options)
    result = _report(problem, penalty, unit, ending, problem.observed(problem.Y - state.L))
    V = state.V[: min(Y.shape)]
    used = (state.values[: len(V)] > 0)[None]
    U = jnp.where(used, state.L @ V.T, 0)
    basis, scores = _canonical(U, V)
    if flip:
        basis, scores = _canonical(scores.T, basis.T)
    return result, basis, scores * unit, state.strength / unit


def projected_parts(Y: Matrix, penalty: Penalty, basis: Left, options: Options) -> Parts:
    def one(column: Float[Array, " m"]) -> tuple[tuple[Array, ...], Float[Array, " k"]]:
        problem, unit, status = _pose(column[None], penalty)
        U = initial_coefficients(problem, basis.T)
        U, _, (_, objective, optimality, run) = run_reweighting(
            problem, U, basis.T, status, options, move_V=False
        )
        # As in a fit, a column with nothing observed gets no scores, and is no error.
        empty = jnp.isnan(column).all() & ops.in_domain(penalty)
        objective = problem.count * (objective + jnp.log(unit))
        objective, code, optimality = (
            jnp.where(empty, 0, x) for x in (objective, run.status, optimality)
        )
        return (objective, code, run.steps, optimality), U[0] * unit

    (objective, status, steps, optimality), scores = jax.vmap(one, 1, (0, 1))(Y)
    limit = jnp.int32(Limit.NONE)
    worst = Result(
        penalty, objective.sum(), status.max(), limit, steps.max(), optimality.max(), None
    )
    return worst, basis, scores, None


def _assemble(Y: Matrix, parts: Parts) -> dict[str, PyTree]:
    result, basis, scores, strength = parts
    refused = is_refused(result.status)
    scores = jnp.where(refused, np.nan, scores)
    if (sharding := explicit_sharding(Y)) is not None:
        rows, columns = sharding.spec
        basis = jax.sharding.reshard(basis, sharding.update(spec=PartitionSpec(rows, None)))
        scores = jax.sharding.reshard(scores, sharding.update(spec=PartitionSpec(None, columns)))
    low_rank = product(basis, scores)
    return vars(result) | {
        "objective": jnp.where(refused, np.nan, result.objective),
        "limit": jnp.where(refused, Limit.NONE, result.limit).astype("int32"),
        "low_rank": low_rank,
        "sparse": Y - low_rank,
        "basis": basis,
        "scores": scores,
        "strength": strength,
    }


@stage
def decompose(
    method: Decomposer, Y: Matrix, penalty: Penalty, detail: PyTree, options: Options
) -> dict[str, PyTree]:
    """The fields of a `Decomposition`. `Y` may be a single column.

    `detail` is the method's rank, strength or basis.
    """
    matrix = Y.reshape(len(Y), -1)
    fields = _assemble(matrix, on_any_mesh(mapped_on_cpu, method, matrix, penalty, detail, options))
    if Y.ndim == 2:
        return fields
    return fields | {name: fields[name][:, 0] for name in ("low_rank", "sparse", "scores")}
