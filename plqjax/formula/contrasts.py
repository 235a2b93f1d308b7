"""Tables about several coefficients at once: their combinations, and each term's test."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..inference.report import Summary
from .display import coefficient_table
from .effects import FittedEffects
from .hypotheses import Untestable, WaldTest, parsed, statements
from .terms import Terms

Combinations = Float[np.ndarray, "k n"]


def combinations(
    spec: Any, names: list[str]
) -> tuple[pd.Index, Combinations, Float[np.ndarray, " k"]]:
    """The labels, R and h of R @ coef − h."""
    R, h = parsed(spec, names)
    if not len(R) or not R.any(axis=1).all():
        raise ValueError("Each contrast must involve a coefficient.")
    labels = statements(spec) or range(len(R))
    if len(labels) != len(R):
        raise ValueError(f'Write each contrast by itself, as in "a - b, b - c", not {spec!r}.')
    return pd.Index(labels), R, h


def contrast_table(
    index: pd.Index, R: Combinations, h: np.ndarray, summary: Summary, level: float
) -> pd.DataFrame:
    """Each has the least degrees of freedom of any coefficient in it, as its Wald test does."""
    used, estimate = R != 0, R @ summary.coef - h
    variance = np.sum(R @ np.nan_to_num(summary.cov) * R, axis=1)
    stderr = np.sqrt(np.where(used @ np.isnan(summary.stderr), np.nan, np.maximum(variance, 0)))
    freedom = np.min(np.where(used, summary._degrees, np.inf), axis=1)
    return coefficient_table(index, estimate, stderr, freedom, level)


def anova_table(
    terms: Terms, test: Callable[[Combinations], WaldTest], effects: Sequence[FittedEffects]
) -> pd.DataFrame:
    """A term that cannot be tested has NaN. Of several fits' `effects`, none is tested."""

    def row(test: Callable[[Any], WaldTest], of: Any, count: float) -> tuple[float, ...]:
        try:
            statistic, df, p = test(of)
        except Untestable:
            return count, np.nan, np.nan, np.nan
        return *df, statistic, p

    each, columns = np.eye(len(terms.names)), terms.columns.items()
    rows = {term: row(test, each[own], len(own)) for term, own in columns if term != "1" and own}
    for smooth in effects[0].layout.smooths if len(effects) == 1 else ():
        rows[smooth.label] = row(effects[0].test, smooth, np.nan)
    table = pd.DataFrame([*rows.values()], [*rows], ["df", "denominator df", "F", "p"])
    edf = pd.DataFrame([x.edf() for x in effects]).mean()
    return table.reindex([*(rows | dict(edf))]).assign(edf=edf) if len(edf) else table
