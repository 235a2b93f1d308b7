"""Curves drawn at random. Each model takes the array module that it is to use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

MODELS: dict[str, tuple[Callable[..., Any], list[float], Callable[[int], np.ndarray]]] = {
    "decay": (
        lambda xp, t, height, rate, floor: height * xp.exp(-rate * t) + floor,
        [5, 1, 0.5],
        lambda m: np.linspace(0, 5, m),
    ),
    "saturation": (
        lambda xp, s, most, half, blank: most * s / (half + s) + blank,
        [5, 2, 0.3],
        lambda m: np.geomspace(0.1, 20, m),
    ),
    "dose-response": (
        lambda xp, dose, low, high, half, hill: low + (high - low) / (1 + (half / dose) ** hill),
        [0.5, 5.5, 1, 1.2],
        lambda m: np.repeat(np.geomspace(0.01, 100, m // 2), 2),
    ),
    "peak": (
        lambda xp, t, height, at, width, floor: height * xp.exp(-(((t - at) / width) ** 2)) + floor,
        [5, 2, 1.2, 0.5],
        lambda m: np.linspace(-1, 5, m),
    ),
    "growth": (
        lambda xp, t, most, lag, rate: most * xp.exp(-lag * xp.exp(-rate * t)),
        [5, 3, 0.8],
        lambda m: np.linspace(0, 8, m),
    ),
    "oscillation": (
        lambda xp, t, size, rate, pace, level: size * xp.exp(-rate * t) * xp.cos(pace * t) + level,
        [3, 0.4, 1.5, 3],
        lambda m: np.linspace(0, 6, m),
    ),
}
_SCALE = 0.15  # of the noise, beside curves that span about 5
_PROPORTION = 0.05
_COUNTS = 8  # for each unit of the curve
_START_ERROR = 0.3


def _tenth(rng: np.random.Generator, m: int) -> np.ndarray:
    return rng.random(m) < 0.1


NOISES: dict[str, Callable[[np.random.Generator, np.ndarray], np.ndarray]] = {
    "Gaussian": lambda rng, f: _SCALE * rng.normal(size=len(f)),
    "t3": lambda rng, f: _SCALE * rng.standard_t(3, len(f)),
    "wide": lambda rng, f: _SCALE * rng.normal(size=len(f)) * (1 + 9 * _tenth(rng, len(f))),
    "spikes": lambda rng, f: (
        _SCALE * (rng.normal(size=len(f)) + _tenth(rng, len(f)) * rng.uniform(5, 20, len(f)))
    ),
    "proportional": lambda rng, f: _PROPORTION * f * rng.normal(size=len(f)),
    "counts": lambda rng, f: rng.poisson(_COUNTS * f) / _COUNTS - f,
}


class Sample(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    start: np.ndarray
    coef: np.ndarray
    truth: np.ndarray  # the curve at x
    new: np.ndarray  # another y at each x
    scale: float  # of the noise, or of its Gaussian part
    units: np.ndarray  # of the parameters
    model: int  # its place among those of as many parameters


def drawn(rng: np.random.Generator, model: str, m: int, noise: str) -> Sample:
    """Each parameter is within a fifth of its usual value, in a unit from 1e-4 to 1e3."""
    f, usual, design = MODELS[model]
    x, coef = design(m), np.array(usual) * rng.uniform(0.8, 1.2, len(usual))
    truth, units = f(np, x, *coef), 10 ** rng.uniform(-4, 3, len(usual))
    start = coef * rng.uniform(1 - _START_ERROR, 1 + _START_ERROR, len(coef))
    uneven = {"proportional": _PROPORTION * truth, "counts": np.sqrt(truth / _COUNTS)}
    scale = float(np.median(uneven.get(noise, _SCALE)))
    y, new = (truth + NOISES[noise](rng, truth) for _ in range(2))
    number = _alike(len(usual)).index(f)
    return Sample(x, y, start * units, coef * units, truth, new, scale, units, number)


def stacked(samples: list[Sample]) -> Sample:
    return Sample(*map(np.stack, zip(*samples, strict=True)))


def _alike(parameters: int) -> list[Callable[..., Any]]:
    return [f for f, usual, _ in MODELS.values() if len(usual) == parameters]


def any_model(sample: Sample, *coef: Any) -> Any:
    """The sample's own, at its x. Models of one size then share a compiled program."""
    plain = jnp.array(coef) / sample.units
    return jnp.stack([f(jnp, sample.x, *plain) for f in _alike(len(coef))])[sample.model]
