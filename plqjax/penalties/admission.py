"""Letting a user's penalty in."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.tracing import is_traced
from . import ops
from .base import Penalty
from .conjugate import ConjugateForm
from .domains import Interval
from .general import PLQ

_AGREEMENT = 1e-8  # between `rho` and its conjugate form, relatively
_PROBES = np.outer([-1, 1], np.geomspace(1e-3, 1e3, 61)).ravel()

_vetted: set[type] = set()


def as_penalty(penalty: Any, name: str) -> Penalty:
    """A user's penalty, converted and checked again: `eqx.tree_at` and the like skip that."""
    if not isinstance(penalty, Penalty):
        raise ValueError(f"`{name}` must be a penalty, such as plq.Huber(), not {penalty!r}.")
    penalty = ops.converted(penalty)
    penalty._check()
    for part in ops.components(penalty):
        part._require_declared()
        if not type(part).rho_conjugate.__module__.startswith(f"{__package__}."):
            _vet_conjugate(part)
    return penalty


def require_scalar_parameters(penalty: Penalty, name: str) -> None:
    for _, parameter, domain, value in ops.parameters(penalty):
        if value is not None and np.shape(value) != domain.shape:
            raise ValueError(
                f"`{parameter}` of `{name}` must be one value, not of shape {np.shape(value)}. To "
                "fit with several values, use jax.vmap."
            )


def _vet_conjugate(penalty: Penalty) -> None:
    """A form that is not that of `rho` would have a fit converge to the wrong answer.

    Each class is tried once, at the usual values of its parameters.
    """
    if type(penalty) in _vetted:
        return
    domains = {p.name: p.domain for p in ops.parameters(penalty) if isinstance(p.domain, Interval)}
    if is_traced(ops.replaced(penalty, **dict.fromkeys(domains))):
        return
    faces, name = [], type(penalty).__name__
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        for k in range(3):
            starts = {key: domain.starts(np.float64) for key, domain in domains.items()}
            values = {
                key: domains[key].value(jnp.array(s[k % len(s)])) for key, s in starts.items()
            }
            trial = ops.replaced(penalty, **values)
            try:
                form = [np.asarray(x, float) for x in ConjugateForm(*trial.rho_conjugate())]
                general = PLQ(*form, scale=1.0)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{name}: `rho_conjugate` is not a valid form. {error}") from None
            if any(x.shape != y.shape for x, y in zip(form, general.rho_conjugate(), strict=True)):
                raise ValueError(
                    f"{name}: `rho_conjugate` must return shapes (k,), (k,), (k, k), (k, l) and "
                    f"(l,), not {[x.shape for x in form]}."
                )
            ours, theirs = map(np.asarray, _values(trial, general))
            if (wrong := ~np.isclose(ours, theirs, _AGREEMENT, _AGREEMENT)).any():
                z, rho, conjugate = (x[wrong][0] for x in (_PROBES, ours, theirs))
                raise ValueError(
                    f"{name}: `rho_conjugate` does not match `rho`. For {trial!r} at z = {z:g}, "
                    f"it gives {conjugate:.9g} and `rho` gives {rho:.9g}."
                )
            faces.append(general.C)
    if np.ptp(faces, axis=0).any():
        raise ValueError(f"{name}: C of `rho_conjugate` may not depend on the parameters.")
    _vetted.add(type(penalty))


@eqx.filter_jit
def _values(*penalties: Penalty) -> list[jax.Array]:
    return [penalty.rho(jnp.asarray(_PROBES)) for penalty in penalties]
