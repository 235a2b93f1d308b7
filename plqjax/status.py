"""Why a solve stopped, and which edge of its family the shape reached."""

from enum import IntEnum


class ConvergenceWarning(UserWarning):
    """A solve on concrete arrays stopped before the optimality conditions held."""


class Status(IntEnum):
    """Why a solve stopped. Results hold it as an integer array, which compares with these."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE_INPUT = 3
    INVALID_INPUT = 4
    SINGULAR = 5
    INFEASIBLE = 6


class Limit(IntEnum):
    """The edge of its family that an estimated shape ran to. A limit is a converged result."""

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

_STATUS_TEXT = {
    Status.CONVERGED: "Converged: the optimality conditions hold.",
    Status.MAX_STEPS: (
        "Not converged: the step limit was reached. Raise `max_steps`, or continue from this "
        "result with `init=`."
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
