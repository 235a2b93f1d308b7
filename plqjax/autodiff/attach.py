"""Derivatives for a solution that was found with none: the implicit ones, or NaN."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..core.control import Flag
from ..model.solution import Solution
from ..model.task import Task
from .implicit import solution_tangent


@eqx.filter_custom_jvp
def with_derivatives(task: Task, solution: Solution, slope: Array) -> Solution:
    """`solution`, as a function of the task that it solves."""
    return solution


@with_derivatives.def_jvp
def _tangents(primals: PyTree, tangents: PyTree) -> tuple[Solution, PyTree]:
    solution = with_derivatives(*primals)
    return solution, solution_tangent(primals[0], tangents[0], solution, primals[2])[0]


def undefined_derivatives(where: Flag, inputs: PyTree, outputs: PyTree) -> PyTree:
    """`outputs`, whose derivatives in `inputs` are NaN `where` that holds."""
    zero = _zero(eqx.filter(inputs, eqx.is_inexact_array), where)
    spoilt = lambda x: x + zero.astype(x.dtype) if eqx.is_inexact_array(x) else x
    return jax.tree.map(spoilt, outputs)


@eqx.filter_custom_jvp
def _zero(inputs: PyTree, where: Flag) -> Array:
    return jnp.zeros((), jax.tree.leaves(inputs)[0].dtype)


@_zero.def_jvp
def _not_a_number(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    zero = _zero(*primals)
    moved = sum((jnp.sum(t).astype(zero.dtype) for t in jax.tree.leaves(tangents[0])), zero)
    return zero, jnp.where(primals[1], np.nan, zero) * moved
