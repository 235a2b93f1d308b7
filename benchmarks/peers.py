"""Other packages' fits. Each is timed warm, with its imports and the reading of data left out."""

import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .common import measure

SLOW = 5.0  # seconds: a fit that takes this long gains nothing from being warm, and is run once


class Skipped(Exception):
    """The peer is not installed, or gave no answer."""


class Trial(NamedTuple):
    coef: np.ndarray
    seconds: float
    converged: bool  # by the package's own account


def in_r(
    method: str, A: Any, y: np.ndarray, tau: float, timeout: float = 240, **more: np.ndarray
) -> Trial:
    if not shutil.which("Rscript"):
        raise Skipped("R is not installed")
    if method == "sfn":
        arrays = {"values": A.data, "columns": A.indices, "starts": A.indptr}
    else:
        arrays = {"A": A.T}
    with tempfile.TemporaryDirectory() as folder:
        for name, array in (arrays | {"y": y} | more).items():
            np.ascontiguousarray(array, float).tofile(f"{folder}/{name}.bin")
        command = ["Rscript", Path(__file__).with_suffix(".R"), method, tau, *A.shape, folder]
        try:
            run = subprocess.run(list(map(str, command)), capture_output=True, timeout=timeout)
        except subprocess.TimeoutExpired:
            raise Skipped(f"no answer in {timeout:.0f} s") from None
        if run.returncode:
            reason = (
                "its R package is not installed" if run.returncode == 3 else run.stderr.decode()
            )
            raise Skipped(reason.strip())
        seconds, converged, *coef = np.fromfile(f"{folder}/result.bin")
    return Trial(np.array(coef), seconds, bool(converged))


def _huber_regressor(A: np.ndarray, y: np.ndarray, tau: float) -> Callable[[], np.ndarray]:
    from sklearn.linear_model import HuberRegressor

    return lambda: HuberRegressor(alpha=0, fit_intercept=False).fit(A, y).coef_


def _quantile_regressor(A: np.ndarray, y: np.ndarray, tau: float) -> Callable[[], np.ndarray]:
    from sklearn.linear_model import QuantileRegressor

    return lambda: QuantileRegressor(quantile=tau, alpha=0, fit_intercept=False).fit(A, y).coef_


def _statsmodels(A: np.ndarray, y: np.ndarray, tau: float) -> Callable[[], np.ndarray]:
    from statsmodels.api import QuantReg

    return lambda: QuantReg(y, A).fit(tau).params


def _rehline(A: np.ndarray, y: np.ndarray, tau: float) -> Callable[[], np.ndarray]:
    from rehline import plqERM_Ridge

    # ReHLine always has a ridge; at its default C = 1 that is slight beside this many rows.
    def fit() -> np.ndarray:
        model = plqERM_Ridge(loss={"name": "QR", "qt": tau}, C=1.0)
        model.fit(A, y)
        return model.coef_

    return fit


_IN_PYTHON = {
    "scikit-learn HuberRegressor": _huber_regressor,
    "scikit-learn QuantileRegressor": _quantile_regressor,
    "statsmodels QuantReg": _statsmodels,
    "ReHLine": _rehline,
}


def run(name: str, A: Any, y: np.ndarray, tau: float) -> Trial:
    if name not in _IN_PYTHON:
        return in_r(name.split()[-1], A, y, tau)
    try:
        fit = _IN_PYTHON[name](A, y, tau)
    except ImportError as error:
        raise Skipped(f"{error.name} is not installed") from None
    with warnings.catch_warnings(record=True, action="always") as caught:
        timing = measure(fit, repeats=3, budget=1, slow=SLOW)
    failures = ("ConvergenceWarning", "IterationLimitWarning")
    converged = not any(warning.category.__name__ in failures for warning in caught)
    return Trial(timing.result, timing.warm, converged)
