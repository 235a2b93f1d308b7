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
    """Y = low_rank + sparse, with low_rank = basis @ scores.

    - `basis` has orthonormal columns, the strongest first. One that the fit did not need is 0.
    - `sparse` is NaN where Y is missing, and `low_rank` is filled in there.
    - `strength` is the λ of the nuclear-norm form, and None for a given rank.

    The other fields mean what they do in `Solution`.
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

        `Y` is one column or a matrix of them, and may hold NaN. Each is fitted by itself, and the
        status is that of the worst.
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
