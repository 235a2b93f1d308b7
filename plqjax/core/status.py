"""Why a solve stopped, and which edge of its family the shape reached."""

from enum import IntEnum


class ConvergenceWarning(UserWarning):
    """A solve on concrete arrays stopped before the optimality conditions held."""


class Status(IntEnum):
    """Why a solve stopped. Results hold it as an integer array, which compares with these.

    Attributes:
        CONVERGED: the optimality conditions hold to the tolerance.
        MAX_STEPS: the limit on iterations came first.
        STALLED: no step made progress, or rounding spoils the answer in the units of the data.
        NONFINITE_INPUT: the data hold NaN or infinity.
        INVALID_INPUT: a parameter, weight or strength is outside its domain, or the penalty has no
            density to estimate from.
        SINGULAR: columns that no regularizer acts on are linearly dependent.
        INFEASIBLE: nothing satisfies the bounds and constraints.
        COLLAPSED: a scale that varies went to 0 on a few rows, so the likelihood is unbounded.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE_INPUT = 3
    INVALID_INPUT = 4
    SINGULAR = 5
    INFEASIBLE = 6
    COLLAPSED = 7


class Limit(IntEnum):
    """The limiting case of its family that an estimated shape reached. That is a converged result.

    Attributes:
        NONE: the shape is inside the family.
        LAPLACE: the loss is two straight lines, as in quantile regression.
        GAUSSIAN: the loss is least squares.
        GAUSSIAN_LEFT: the loss is quadratic for every negative residual.
        GAUSSIAN_RIGHT: the loss is quadratic for every positive residual.
        ONE_SIDED: τ is at 0 or 1, so the fit is an envelope of the data.
        UNIFORM: the fit minimises the largest residual.
        EXACT_FIT: the scale went to 0, and the likelihood is unbounded.
        BOUNDARY: a parameter is on some other boundary of its domain.
    """

    NONE = 0
    LAPLACE = 1
    GAUSSIAN = 2
    GAUSSIAN_LEFT = 3
    GAUSSIAN_RIGHT = 4
    ONE_SIDED = 5
    UNIFORM = 6
    EXACT_FIT = 7
    BOUNDARY = 8


# The status of a loop that has not stopped. No result carries it.
RUNNING = -1
# The statuses of a problem that cannot be solved as it was posed.
REFUSED = (Status.NONFINITE_INPUT, Status.INVALID_INPUT, Status.SINGULAR, Status.INFEASIBLE)

_STATUS_TEXT = {
    Status.CONVERGED: "Converged: the optimality conditions hold.",
    Status.MAX_STEPS: (
        "Not converged: the step limit was reached. Raise `max_steps`, which a named solver takes "
        "in place of the call, or continue from this result with `init=`."
    ),
    Status.STALLED: (
        "Not converged: no step made progress. Use float64, a looser `tol` or another solver, "
        "or give some of the shape parameters."
    ),
    Status.NONFINITE_INPUT: "Not solved: the data hold NaN or infinity. Drop or fill those rows.",
    Status.INVALID_INPUT: (
        "Not solved: a parameter, weight or strength is outside its domain, or the penalty has no "
        "density to estimate from. Call outside jit and vmap for an error that names it."
    ),
    Status.SINGULAR: (
        "Not solved: the columns of A are linearly dependent. Drop one, or add a regularizer."
    ),
    Status.INFEASIBLE: "Not solved: nothing satisfies `bounds` and `constraints`. Relax them.",
    Status.COLLAPSED: (
        "Not converged: the scale collapsed onto a few rows that the line fits exactly, so the "
        "likelihood is unbounded. They are the rows of least `penalty.scale`. Give the scale fewer "
        "columns, or use `fit_robust`, whose prior prevents this."
    ),
}

_LIMIT_TEXT = {
    Limit.LAPLACE: "the Laplace limit: the loss is two straight lines, as in quantile regression",
    Limit.GAUSSIAN: "the Gaussian limit: the loss is least squares",
    Limit.GAUSSIAN_LEFT: "the Gaussian limit on the left: no residual lies in that linear tail",
    Limit.GAUSSIAN_RIGHT: "the Gaussian limit on the right: no residual lies in that linear tail",
    Limit.ONE_SIDED: "the one-sided limit: all residuals have one sign, so the fit is an envelope",
    Limit.UNIFORM: "the uniform limit: the fit minimises the largest residual",
    Limit.EXACT_FIT: "the exact-fit limit: the scale collapsed, and the likelihood is unbounded",
    Limit.BOUNDARY: "the boundary of a parameter's domain",
}


def describe(status: int, limit: int) -> str:
    """One result's status as a sentence, with the remedy or the limit."""
    text = _STATUS_TEXT[Status(status)]
    if status == Status.CONVERGED and limit != Limit.NONE:
        return f"{text} The shape is at {_LIMIT_TEXT[Limit(limit)]}."
    return text


def caution(status: int, limit: int, one_row: bool) -> str:
    """What to add to the message of a regression that is optimal, but may not be what was meant."""
    if status != Status.CONVERGED:
        return ""
    if one_row:
        return (
            " One row, an outlier, sets the estimated shape. Unless this is quantile regression at "
            "a given level, it can also move the line far from the other rows. Check the largest "
            "residual, or use plq.StudentT(), which discounts it."
        )
    if limit == Limit.ONE_SIDED:
        return (
            " The line rests on a few extreme rows. For one through the middle of the data, give "
            "`tau`, as in plq.QuantileHuber(tau=0.5), or use plq.StudentT()."
        )
    return ""
