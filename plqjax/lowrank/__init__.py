"""Robust PCA: a low-rank matrix under a penalty that tunes itself."""

from .interface import rpca

__all__ = ["rpca"]
