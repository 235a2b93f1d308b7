"""Wald tests of linear hypotheses."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from jaxtyping import Float
from scipy.special import fdtrc

from ..storage import stored

_REDUNDANT = 1e-10  # an eigenvalue of the restrictions' correlation matrix that is rounding


@stored("WaldTest")
class WaldTest(NamedTuple):
    """The result of a model's `test` or `test_equal_slopes`.

    Attributes:
        statistic: the F statistic.
        df: its degrees of freedom, of the numerator and the denominator.
        pvalue: the probability of a statistic as large, if the hypothesis holds.
    """

    statistic: float
    df: tuple[int, float]
    pvalue: float

    def __repr__(self) -> str:
        return f"F({self.df[0]}, {self.df[1]:.4g}) = {self.statistic:.5g}, p = {self.pvalue:.3g}"


def parsed(hypothesis: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """R and h of R @ coef = h."""
    try:
        spec = _equations(hypothesis, names) if isinstance(hypothesis, str) else hypothesis
        found = LinearConstraints.from_spec(spec, names)
    except (FormulaicError, KeyError, RuntimeError, TypeError, ValueError) as error:
        cause = (
            f"{error} is not a term" if isinstance(error, KeyError) else str(error).split("\n")[0]
        )
        raise ValueError(
            f"The hypothesis {hypothesis!r} cannot be read: {cause}. Write it as in "
            f'"a = b, c = 0", with the terms {names}.'
        ) from None
    return np.asarray(found.constraint_matrix, float), np.asarray(found.constraint_values, float)


def _equations(text: str, names: list[str]) -> str:
    """`text` as formulaic reads it: names quoted, no exponents, and a = b = c as two equations."""
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    tokens = rf"`([^`]*)`|(?<![\w.])(?:({known})|(\d+\.?\d*[eE][-+]?\d+))(?![\w.])|([,=])"

    def rewritten(match: re.Match[str]) -> str:
        quoted, name, number, separator = match.groups()
        if separator:
            return {",": "\n", "=": "\t"}[separator]
        return (
            np.format_float_positional(float(number), trim="-") if number else f"`{quoted or name}`"
        )

    parts = re.sub(tokens, rewritten, re.sub(r"[\n\t]", " ", text)).split("\n")
    chains = [part.split("\t") if "\t" in part else [part, "0"] for part in parts]
    return ", ".join(f"({a}) = ({b})" for chain in chains for a, b in itertools.pairwise(chain))


def wald(
    R: Float[np.ndarray, "k n"],
    h: Float[np.ndarray, " k"],
    coef: Float[np.ndarray, " n"],
    cov: Float[np.ndarray, "n n"],
    freedom: Float[np.ndarray, " n"],
) -> WaldTest:
    """The denominator has the least degrees of freedom of any coefficient that is involved."""
    if not len(R) or not R.any(axis=1).all():
        raise ValueError("Each part of the hypothesis must involve a coefficient.")
    used = R.any(axis=0)
    R, coef, cov = R[:, used], coef[used], cov[np.ix_(used, used)]
    if np.isnan(cov).any():
        raise ValueError("A coefficient in the test has no standard error. The `notes` say why.")
    covariance = R @ cov @ R.T
    size = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(size, size))
    distinct = values > _REDUNDANT * values[-1]
    along = ((R @ coef - h) / size) @ vectors
    if np.any(abs(along[~distinct]) > _REDUNDANT**0.25 * np.linalg.norm(along)):
        raise ValueError(
            "The parts of the hypothesis contradict each other, or outnumber the clusters."
        )
    df = int(distinct.sum()), float(freedom[used].min())
    statistic = float(along[distinct] ** 2 @ (1 / values[distinct])) / df[0]
    return WaldTest(statistic, df, float(fdtrc(*df, statistic)))
