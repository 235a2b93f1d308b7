"""Signals on [0, 1] with a standard deviation of 4, and noises with a scale of 1."""

from collections.abc import Callable

import numpy as np

Signal = Callable[[np.ndarray, np.random.Generator], np.ndarray]

# Of Donoho and Johnstone's test functions.
PLACES = np.array([0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81])
JUMPS = np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])
WIDTHS = np.array([5, 5, 6, 10, 10, 30, 10, 10, 5, 8, 5]) / 1000


def _corners(t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.interp(t, np.r_[0, np.sort(rng.random(5)), 1], rng.normal(size=7))


def _peaks(t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    centres, widths = rng.uniform(0.1, 0.9, 4), rng.uniform(0.01, 0.06, 4)
    return np.exp(-(((t[:, None] - centres) / widths) ** 2) / 2) @ rng.uniform(0.5, 1, 4)


def _bumps(t: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return (1 + abs(t[:, None] - PLACES) / WIDTHS) ** -4 @ abs(JUMPS)


def _process(t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.cos(t[:, None] * rng.normal(0, 15, 30) + rng.uniform(0, 7, 30)).sum(axis=1)


STANDARD: dict[str, Signal] = {
    "blocks": lambda t, _: (t[:, None] > PLACES) @ JUMPS,
    "heavisine": lambda t, _: 4 * np.sin(4 * np.pi * t) - np.sign(t - 0.3) - np.sign(0.72 - t),
    "Doppler": lambda t, _: np.sqrt(t * (1 - t)) * np.sin(2.1 * np.pi / (t + 0.05)),
    "piecewise linear": _corners,
    "sines": lambda t, _: np.sin(4 * np.pi * t) + 0.5 * np.sin(10 * np.pi * t),
}
OTHERS: dict[str, Signal] = {
    "peaks": _peaks,
    "decay": lambda t, rng: np.exp(-rng.uniform(3, 12) * t),
    "sigmoid": lambda t, rng: np.tanh(rng.uniform(5, 30) * (t - rng.uniform(0.3, 0.7))),
    "Gaussian process": _process,
    "random walk": lambda t, rng: np.interp(t, np.sort(t), np.cumsum(rng.normal(size=len(t)))),
    "steps": lambda t, rng: (t[:, None] > rng.uniform(0.1, 0.9, 3)) @ rng.normal(size=3),
    "sawtooth": lambda t, rng: t * rng.uniform(2, 5) % 1,
    "bumps": _bumps,
}
SMOOTH = ("sines", "peaks", "decay", "sigmoid", "Gaussian process")
NOISES: dict[str, Callable[[int, np.random.Generator], np.ndarray]] = {
    "Gaussian": lambda m, rng: rng.normal(size=m),
    "t₃": lambda m, rng: rng.standard_t(3, m),
    "a tenth wide": lambda m, rng: rng.normal(size=m) * np.where(rng.random(m) < 0.1, 10, 1),
}


def drawn(name: str, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    values = (STANDARD | OTHERS)[name](t, rng)
    return 4 * values / values.std()
