"""Converting `priors`, and refusing what cannot be estimated with them."""

from typing import Any

import numpy as np

from ..core.labels import require_same_columns
from ..core.tables import column_labels
from ..penalties import Penalty, as_penalty, ops
from ..penalties.admission import require_scalar_parameters
from ..problem.inputs import as_matrix
from ..problem.task import Prior
from ..solvers.driver import Options
from ..solvers.interior_point import InteriorPoint

_MAX_STEPS = 1000


def as_options(solver: Any, tol: float | None, max_steps: int | None, progress: bool) -> Options:
    if solver is None:
        steps = _MAX_STEPS if max_steps is None else max_steps
        return Options(tol=tol, max_steps=steps, progress=bool(progress))
    if not isinstance(solver, InteriorPoint) or solver.history or solver.linear_solver == "cg":
        raise ValueError("With `priors`, `solver` must be None or a plain plq.InteriorPoint().")
    if tol is not None or max_steps is not None or progress:
        raise ValueError("With a `solver`, give `tol`, `max_steps` and `progress` to it.")
    return Options(tol=solver.tol, max_steps=solver.max_steps, progress=solver.progress)


def as_priors(priors: Any, A: Any) -> tuple[Prior, ...]:
    if priors is None:
        return ()
    pairs = isinstance(priors, list | tuple) and all(
        isinstance(x, list | tuple) and len(x) == 2 and not isinstance(x[0], Penalty)
        for x in priors
    )
    if not pairs:
        raise ValueError("`priors` must be a list of pairs, such as [(D, plq.L1())].")
    found = []
    for k, (D, penalty) in enumerate(priors):
        name = f"priors[{k}]"
        labels = {"the columns of `A`": A, f"those of D in `{name}`": D}
        require_same_columns({key: column_labels(x) for key, x in labels.items()})
        one_row, D = np.ndim(D) == 1, as_matrix(D, f"D of `{name}`")
        D = D.T if one_row else D  # type: ignore[union-attr]
        if not D.shape[0]:
            raise ValueError(f"D of `{name}` has no rows.")
        found.append(Prior(D, as_prior_penalty(penalty, name, D.shape[0])))
    return tuple(found)


def as_prior_penalty(penalty: Any, name: str, rows: int | None = None) -> Penalty:
    """A multiple or a sum is read as a regularizer is, so a scale that it leaves out is 1."""
    penalty = as_penalty(penalty, name)
    require_scalar_parameters(penalty, name)
    first, *others = summands = ops.summands(penalty)
    for summand in summands:
        for part in ("strength", "gain", "shift"):
            if (shape := np.shape(getattr(summand, part))) not in {(), (1,), (rows,)}:
                each = "" if rows is None else f", or have an entry for each of its {rows} rows"
                raise ValueError(f"The {part} of `{name}` must be a scalar{each}, not {shape}.")
    return penalty if isinstance(first.strength, float) and not others else ops.completed(penalty)


def can_approximate(loss: Penalty) -> bool:
    """Whether priors can be estimated beside it."""
    return ops.is_peaked(loss) and not _is_incomplete_combination(loss)


def _is_incomplete_combination(loss: Penalty) -> bool:
    return bool(ops.missing(loss)) and ops.components(loss)[0] is not loss


def require_solvable(loss: Penalty, priors: dict[str, Penalty], chooses: bool = False) -> None:
    """If anything is left out, or the caller `chooses` among fits, that takes an approximation."""
    penalties = {"penalty": loss} | priors
    for name, penalty in penalties.items():
        if not (ops.is_plq(penalty) or ops.is_smooth(penalty)):
            raise ValueError(f"`{name}` has a kink, so it must be piecewise linear-quadratic.")
    if not (chooses or any(map(ops.missing, penalties.values()))):
        return
    if _is_incomplete_combination(loss):
        raise ValueError(
            f"Beside a prior, a `penalty` that is built from parts needs all its parameters, and "
            f"{loss!r} leaves some out. Give them, or use a named family."
        )
    for name, penalty in penalties.items():
        if ops.missing(penalty) and ops.is_coercive(ops.components(penalty)[0]) is False:
            raise ValueError(
                f"`{name}` is {penalty!r}, which has no density, so its parameters cannot be "
                "estimated. Give them all, such as scale=1.0, or use plq.StudentT()."
            )
        if not ops.is_peaked(penalty):
            raise ValueError(
                f"`{name}` is {penalty!r}, which has a flat bottom or a kink away from 0. The "
                "marginal likelihood has no approximation then. Give every parameter of the loss "
                "and of each prior, or use a family such as plq.Huber() or plq.L1()."
            )
