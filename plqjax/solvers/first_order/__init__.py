"""PALM, PAM and variable projection."""

import equinox as eqx

from ..driver import Options


class PALM(Options):
    max_steps: int = eqx.field(default=10_000, static=True, kw_only=True)
    accelerate: bool = eqx.field(default=True, static=True, kw_only=True)
