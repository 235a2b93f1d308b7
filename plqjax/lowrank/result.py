"""What robust PCA returns."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import show
from ..core.status import Status, describe
from ..model.solution import Result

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
        from .interface import project

        return project(self, Y, tol, max_steps)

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
