"""R's classical estimators, on many small problems at once."""

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..problems import Data


def coefficients(problems: Sequence[Data], methods: Sequence[str]) -> list[np.ndarray]:
    """For each problem, a row for each of lm, rlm, rq or lmrob; NaN where it fails."""
    if not shutil.which("Rscript"):
        raise SystemExit("This benchmark needs R, with MASS, quantreg and robustbase.")
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "problems"), Path(folder, "coefficients")
        np.concatenate([np.r_[A.shape, A.T.ravel(), y] for A, y in problems]).tofile(given)
        command = ["Rscript", Path(__file__).with_suffix(".R"), given, found, *methods]
        if subprocess.run(command, stdout=subprocess.DEVNULL).returncode:
            raise SystemExit("R failed. It needs MASS, quantreg and robustbase.")
        ends = np.cumsum([len(methods) * A.shape[1] for A, _ in problems])
        return [x.reshape(len(methods), -1) for x in np.split(np.fromfile(found), ends[:-1])]
