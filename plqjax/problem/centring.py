"""The first fit, which the standard form is centred on and takes its unit from."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.precision import Scalar, epsilon, sliver
from ..core.tracing import namespace
from ..linalg.cholesky import factor, solve_factored, with_diagonal
from ..linalg.design import Dense
from ..linalg.normal import Structured
from ..linalg.rows import fused, over_rows
from ..linalg.whitening import Whitened
from ..runtime.control import Flag, repeat, select, together
from .task import Restrictions, Vector

_MEDIAN_ROWS = 128
_SLACK = 1e-9  # so that rounding does not decide which side of a level a sum of weights is on
# Least squares is swamped if it makes the typical residual this many times that of a zero fit.
_SWAMPED = 30
_CLIP = 4  # typical residuals: where the steps that then replace it clip
# Passes go on while each leaves less than this share of the typical residual, up to so many.
_PLAIN_SHARE, _PLAIN_PASSES = 0.01, 2
_CLIPPED_SHARE, _CLIPPED_PASSES = 0.9, 30
_ROUNDINGS = 8  # in a sum over the columns
# The ridge on regularized columns of length 1: faint if there are rows enough without it.
_FAINT_RIDGE, _ROWS_PER_COLUMN = 1e-4, 2
_CG_TOLERANCE, _CG_STEPS = 1e-6, 50  # only the centre depends on these, not the answer
QUARTILE = 0.6745  # of a standard Gaussian, and so its median size


class FirstFit(NamedTuple):
    coef: Vector
    residual: Float[Array, " m"]
    unit: Scalar
    rounding: Scalar  # the error in a residual, once coefficients are in the user's units
    exact: Flag  # whether that is all that the residuals are


class _Refinement(NamedTuple):
    beta: Vector
    r: Float[Array, " m"]
    size: Scalar
    clipped: Flag
    passes: Array
    going: Flag


def median(
    values: Float[Array, " m"],
    weight: Float[Array, " m"],
    rows: Array | int,
    of: Callable[[Array], Array] = lambda x: x,
) -> Scalar:
    """That `of` some spread-out rows that have weight, among the first `rows`; or 0 if none has."""
    stride = -(-jnp.asarray(rows, "int32") // _MEDIAN_ROWS) | 1  # odd, so it misses short cycles
    index = stride * jnp.arange(min(_MEDIAN_ROWS, len(values)), dtype="int32")
    pick = lambda values: values.at[index].get(mode="clip")
    live = ((pick(weight) > 0) & (index < len(values))).astype(values.dtype)
    size, live = together(of(pick(values)), live)
    # Counting is cheaper than sorting at this size, to run and to compile.
    each = jnp.broadcast_to(live[:, None], (len(size),) * 2)
    rank, count = fused([jnp.where(size[:, None] <= size[None], each, 0), each])
    found = jnp.min(jnp.where((live > 0) & (2 * rank > count), size, np.inf))
    return jnp.where(found < np.inf, found, 0)


def median_rows(counts: Float[Array, " m"]) -> tuple[Array, Float[Array, " rows"]]:
    """The rows that `median` would take if each came `counts` times, and 1 for those that exist."""
    below = jnp.cumsum(counts)
    stride = jnp.ceil(below[-1] / _MEDIAN_ROWS) // 2 * 2 + 1
    places = stride * jnp.arange(_MEDIAN_ROWS, dtype=counts.dtype)
    rows = jnp.minimum(jnp.searchsorted(below, places, "right"), len(counts) - 1)
    return rows, (places < below[-1]).astype(counts.dtype)


def typical(r: Float[Array, " m"], weight: Float[Array, " m"], rows: Array | int) -> Scalar:
    """The `median` of |r|, or its mean if that is 0."""
    found = median(r, weight, rows, abs)
    return jnp.where(found > 0, found, jnp.sum(weight * abs(r)))


def quantiles(
    values: Float[Array, " m"], weight: Float[Array, " m"], levels: Array | float
) -> Array:
    """For each level, the least value that has as much of the weight at or below it."""
    if (xp := namespace((values, weight))) is np:
        order = np.argsort(values)
        values, weight = values[order], weight[order]
    else:
        values, weight = jax.lax.sort((values, weight), num_keys=1)
    below, slack = xp.cumsum(weight), max(_SLACK, _ROUNDINGS * epsilon(weight.dtype))
    wanted = (xp.asarray(levels, below.dtype) - slack) * below[-1]
    return values[xp.sum(below[:-1][(None,) * wanted.ndim] < wanted[..., None], axis=-1)]


def first_fit(
    whitened: Whitened, y: Array, weight: Array, restrictions: Restrictions, extent: Array
) -> FirstFit:
    """Least squares, refined while it cancels most of y.

    If outliers are so large that they would swamp the other rows' digits, it is replaced by steps
    on clipped residuals.
    """
    design, basis, norms, _ = whitened
    project = _projector(whitened, weight, restrictions, extent)
    start = typical(y, weight, extent[0])
    most = 1 if restrictions.regularizer is not None else _PLAIN_PASSES

    def refine(last: _Refinement) -> _Refinement:
        reach = jnp.where(last.clipped, _CLIP * last.size, np.inf)
        beta = last.beta + project(jnp.clip(last.r, -reach, reach))
        r = y - design.mv(beta)
        size = typical(r, weight, extent[0])
        swamped = ~last.clipped & (size > _SWAMPED * start)
        shrunk = size < jnp.where(last.clipped, _CLIPPED_SHARE, _PLAIN_SHARE) * last.size
        clipped, passes = last.clipped | swamped, last.passes + 1
        going = (swamped | shrunk) & (passes < jnp.where(clipped, _CLIPPED_PASSES, most))
        return _Refinement(*select(swamped, last[:3], (beta, r, size)), clipped, passes, going)

    untouched = jnp.zeros_like(norms), y, start, jnp.array(False), jnp.int32(0), jnp.array(True)
    beta, r, size, *_ = repeat(refine, _Refinement(*untouched))
    coef = basis.mv(beta)
    rounding = _ROUNDINGS * epsilon(y.dtype) * (jnp.sum(abs(coef) * norms) + start)
    if restrictions:
        # A restriction can hold the fit far from least squares, however well that does.
        spread = jnp.minimum(typical(y - jnp.sum(weight * y), weight, extent[0]), start)
        size = jnp.maximum(size, sliver(y.dtype) * spread)
    mean, largest = over_rows([weight * abs(r)], [jnp.where(weight > 0, abs(r), 0)])
    # A median at rounding level means that most rows fit exactly; the others set the unit.
    size, exact = jnp.where(size > rounding, size, mean), largest <= rounding
    unit = jnp.where(exact & (size <= rounding), jnp.where(start > 0, start, 1), size)
    return FirstFit(coef, r, unit, rounding, exact)


def _projector(
    whitened: Whitened, weight: Array, restrictions: Restrictions, extent: Array
) -> Callable[[Array], Vector]:
    """r ↦ the β that fits it by least squares, with a ridge on regularized coefficients."""
    design, basis, norms, _ = whitened
    onto_columns = lambda r: design.rmv(weight * r)
    if isinstance(basis, Dense) and restrictions.regularizer is None:
        return onto_columns
    n, (rows, columns) = len(norms), extent
    ridge = jnp.where(rows > _ROWS_PER_COLUMN * columns, _FAINT_RIDGE * norms**2, norms**2)
    ridge = jnp.where(restrictions.regularized(n), ridge, 0)
    if isinstance(basis, Dense):
        matrix = basis.gram(ridge)
        shift = _ROUNDINGS * n * epsilon(weight.dtype) * jnp.diag(matrix)
        lower = factor(with_diagonal(matrix, 1 + shift))
        return lambda r: solve_factored(lower, onto_columns(r))
    if isinstance(design, Structured):
        solve = design.normal([design], [weight], basis.gram_diagonal(ridge)).solve
        return lambda r: solve(onto_columns(r))
    normal = lambda v: onto_columns(design.mv(v)) + basis.gram_diagonal(ridge) * v
    cg = jax.scipy.sparse.linalg.cg
    return lambda r: cg(normal, onto_columns(r), tol=_CG_TOLERANCE, maxiter=_CG_STEPS)[0]
