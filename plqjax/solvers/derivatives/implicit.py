"""Derivatives of a fit, by the implicit function theorem.

Near a solution the fit solves F(z, λ; task) = 0: the gradient of a Lagrangian and the gaps of its
active set. A Newton step on F from the solution goes nowhere, but its derivative in the task is the
solution's. So the rule differentiates such steps, and never the solver. Each further step, with the
same inverse Jacobian, refines that derivative and makes one more order of derivatives exact.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PyTree

from ...core.precision import epsilon
from ...core.status import Limit
from ...penalties import ops
from ...penalties.varying import VaryingFamily
from ...problem.links import coefficients
from ...problem.solution import Solution
from ...problem.task import Task
from ...runtime.devices import device_bytes
from ...runtime.stages import stage
from .active_set import ActiveSet, active_set, change_in

_STEPS = 3
_SQUARE_COPIES = 16
_HELD, _CURVED = 16, 64  # roundings above which an eigenvalue of JᵀJ, or of H, is not 0
# On the way to a limit the objective flattens, and a solver stops before it is quite level.
_FLAT_AT_LIMIT = 1e-4
_COLUMNS_AT_ONCE = 32


def solution_tangent(task: Task, tangent: PyTree, solution: Solution, slope: Array) -> PyTree:
    """How the solution changes with the task. Only its estimates and objective do."""
    n = task.A.shape[1]
    if _SQUARE_COPIES * n * n * task.y.dtype.itemsize > device_bytes():
        raise ValueError(
            f"Derivatives of a fit take {n}×{n} matrices, which do not fit in memory. Use fewer "
            "columns, or wrap the arguments of `fit` in jax.lax.stop_gradient."
        )
    still = jax.tree.map(_zero_tangent, solution)
    absent = lambda x: x is None
    varied = jax.tree.map(lambda t, x: None if t is None else x, tangent, task, is_leaf=absent)
    if not jax.tree.leaves(varied):
        return still
    fixed, frozen = stop_gradient(task), stop_gradient((solution, slope))
    estimates = lambda varied: _estimates(eqx.combine(varied, fixed), *frozen)
    return dataclasses.replace(still, **jax.jvp(estimates, (varied,), (tangent,))[1])


def _zero_tangent(x: Array) -> Array | np.ndarray:
    return jnp.zeros_like(x) if eqx.is_inexact_array(x) else np.zeros(x.shape, jax.dtypes.float0)


@stage
def _estimates(task: Task, solution: Solution, slope: Array) -> dict[str, PyTree]:
    """Functions of the task that have the derivatives of the solution's fields."""
    # A refused problem is cut off at both ends, so its NaN reaches no derivative in a batch.
    solved = jnp.isfinite(solution.coef).all()
    gate = lambda x: jnp.where(solved, x, stop_gradient(x)) if eqx.is_inexact_array(x) else x
    given, task, fixed = task.penalty, jax.tree.map(gate, task), stop_gradient(task)
    active = active_set(fixed, solution, slope)
    z, multipliers = _follow(active, task, solution.limit != Limit.NONE)
    coef, penalty = active.point(task, z)
    value, gaps = active.terms(task, z, active.moved(task, z))
    objective = (value + multipliers @ gaps) * active.total - active.correction(task, z)
    coef = active.pinned(task, coef)
    family, theta = active.shape(task, z)
    varying = coefficients(family, theta) if isinstance(family, VaryingFamily) else None
    found = jax.tree.map(gate, {"coef": coef, "objective": objective, "varying": varying})
    penalty = jax.tree.map(gate, ops.rescaled(penalty, active.unit))
    return found | {"penalty": eqx.combine(given, penalty)}


class _Inverse(NamedTuple):
    """The Jacobian [[H, Jᵀ], [J, 0]] of F, inverted by splitting z along the null space of J."""

    hessian: Float[Array, "z z"]
    closing: Float[Array, "z z"]  # (JᵀJ)⁺
    curved: Float[Array, "z z"]  # H⁺ within the null space
    flat: Float[Array, "z z"]  # the projection on what neither H nor J determines


def _invert(hessian: Array, normal: Array, at_limit: Array) -> _Inverse:
    eps = epsilon(hessian.dtype)
    combine = lambda vectors, values: (vectors * values[None]) @ vectors.T
    values, vectors = jnp.linalg.eigh(normal)
    held = values > _HELD * eps * jnp.max(values)
    closing = combine(vectors, jnp.where(held, 1 / values, 0))
    free = combine(vectors, (~held).astype(values.dtype))

    # Held directions get curvature 1, which keeps them apart from the flat ones.
    values, vectors = jnp.linalg.eigh(
        free @ hessian @ free + jnp.eye(len(free), dtype=free.dtype) - free
    )
    least = jnp.where(at_limit, _FLAT_AT_LIMIT, 0)
    flat = abs(values) < jnp.maximum(_CURVED * eps * jnp.max(abs(values)), least)
    curved = free @ combine(vectors, jnp.where(flat, 0, 1 / values)) @ free
    return _Inverse(hessian, closing, curved, combine(vectors, flat.astype(values.dtype)))


def _follow(active: ActiveSet, task: Task, at_limit: Array) -> tuple[Array, Array]:
    """z and the multipliers λ, as functions of the task."""
    fixed, n = stop_gradient(task), len(active.coef)
    origin = jnp.zeros(n + len(active.theta), active.coef.dtype)
    local = lambda z: active.terms(fixed, z, active.moved_by(fixed, z))
    forward = jax.linearize(lambda z: local(z)[1], origin)[1]
    backward = lambda gaps: jax.linear_transpose(forward, origin)(gaps)[0]
    # This Hessian lacks no multiplier: rows carry their slopes, and other gaps are linear.
    gradient, curve = jax.linearize(jax.grad(lambda z: local(z)[0]), origin)
    hessian, normal = _matrices(lambda e: (curve(e), backward(forward(e))), origin)
    inverse = _invert(hessian, normal, at_limit)
    weight = fixed.row_weights() / active.total

    def conditions(z: Array, multipliers: Array) -> tuple[Array, tuple[Array, Array]]:
        moved = active.moved(task, z)
        value, gaps = active.terms(task, z, moved)
        return value + multipliers @ gaps, (gaps, moved)

    def newton(point: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        gradient, (gaps, moved) = jax.grad(conditions, has_aux=True)(*point)
        gradient = change_in(gradient)
        # Among many optima, the coefficients move as least squares would.
        drift = active.design.rmv(weight * moved) @ active.rotation / active.reach**2
        move = inverse.flat[:, :n] @ drift - inverse.closing @ backward(gaps)
        move -= inverse.curved @ (gradient + inverse.hessian @ move)
        relief = forward(inverse.closing @ (gradient + inverse.hessian @ move))
        return (point[0] + move, point[1] - relief), None

    return jax.lax.scan(newton, (origin, -forward(inverse.closing @ gradient)), length=_STEPS)[0]


def _matrices(products: Callable[[Array], PyTree], like: Array) -> PyTree:
    """The matrices of symmetric linear maps, a few columns at a time to bound the memory."""
    size = len(like)
    blocks = -(-size // _COLUMNS_AT_ONCE)
    width = -(-size // blocks)
    columns = jnp.eye(blocks * width, size, dtype=like.dtype).reshape(blocks, width, size)
    found = jax.lax.map(jax.vmap(products), columns)
    return jax.tree.map(lambda matrix: matrix.reshape(-1, size)[:size], found)
