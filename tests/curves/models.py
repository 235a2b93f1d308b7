"""The curves that these tests fit."""

import jax.numpy as jnp
import numpy as np

T = np.linspace(0, 5, 40)
TRUTH, START = np.array([5.0, 1.0, 0.5]), [4, 0.7, 1]


def decay(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


def on_host(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def jacobian(t, height, rate, floor):
    return np.column_stack([np.exp(-rate * t), -height * t * np.exp(-rate * t), np.ones_like(t)])


def noisy(seed=0, t=T, scale=0.1, freedom=None):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=t.shape) if freedom is None else rng.standard_t(freedom, t.shape)
    return on_host(t, *TRUTH) + scale * noise
