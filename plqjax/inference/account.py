"""A summary's title and notes, from flags and numbers that can pass through a trace."""

import dataclasses
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.status import Limit
from ..problem.padding import by_row
from ..problem.solution import Solution, as_fitted
from .cautions import about_the_fit
from .sample import Values

_FOREIGN = "these are not the data of this fit. Pass the same `A`, `y`, `weights` and `weighting`"
_EXACT = "the fit is exact, so the scale collapsed and the likelihood is unbounded"
_SHRUNK = (
    "a regularizer, such as a lasso or a ridge, biases the coefficients by an unknown amount and "
    "leaves no count of parameters"
)
_EXTREMES = "the fit rests on a few extreme rows. Give the shape's parameters"

# The reasons for which there is no figure of some kind. The first that holds is given.
NO_PREDICTION = {"foreign": _FOREIGN, "unsolved": "the fit did not converge", "exact": _EXACT}
NO_CRITERIA = NO_PREDICTION | {"no likelihood": "the penalty has no density", "shrunk": _SHRUNK}
NO_ERRORS = NO_PREDICTION | {
    "shrunk": _SHRUNK,
    "constrained": (
        "estimates pile up on bounds and constraints. If none is active, fit without them"
    ),
    "few rows": "too few rows: it takes more than there are parameters",
    "uniform": f"at the uniform limit {_EXTREMES}",
    "one-sided": f"at the one-sided limit {_EXTREMES}",
    "no density": 'the penalty has no density. Use covariance="sandwich"',
    "no level": 'covariance="nid" needs tau to be given. Use "sandwich"',
    "kinked": 'the fitted loss has a kink, so no Hessian for HC1 or CR1. Use covariance="sandwich"',
    "silent": "the penalty is flat at every residual, so the rows show no noise",
    "few beyond": (
        "too few rows lie beyond the fit on one side. Use more rows, or a level nearer to the "
        "median"
    ),
    "tied": (
        "too many residuals are tied for their density to be estimated. For a discrete y, use a "
        "smooth penalty such as Huber(1.345), or add uniform noise as wide as its steps"
    ),
    "flat": (
        "too few rows lie where the penalty curves to determine every coefficient. Use more rows, "
        "or a penalty that curves more widely"
    ),
}
# Those for which some coefficients have no standard error.
WITHHELD = {
    "alone": (
        "No standard error for a coefficient that rests on one {unit}, whose noise a sandwich "
        "cannot see. {remedy} one that assumes more."
    ),
    "exact rows": (
        "No standard error for a coefficient whose rows are all fitted exactly, as when y has one "
        "value throughout a level, since a sandwich would give 0."
    ),
    "extreme": (
        "No standard error for a coefficient that rests on too few rows to have one beyond the "
        "fit: its estimate is their extreme value. Use a level nearer to the median, or give it "
        "more rows."
    ),
    "negative": (
        "No standard error for a coefficient whose variance, by the textbook formula for two ways "
        'of clustering, is negative. covariance="sandwich" gives one.'
    ),
}
ABOUT_SHAPE = {
    "at limit": (
        "No standard errors for the shape, which is at a limit ({limit}) where its estimate is not "
        "normally distributed. The coefficients' are those of the limiting model{varying}."
    ),
    "flat shape": (
        "The likelihood is too flat to give all of the shape a standard error. The coefficients' "
        "take that part as given, so they leave out how an intercept moves with it."
    ),
    "crowded": (
        "With this many coefficients for the rows, the estimated scale and shape of the loss are "
        'biased. On arrays, `plq.fit` corrects that with criterion="marginal".'
    ),
}
_REMARKS = {
    "thin": (
        "The data say little about the width of the quadratic piece, which moves the fitted line. "
        "An intercept's standard error includes a rough allowance for that."
    ),
    "small model": (
        "With so few rows for each coefficient the fitted density is a rough guide to the noise, "
        'so model-based intervals may be too short. Use covariance="sandwich".'
    ),
    "given scale": "The scale was given, and these errors hold only if it is the noise's.",
}


def first(reasons: dict[str, str], flags: dict[str, Values]) -> str | None:
    return next((text for name, text in reasons.items() if flags.get(name, False)), None)


def any_of(reasons: dict[str, str], flags: dict[str, Values]) -> Values:
    found = np.False_
    for name in reasons.keys() & flags.keys():
        found = flags[name] | found
    return found


class Text(NamedTuple):
    noise: str
    method: str
    notes: tuple[str, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Account:
    sol: Solution
    flags: dict[str, Values]  # with an axis for the levels, if there are several
    rows: Values
    worth: Values  # the effective number of rows under unequal sampling weights; or 0
    clusters: Values  # or 0
    kind: str = dataclasses.field(metadata={"static": True})
    dependence: str | None = dataclasses.field(metadata={"static": True})  # as it is `described`

    def text(self, labels: Any = None) -> Text:
        """For a batch, each note says how many fits it is about."""
        host = jax.device_get(self)
        if not (batch := np.shape(host.rows)):
            return Text(host._noise(), host._method(), tuple(host._notes(labels)))
        each = (jax.tree.map(lambda x, k=k: x[k], host) for k in np.ndindex(batch))
        counts, total = Counter(note for one in each for note in one._notes(None)), host.rows.size
        notes = (f"In {k} of {total} fits: " * (k < total) + note for note, k in counts.items())
        return Text(f"A batch of {total} fits", f"{self.kind} standard errors", tuple(notes))

    def _noise(self) -> str:
        sol = as_fitted(self.sol)
        if sol.taus is not None:
            return f"Quantiles {', '.join(f'{tau:g}' for tau in sol.taus)}"
        varying = f", with varying {' and '.join(sol.varying)}" if sol.varying else ""
        return repr(by_row(sol.penalty, lambda _: None)) + varying

    def _method(self) -> str:
        rows = f"{self.rows:.10g} rows"
        rows += f" with sampling weights (worth {self.worth:.0f})" if self.worth else ""
        kind = "model-based" if self.kind == "model" else self.kind
        if self.dependence:
            dependence = self.dependence.replace("{}", f"{self.clusters:.0f}", 1)
            kind = f"{kind} " * (kind != "sandwich") + dependence
        return f"{rows}, {kind} standard errors"

    def _notes(self, labels: Any) -> list[str]:
        if self.sol.taus is None:
            notes = self._said(self.flags, ABOUT_SHAPE) + about_the_fit(self.sol, labels)
            partial = np.any(self.sol.set_aside) and not first(NO_CRITERIA, self.flags)
            return notes + ["AIC and BIC cover only the rows that were kept."] * bool(partial)
        about: dict[str, list[str]] = {}
        for k, tau in enumerate(self.sol.taus):
            for note in self._said({name: x[k] for name, x in self.flags.items()}, {}):
                about.setdefault(note, []).append(f"{tau:g}")
        where = lambda taus: f"At {', '.join(taus)}: " * (len(taus) < np.size(self.sol.taus))
        return [where(taus) + note for note, taus in about.items()]

    def _said(self, flags: dict[str, Values], others: dict[str, str]) -> list[str]:
        words = {
            "unit": "cluster" if self.clusters else "row",
            "remedy": "Leave out `clusters` for" if self.clusters else 'covariance="model" gives',
            "limit": Limit(int(self.sol.limit)).name,
            "varying": ", and so are any of a parameter that varies" * bool(self.sol.varying),
        }
        texts = WITHHELD | _REMARKS | others
        notes = [text.format(**words) for name, text in texts.items() if flags.get(name, False)]
        if reason := first(NO_ERRORS, flags):
            notes = [f"No standard errors: {reason}."]
        if reason := first(NO_CRITERIA, flags):
            notes.append(f"No AIC or BIC: {reason}.")
        return notes
