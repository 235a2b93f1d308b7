"""Derivatives for a solution that was found with none: the implicit ones, NaN, or an error."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...core.tracing import at_top_level
from ...problem.solution import Solution
from ...problem.task import Task
from ...runtime.control import Flag
from .implicit import solution_tangent

# A solution, and the slope of the penalty at each residual, which derivatives need.
Solved = tuple[Solution, Float[Array, " m"]]


def with_derivatives(task: Task, solution: Solution, slope: Array) -> Solution:
    """`solution`, as a function of the task that it solves."""
    return solution if at_top_level() else _implicit(task, solution, slope)


@eqx.filter_custom_jvp
def _implicit(task: Task, solution: Solution, slope: Array) -> Solution:
    return solution


@_implicit.def_jvp
def _tangents(primals: PyTree, tangents: PyTree) -> tuple[Solution, PyTree]:
    solution = _implicit(*primals)
    return solution, solution_tangent(primals[0], tangents[0], solution, primals[2])


def refusing_derivatives(inputs: PyTree, complaint: str) -> PyTree:
    """`inputs`, which raise if they are differentiated."""
    if at_top_level():
        return inputs
    floats, rest = eqx.partition(inputs, eqx.is_inexact_array)
    return eqx.combine(_refusing(floats, complaint), rest)


@eqx.filter_custom_jvp
def _refusing(inputs: PyTree, complaint: str) -> PyTree:
    return inputs


@_refusing.def_jvp
def _no_tangents(primals: PyTree, tangents: PyTree) -> PyTree:
    raise ValueError(primals[1])


def undefined_derivatives(where: Flag | np.bool_, inputs: PyTree, outputs: PyTree) -> PyTree:
    """`outputs`, whose derivatives in `inputs` are NaN `where` that holds."""
    if at_top_level():
        return outputs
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
