"""What robust PCA returns."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import as_numeric, fresh, show
from ..core.labels import column_names
from ..core.status import Status, describe
from ..problem.solution import Result
from ..solvers.driver import Options
from .calls import decomposed, require_affordable
from .pipeline import projected_parts

_PROJECTED_STEPS = 200
_REMEDIES = {
    Status.MAX_STEPS: (
        "Not converged: the step limit was reached. Raise `max_steps`, loosen `tol`, or lower the "
        "rank: components that fit only noise settle slowly."
    ),
    Status.NONFINITE_INPUT: "Not solved: Y holds infinity. Use NaN to mark an entry as missing.",
    Status.INVALID_INPUT: (
        "Not solved: every entry is missing, a parameter or the strength is outside its domain, or "
        "the penalty has no density. Call outside jit and vmap for an error that says which."
    ),
}


class Decomposition(Result):
    """What `rpca` returns: `Y = low_rank + sparse`, with `low_rank = basis @ scores`.

    The fields that are not listed here mean what they do in `Solution`.

    Attributes:
        low_rank: The fit, which is filled in where `Y` is missing.
        sparse: The residuals, which are NaN where `Y` is missing.
        basis: Orthonormal columns, the strongest first. One that the fit did not need is 0.
        scores: The coordinates of each column of `low_rank` in `basis`.
        strength: The weight λ of the nuclear norm, or None if the rank was given.
    """

    low_rank: Float[Array, "m n"]
    sparse: Float[Array, "m n"]
    basis: Float[Array, "m k"]
    scores: Float[Array, "k n"]
    strength: Float[Array, ""] | None

    def project(
        self, Y: Any, *, tol: float | None = None, max_steps: int | None = None
    ) -> "Decomposition":
        """Fit new columns on this basis, with this penalty held.

        Each column is fitted by itself, and the status is that of the worst.

        Args:
            Y: One column, or a matrix of them. NaN marks a missing entry.
            tol: The optimality residual that counts as converged: 1e-6, or 1e-4 in float32.
            max_steps: The most steps for a column; 200 by default.
        """
        basis, penalty = fresh((self.basis, self.penalty))
        if basis.ndim != 2:
            raise ValueError("This is a batch of fits. Use jax.vmap to project on each.")
        require_affordable(Y, basis.shape[1])
        names, Y = column_names(Y), as_numeric(Y, "Y")
        if Y.ndim not in (1, 2) or len(Y) != len(basis) or not Y.size:
            raise ValueError(
                f"Y must be one or more columns of {len(basis)} rows, as in the fit, but has shape "
                f"{Y.shape}."
            )
        options = Options(tol=tol, max_steps=_PROJECTED_STEPS if max_steps is None else max_steps)
        return decomposed(Decomposition, projected_parts, Y, names, penalty, basis, options)

    @property
    def message(self) -> Any:
        """The status and the limit in words; for a batch, an array of strings."""
        text = np.array(super().message, object)
        for status, remedy in _REMEDIES.items():
            text[text == describe(status, 0)] = remedy
        return text[()]

    def _estimates(self) -> dict[str, str]:
        arrays = {name: getattr(self, name) for name in ("low_rank", "sparse", "basis", "scores")}
        rows = {name: f"<array of shape {np.shape(array)}>" for name, array in arrays.items()}
        return rows if self.strength is None else rows | {"strength": show(self.strength)}
