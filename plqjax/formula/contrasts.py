"""Tables about several coefficients at once: their combinations, and each term's test."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..inference.report import Summary
from ..inference.student import check_level, critical
from .display import coefficient_table
from .hypotheses import Untestable, WaldTest, parsed, parts
from .terms import Terms

Combinations = Float[np.ndarray, "k n"]


def combinations(
    spec: Any, names: list[str]
) -> tuple[pd.Index, Combinations, Float[np.ndarray, " k"]]:
    """The labels, R and h of R @ coef − h."""
    R, h = parsed(spec, names)
    if not len(R) or not R.any(axis=1).all():
        raise ValueError("Each contrast must involve a coefficient.")
    labels = parts(spec) or range(len(R))
    if len(labels) != len(R):
        raise ValueError(f'Write each contrast by itself, as in "a - b, b - c", not {spec!r}.')
    return pd.Index(labels), R, h


def contrast_table(
    index: pd.Index, R: Combinations, h: np.ndarray, summary: Summary, level: float
) -> pd.DataFrame:
    """Each has the least degrees of freedom of any coefficient in it, as its Wald test does."""
    check_level(level)
    used, estimate = R != 0, R @ summary.coef - h
    variance = np.sum(R @ np.nan_to_num(summary.cov) * R, axis=1)
    stderr = np.sqrt(np.where(used @ np.isnan(summary.stderr), np.nan, np.maximum(variance, 0)))
    freedom = np.min(np.where(used, summary._degrees, np.inf), axis=1)
    limits = estimate[:, None] + np.outer(stderr * critical(level, freedom), [-1, 1])
    return coefficient_table(index, estimate, stderr, limits, freedom)


def anova_table(terms: Terms, test: Callable[[Combinations], WaldTest]) -> pd.DataFrame:
    """A term that cannot be tested has NaN."""
    rows, each = {}, np.eye(len(terms.names))
    for term, columns in terms.columns.items():
        if term != "1" and columns:
            try:
                statistic, df, p = test(each[columns])
            except Untestable:
                statistic, df, p = np.nan, (len(columns), np.nan), np.nan
            rows[term] = *df, statistic, p
    return pd.DataFrame([*rows.values()], [*rows], ["df", "denominator df", "F", "p"])
