"""The terms of a formula that are not ordinary columns: `offset`, `s`, `re`, and after a bar."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from .hypotheses import statements
from .splines import FEWEST_KNOTS

_NAME = re.compile(r"[^\W\d]\w*|`[^`]*`")
_KEYWORD = re.compile(r"(\w+)\s*=(?!=)(.*)", re.DOTALL)
_NO_SLOPES = "There are no random or absorbed slopes."
_ALONE = {
    "offset": "An offset cannot be part of an interaction, as it is in '{}'.",
    "s": "A smooth cannot be part of an interaction, as it is in '{}'. Use bs(x, df=5) there.",
    "re": _NO_SLOPES + " So re() cannot be part of an interaction, as it is in '{}'.",
}


class Special(NamedTuple):
    label: str  # as in the formula
    factors: tuple[Factor, ...]  # what it reads
    knots: int | None = None

    @property
    def texts(self) -> tuple[str, ...]:
        return tuple(factor.expr for factor in self.factors)


class RightSide(NamedTuple):
    ordinary: SimpleFormula
    offsets: SimpleFormula  # what each holds
    smooths: list[Special]
    random: list[Special]
    absorbed: list[Special]

    @classmethod
    def of(
        cls, side: SimpleFormula, after_bar: SimpleFormula | None, caller: Mapping[str, Any]
    ) -> "RightSide":
        """A caller's function that has one of these names wins."""
        found: dict[str | None, list[Term]] = {name: [] for name in (None, *_ALONE)}
        for term in side:
            name = _called(term, caller)
            if name and len(term.factors) > 1:
                raise ValueError(_ALONE[name].format(term))
            found[name].append(term)
        offsets = [Term([_as_code(str(x).removeprefix("offset"))]) for x in _texts(found["offset"])]
        return cls(
            SimpleFormula(found[None]),
            SimpleFormula(offsets),
            [_smooth(text, caller) for text in _texts(found["s"])],
            [_random(text) for text in _texts(found["re"])],
            [_absorbed(term, caller) for term in after_bar or () if term.degree],
        )

    @property
    def groupings(self) -> list[Special]:
        return self.absorbed + self.random

    @property
    def inputs(self) -> SimpleFormula:
        """What the smooths and the groupings read."""
        each = (x for special in self.smooths + self.groupings for x in special.factors)
        return SimpleFormula([Term([factor]) for factor in dict.fromkeys(each)])


def require_ordinary(side: SimpleFormula, name: str, caller: Mapping[str, Any]) -> None:
    for term in side:
        if _called(term, caller):
            raise ValueError(
                f"{name} takes only ordinary terms, and not '{term}'. For a curve, write "
                "bs(x, df=5); and for groups, C(g)."
            )


def _called(term: Term, caller: Mapping[str, Any]) -> str | None:
    code = [x.expr for x in term.factors if x.eval_method is Factor.EvalMethod.PYTHON]
    ours = (name for name in _ALONE if not callable(caller.get(name)))
    return next((name for name in ours for text in code if text.startswith(f"{name}(")), None)


def _texts(terms: list[Term]) -> list[str]:
    return [term.factors[0].expr for term in terms]


def _as_code(text: str) -> Factor:
    return Factor(text, eval_method="python")


def _arguments(call: str) -> tuple[list[Factor], dict[str, str]]:
    given = [text for text in statements(call.partition("(")[2][:-1]) if text]
    keywords = {found[1]: found[2] for found in map(_KEYWORD.fullmatch, given) if found}
    read = lambda x: (
        Factor(x.strip("`"), eval_method="lookup") if _NAME.fullmatch(x) else _as_code(x)
    )
    return [read(text) for text in given if not _KEYWORD.fullmatch(text)], keywords


def _smooth(call: str, caller: Mapping[str, Any]) -> Special:
    factors, keywords = _arguments(call)
    if len(factors) != 1 or keywords.keys() - {"k"}:
        raise ValueError(
            f"{call} is not supported: a smooth has one variable, and no option but the number of "
            "its knots, as in s(x, k=30). For a random intercept, write re(g)."
        )
    if "k" not in keywords:
        return Special(call, tuple(factors))
    with contextlib.suppress(NameError, TypeError, ValueError):
        if (knots := eval(keywords["k"], dict(caller))) == int(knots) >= FEWEST_KNOTS:
            return Special(call, tuple(factors), int(knots))
    raise ValueError(f"In {call}, k must be a whole number, and at least {FEWEST_KNOTS}.")


def _random(call: str) -> Special:
    factors, keywords = _arguments(call)
    if keywords or len(factors) != 1 or ("|" in factors[0].expr and not _is_column(factors[0])):
        raise ValueError(f"{_NO_SLOPES} Write re(g) for an intercept in each group, not {call}.")
    return Special(call, tuple(factors))


def _absorbed(term: Term, caller: Mapping[str, Any]) -> Special:
    if _called(term, caller):
        raise ValueError(f"'{term}' must come before the bar. After it, name only factors.")
    if any(re.fullmatch(r"\w+\[.*\]", x.expr) for x in term.factors if not _is_column(x)):
        raise ValueError(f"{_NO_SLOPES} For '{term}', write x:C(g) before the bar.")
    return Special(":".join(x.expr for x in term.factors), tuple(term.factors))


def _is_column(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LOOKUP
