"""Robust PCA: a low-rank matrix under a penalty that tunes itself.

Start at `interface`; then `pipeline`, which runs `reweighting`, `palm` or `nuclear`.
"""

from .interface import rpca

__all__ = ["rpca"]
