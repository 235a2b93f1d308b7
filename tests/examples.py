"""Penalties that a user might define."""

import math

import jax.numpy as jnp
import numpy as np

import plqjax as plq


class LogCosh(plq.Penalty):
    sharpness: float | None = None
    domain = {"sharpness": (0.0, math.inf)}

    def rho(self, z):
        x = self.sharpness * z
        return (jnp.logaddexp(x, -x) - math.log(2)) / self.sharpness**2


class Berhu(plq.Penalty):
    knee: float | None = None
    domain = {"knee": (0.0, math.inf)}
    smooth = False

    def rho(self, z):
        return jnp.where(abs(z) <= self.knee, abs(z), (z**2 + self.knee**2) / (2 * self.knee))

    def breakpoints(self):
        return -self.knee, 0.0, self.knee

    def rho_conjugate(self):
        k = self.knee
        M, C = jnp.diag(jnp.array([0, k, k])), [[1, -1, 0, 0], [0, 0, -1, 0], [0, 0, 0, -1]]
        return [1, 1, -1], [0, k, k], M, C, [1, 1, 0, 0]


def triangle(**given):
    """Two coupled dual variables in a triangle; one parameter moves b and the other c."""
    return plq.PLQ(
        B=[1.0, -1.0],
        b=[0.0, 0.0],
        M=[[1.0, 0.3], [0.3, 0.5]],
        C=[[-1.0, 0.0, 1.0], [0.0, -1.0, 2.0]],
        c=[0.0, 0.0, 0.0],
        G=[[1.0, 1.0], [0.0, 0.0]],
        H=[[0.0, 0.0, 0.0], [0.0, 0.0, 1.0]],
        S=-np.eye(2),
        s=[0.0, 0.0],
        **given,
    )


def two_slopes(curvature=1.0, **given):
    """The paper's quantile Huber, with the left and right slopes as θ."""
    return plq.PLQ(
        [1.0], [0.0], [[curvature]], [[-1.0, 1.0]], [0.0, 0.0],
        H=np.eye(2), S=-np.eye(2), s=[0.0, 0.0], **given,
    )  # fmt: skip
