"""Linear hypotheses: reading them, and their Wald tests."""

import ast
import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from jaxtyping import Float
from scipy.special import fdtrc

from ..storage import stored

_REDUNDANT = 1e-10  # an eigenvalue of the restrictions' correlation matrix that is rounding


class Untestable(ValueError):
    """The covariance cannot support a test."""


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
    spec = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    try:
        if isinstance(spec, Mapping):
            spec = [f"{left} = {float(right)!r}" for left, right in spec.items()]
        if isinstance(spec, list | tuple) and spec and all(isinstance(x, str) for x in spec):
            spec = _equations(", ".join(spec), names)
        found = LinearConstraints.from_spec(spec, [_placeholder(name, names) for name in names])
    except (FormulaicError, KeyError, RuntimeError, TypeError, ValueError) as error:
        cause = (
            f"{error} is not a term" if isinstance(error, KeyError) else str(error).split("\n")[0]
        )
        raise ValueError(
            f"The hypothesis {hypothesis!r} cannot be read: {cause}. Write it as in "
            f'"a = b, c = 0", with the terms {names}.'
        ) from None
    return np.asarray(found.constraint_matrix, float), np.asarray(found.constraint_values, float)


def statements(hypothesis: Any) -> list[str]:
    """The text of each, or none if it is a matrix."""
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    return [x.strip() for text in texts if isinstance(text, str) for x, _ in _spans(text, ",")]


def as_named(term: str, names: list[str]) -> str:
    """The coefficient that `term` spells, whatever its spacing and the order of its factors."""
    if term in names:
        return term
    return next((name for name in names if _factors(name) == _factors(term)), term)


def _factors(term: str) -> set[str]:
    return {_normalised(found[0]) for found in _spans(term, ":")}


def _normalised(factor: str) -> str:
    """As formulaic prints a factor's code, less any backticks."""
    code, bracket, level = factor.strip().rpartition(")[")
    code, level = (f"{code})", f"[{level}") if bracket else (level, "")
    with contextlib.suppress(SyntaxError, ValueError):
        quoted = lambda found: repr(found[0])
        code = ast.unparse(ast.parse(re.sub(r"`[^`]*`", quoted, code))) if "(" in code else code
    return code.replace("`", "") + level


def _spans(text: str, separators: str) -> Iterator[tuple[str, str]]:
    """The pieces of `text`, each with the separator after it, which no brackets enclose."""
    start, depth, quoted = 0, 0, False
    for k, char in enumerate(text):
        quoted ^= char == "`"
        # A bracket that follows no name only groups, as in 2 * (a + b).
        if char in "([" and not quoted and (depth or text[start:k].strip()):
            depth += 1
        elif char in ")]" and depth and not quoted:
            depth -= 1
        elif char in separators and not (depth or quoted):
            yield text[start:k], char
            start = k + 1
    yield text[start:], ""


def _equations(text: str, names: list[str]) -> str:
    """`text` as formulaic reads it: names by number, no exponents, and a = b = c as two."""
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    found: list[str] = []

    def held(name: str) -> str:
        found.append(name)
        return f"\0{len(found) - 1}\0"

    def respelled(piece: str) -> str:
        name = as_named(piece.strip(), names)
        return held(name) if name != piece.strip() else piece

    # Names may hold any character, so they are taken out first: those in another spelling, and
    # then those in their own.
    text = "".join(respelled(piece) + end for piece, end in _spans(text, "+-*/=,()"))
    exact = rf"`([^`]*)`|(?<![\w.\0])({known})(?![\w.\0])"
    text = re.sub(exact, lambda match: held(as_named(match[1] or match[2], names)), text)
    positional = lambda match: np.format_float_positional(float(match[0]), trim="-")
    text = re.sub(r"(?<![\w.])\d+\.?\d*[eE][-+]?\d+", positional, text)
    chains = [part.split("=") if "=" in part else [part, "0"] for part in text.split(",")]
    text = ", ".join(f"({a}) = ({b})" for chain in chains for a, b in itertools.pairwise(chain))
    return re.sub(r"\0(\d+)\0", lambda match: _placeholder(found[int(match[1])], names), text)


def _placeholder(name: str, names: list[str]) -> str:
    """A name may hold backticks of its own, so formulaic gets its number."""
    if name not in names:
        raise KeyError(name)
    return f"__{names.index(name)}__"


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
        raise Untestable("A coefficient in the test has no standard error. The `notes` say why.")
    covariance = R @ cov @ R.T
    size = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(size, size))
    distinct = values > _REDUNDANT * values[-1]
    along = ((R @ coef - h) / size) @ vectors
    if np.any(abs(along[~distinct]) > _REDUNDANT**0.25 * np.linalg.norm(along)):
        raise Untestable(
            "The parts of the hypothesis contradict each other, or outnumber the clusters."
        )
    df = int(distinct.sum()), float(freedom[used].min())
    statistic = float(along[distinct] ** 2 @ (1 / values[distinct])) / df[0]
    return WaldTest(statistic, df, float(fdtrc(*df, statistic)))
