"""Penalties and normalizers written out by hand, sharing no code with the package."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfc, gammaln


def huber(z, left, right):
    tails = jnp.where(z > 0, right * z - right**2 / 2, -left * z - left**2 / 2)
    return jnp.where((z >= -left) & (z <= right), z**2 / 2, tails)


def huber_log_normalizer(left, right):
    core = np.sqrt(np.pi / 2) * (erf(left / np.sqrt(2)) + erf(right / np.sqrt(2)))
    return jnp.log(core + jnp.exp(-(left**2) / 2) / left + jnp.exp(-(right**2) / 2) / right)


def student_log_normalizer(nu):
    return gammaln(nu / 2) - gammaln((nu + 1) / 2) + jnp.log(nu * np.pi) / 2


def elastic_net_log_normalizer(alpha):
    return np.log(2 * np.pi) / 2 + alpha**2 / 2 + jnp.log(erfc(alpha / np.sqrt(2)))


def smooth_insensitive_log_normalizer(epsilon):
    return jnp.log(2 * epsilon + jnp.exp(huber_log_normalizer(1.0, 1.0)))


def sample_quantile_huber(rng, size, tau, kappa):
    """Rejection sampling from the asymmetric Laplace density that has the same tails."""
    left, right = (1 - tau) * kappa, tau * kappa
    draws = np.empty(0)
    while len(draws) < size:
        count = 2 * size + 100
        z = rng.exponential(size=count) / np.where(rng.random(count) < 1 - tau, right, -left)
        u = np.clip(z, -left, right)
        excess = u * z - u**2 / 2 - np.maximum(right * z, -left * z) + max(left, right) ** 2 / 2
        draws = np.append(draws, z[rng.random(count) < np.exp(-excess)])
    return draws[:size]
