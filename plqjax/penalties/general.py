"""A penalty given by any conjugate form.

Its value is a small quadratic program in u. Each set of constraints that can be active gives a
candidate u that is affine in z, so the candidates are listed once, on construction. The penalty is
the best feasible candidate, and its breakpoints are where candidates stop being optimal.
"""

import itertools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.arrays import as_parameter, show
from ..core.precision import epsilon
from ..core.tracing import is_traced
from .base import Penalty
from .conjugate import ConjugateForm
from .domains import SCALE, Domain, Polyhedron

_MOST_ACTIVE_SETS = 5000
_START_RADII = (1.0, 0.25, 0.05)  # θ starts from points this far inside its domain
_CONDITION_ROUNDING = 256  # roundings, in a sum of products of the form's entries
_ZERO_EIGENVALUE, _ZERO_ENTRY = 1e-12, 1e-14  # shares of the largest that are rounding in float64
_TOWARDS_ORIGIN = 1e-6  # a cost on a point's size that only breaks ties


class PLQ(Penalty):
    r"""Any piecewise linear-quadratic penalty, given by its conjugate form.

    $$\rho(z) = \sup_{C^\top u \le c + H^\top \theta} \;
    u^\top (B z - b - G^\top \theta) - \tfrac12 u^\top M u$$

    There are k dual variables $u$ with l constraints, and p parameters $\theta$ with the q
    constraints $S^\top \theta \le s$. `M`, `C`, `S` and `s` must be concrete arrays.

    Args:
        B: the coefficients of z, of shape (k,).
        b: the offsets, of shape (k,).
        M: a positive semidefinite matrix, of shape (k, k).
        C: the normals of the constraints on u, of shape (k, l).
        c: their bounds, of shape (l,).
        G: how θ moves `b`, of shape (p, k). None is 0.
        H: how θ moves `c`, of shape (p, l). None is 0.
        S: the normals of the constraints on θ, of shape (p, q). None leaves θ free.
        s: their bounds, of shape (q,).
        theta: the parameters, of shape (p,). They are estimated if left out.
        scale: the unit of the residual r, so that z = r / scale.
    """

    B: Any
    b: Any
    M: Any
    C: Any
    c: Any
    G: Any
    H: Any
    S: Any
    s: Any
    theta: Any
    _centres: Any
    # For each active set, the map from (B z − b, c) to (u, multipliers).
    _solutions: Any
    _definite: bool = eqx.field(static=True)

    def __init__(
        self,
        B: Any,
        b: Any,
        M: Any,
        C: Any,
        c: Any,
        G: Any = None,
        H: Any = None,
        S: Any = None,
        s: Any = None,
        *,
        theta: Any = None,
        scale: Any = None,
    ) -> None:
        self.B, self.c = as_parameter(B, "B").ravel(), as_parameter(c, "c").ravel()
        k, faces = len(self.B), len(self.c)
        if (S is None) != (s is None):
            raise ValueError("PLQ: give `S` and `s` together.")
        sized = [(a, width) for a, width in ((G, k), (H, faces)) if a is not None and width]
        p = as_parameter(sized[0][0], "G or H").size // sized[0][1] if sized else 0
        self.s = as_parameter(() if s is None else s, "s").ravel()
        self.b, self.M = _shaped(b, "b", k), _shaped(M, "M", k, k)
        self.C = _shaped(C, "C", k, faces)
        self.G, self.H = _shaped(G, "G", p, k), _shaped(H, "H", p, faces)
        self.S = _shaped(S, "S", p, len(self.s))
        self.theta = None if theta is None and p else _shaped(theta, "theta", p)
        self.scale = as_parameter(scale, "scale")
        if is_traced((self.M, self.C, self.S, self.s)):
            raise ValueError("PLQ: `M`, `C`, `S` and `s` must be concrete; build it outside jit.")
        M, C = np.asarray(self.M, np.float64), np.asarray(self.C, np.float64)
        self._definite = _check_bounded(M, C)
        self._solutions = _active_set_solutions(M, C)
        domain = np.asarray(self.S), np.asarray(self.s), "S.T @ theta <= s"
        self._centres = np.array([_inner_point(*domain, radius) for radius in _START_RADII])
        theta = self._centres[0] if self.theta is None else self.theta
        if not is_traced((theta, self.H, self.c)):
            bounds = np.asarray(self.c) + np.asarray(theta) @ np.asarray(self.H)
            _inner_point(C, bounds, "C.T @ u <= c + H.T @ theta")

    def __repr__(self) -> str:
        given = {"theta": self.theta if len(self.G) else None, "scale": self.scale}
        shown = "".join(f", {name}={show(v)}" for name, v in given.items() if v is not None)
        return f"PLQ(<{self.B.shape[-1]} dual variables>{shown})"

    def rho(self, z: Array) -> Array:
        form = self.rho_conjugate()
        slope, offset, low, high = self._candidates(optimal=False)
        quadratic = lambda u, v: jnp.einsum("si,ij,sj->s", u, form.M, v)
        square = slope @ form.B - quadratic(slope, slope) / 2
        linear = offset @ form.B - slope @ form.b - quadratic(slope, offset)
        constant = -offset @ form.b - quadratic(offset, offset) / 2
        pieces = jnp.stack([square, linear, constant], axis=1)

        def value(piece: Array, z: Array) -> Array:
            return (piece[..., 0] * z + piece[..., 1]) * z + piece[..., 2]

        at = jax.lax.stop_gradient(z)[None]
        column = lambda a: a.reshape(a.shape[:1] + (1,) * z.ndim + a.shape[1:])
        values = value(column(jax.lax.stop_gradient(pieces)), at)
        feasible = (column(low) <= at) & (at <= column(high))
        return value(pieces[jnp.argmax(jnp.where(feasible, values, -np.inf), axis=0)], z)

    def breakpoints(self) -> list[Array]:
        *_, low, high = self._candidates(optimal=True)
        real = (low <= high) & jnp.isfinite(high)
        spare = jnp.where(real.any(), high[jnp.argmax(real)], 0)
        return list(jnp.where(real, high, spare))

    def _candidates(self, optimal: bool) -> tuple[Array, Array, Array, Array]:
        """Each u = slope·z + offset, and the range of z over which it is feasible, or optimal."""
        form, k = self.rho_conjugate(), len(self.B)
        slope = self._solutions[:, :, :k] @ form.B
        offset = self._solutions @ jnp.concatenate([-form.b, form.c])
        # The conditions are rate·z + level ≥ 0. Those that hold with equality are rounding noise.
        rate, level = -slope[:, :k] @ form.C, form.c[None] - offset[:, :k] @ form.C
        rate_size = abs(self._solutions[:, :k, :k]) @ abs(form.B) @ abs(form.C)
        level_size = abs(form.c)[None] + abs(offset[:, :k]) @ abs(form.C)
        if optimal:
            rate = jnp.concatenate([rate, slope[:, k:]], axis=1)
            level = jnp.concatenate([level, offset[:, k:]], axis=1)
            rate_size = jnp.concatenate(
                [rate_size, abs(self._solutions[:, k:, :k]) @ abs(form.B)], 1
            )
            level_size = jnp.concatenate([level_size, abs(offset[:, k:])], axis=1)
        noise = _CONDITION_ROUNDING * epsilon(form.B.dtype)
        flat = abs(rate) <= noise * rate_size
        slack = level + noise * level_size
        crossing = -(level if optimal else slack) / jnp.where(flat, 1, rate)
        low = jnp.max(jnp.where(~flat & (rate > 0), crossing, -np.inf), axis=1, initial=-np.inf)
        high = jnp.min(jnp.where(~flat & (rate < 0), crossing, np.inf), axis=1, initial=np.inf)
        never = jnp.any(flat & (slack < 0), axis=1)
        return slope[:, :k], offset[:, :k], jnp.where(never, np.inf, low), high

    def rho_conjugate(self) -> ConjugateForm:
        b, c = self.b + self.theta @ self.G, self.c + self.theta @ self.H
        return ConjugateForm(self.B, b, self.M, self.C, c)

    def _with(self, name: str, value: Any) -> Self:
        fields = {key: getattr(self, key) for key in (*"BbMCcGHSs", "theta", "scale")}
        return type(self)(**fields | {name: value})  # the active sets follow from the fields

    def _is_smooth(self) -> bool:
        return self._definite

    def _domains(self) -> dict[str, Domain]:
        return {"theta": Polyhedron(self.S, self.s, self._centres), "scale": SCALE}


def _shaped(value: Any, name: str, *shape: int) -> Any:
    if value is None:
        return np.zeros(shape)
    array = as_parameter(value, name)
    if array.size != math.prod(shape) or (array.ndim == len(shape) == 2 and array.shape != shape):
        raise ValueError(f"PLQ: `{name}` must have shape {shape}, not {array.shape}.")
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"PLQ: `{name}` must be finite.")
    return array.reshape(shape)


def _check_bounded(M: np.ndarray, C: np.ndarray) -> bool:
    """Refuse a form whose supremum can be infinite; return whether M is definite."""
    from scipy.optimize import linprog

    values, vectors = np.linalg.eigh(M)
    noise = _ZERO_EIGENVALUE * abs(values).max()
    if not np.allclose(M, M.T) or values.min() < -noise:
        raise ValueError("PLQ: `M` must be symmetric and positive semidefinite.")
    faces = C.T @ vectors[:, values <= noise]
    if not faces.shape[1]:
        return True
    # The faces close off every flat direction if and only if they span them positively.
    spanning = faces.size and np.linalg.matrix_rank(faces) == faces.shape[1]
    zeros = np.zeros(faces.shape[1])
    if not (
        spanning and linprog(np.ones(len(faces)), None, None, faces.T, zeros, (1, None)).success
    ):
        raise ValueError(
            "PLQ: `C` must bound u in every direction in which `M` is zero, or the penalty is "
            "infinite. Hard limits on coefficients belong in `bounds` or `constraints`."
        )
    return False


def _active_set_solutions(M: np.ndarray, C: np.ndarray) -> np.ndarray:
    k, faces = C.shape
    if sum(math.comb(faces, size) for size in range(k + 1)) > _MOST_ACTIVE_SETS:
        raise ValueError(
            f"PLQ: {k} dual variables under {faces} constraints are too many to enumerate. "
            "Write the penalty as a sum of smaller ones."
        )
    system = np.block([[M, C], [C.T, np.zeros((faces, faces))]])
    solutions = []
    for size in range(k + 1):
        for active in itertools.combinations(range(k, k + faces), size):
            index = np.ix_(*[[*range(k), *active]] * 2)
            if np.linalg.matrix_rank(system[index]) == k + size:
                inverse = np.linalg.inv(system[index])
                solutions.append(np.zeros_like(system))
                solutions[-1][index] = np.where(
                    abs(inverse) > _ZERO_ENTRY * abs(inverse).max(), inverse, 0
                )
    return np.array(solutions)


def _inner_point(
    normals: np.ndarray, bounds: np.ndarray, name: str, radius: float = 1.0
) -> np.ndarray:
    """A point of {x : normalsᵀx ≤ bounds} near 0, but up to `radius` from every face."""
    from scipy.optimize import linprog

    size = len(normals)
    if not bounds.size:
        return np.zeros(size)
    # x = plus − minus, with a slight cost on both to keep it near the origin.
    faces = np.column_stack([normals.T, -normals.T, np.linalg.norm(normals, axis=0)])
    cost = np.append(np.full(2 * size, _TOWARDS_ORIGIN), -1)
    ball = linprog(cost, faces, bounds, bounds=[(0, None)] * (2 * size) + [(0, radius)])
    if not ball.success or ball.x[-1] <= 0:
        raise ValueError(f"PLQ: the set {name} must have an interior.")
    return ball.x[:size] - ball.x[size:-1]
