"""scikit-learn estimators. They compute in float64, whatever JAX's x64 flag says."""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        'plqjax.sklearn needs scikit-learn. In a clone of plqjax, run: pip install ".[all]"'
    ) from error

from .pca import RobustPCA
from .regressor import PLQRegressor
from .regressor_cv import PLQRegressorCV

__all__ = ["PLQRegressor", "PLQRegressorCV", "RobustPCA"]

# Pickles refer to classes by module, and this is the one that will not move.
for _public in (PLQRegressor, PLQRegressorCV, RobustPCA):
    _public.__module__ = __name__
