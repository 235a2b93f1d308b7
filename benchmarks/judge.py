"""An independent check of a fit. It shares no code with plqjax.

A fit is refuted if another solver finds better coefficients for its shape, or if a small change of
shape improves it at its coefficients. All candidates are scored by the closed forms here.
"""

import itertools
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import optimize, special

Parameters = dict[str, float]


class Pieces(NamedTuple):
    """In z: flat on ±tube, then quadratic (if `bend`), then linear; plus `square`·z²/2."""

    left: float = 0.0
    right: float = 0.0
    bend: bool = False
    tube: float = 0.0
    square: float = 0.0


def pieces(family: str, p: Parameters) -> Pieces:
    tau, kappa, tube = p.get("tau", 0.5), p.get("kappa", 1.0), p.get("epsilon", 0.0)
    alpha = p.get("alpha", 0.0)
    return {
        "Quadratic": Pieces(square=1),
        "L1": Pieces(1, 1),
        "Quantile": Pieces(1 - tau, tau),
        "Huber": Pieces(kappa, kappa, True),
        "QuantileHuber": Pieces((1 - tau) * kappa, tau * kappa, True),
        "Vapnik": Pieces(1, 1, tube=tube),
        "SmoothInsensitive": Pieces(1, 1, True, tube),
        "ElasticNet": Pieces(alpha, alpha, square=1),
        "Hinge": Pieces(0, 1, tube=tube),
    }[family]


def loss(family: str, p: Parameters, r: np.ndarray) -> float:
    z = r / p["scale"]
    if family == "StudentT":
        return (p["nu"] + 1) / 2 * np.log1p(z**2 / p["nu"]).sum()
    left, right, bend, tube, square = pieces(family, p)
    beyond, slope = np.maximum(abs(z) - tube, 0), np.where(z > 0, right, left)
    inner = np.minimum(beyond, slope) * bend
    return np.sum(inner**2 / 2 + slope * (beyond - inner) + square * z**2 / 2)


def log_normalizer(family: str, p: Parameters) -> float:
    if family == "Hinge":
        return 0.0
    if family == "StudentT":
        mass = np.sqrt(p["nu"] * np.pi) / special.poch(p["nu"] / 2, 0.5)
    elif (form := pieces(family, p)).square:
        mass = np.sqrt(2 * np.pi) * special.erfcx(form.left / np.sqrt(2))
    else:
        a = np.array(form[:2])
        bent = np.sqrt(np.pi / 2) * special.erf(a / np.sqrt(2)) + np.exp(-(a**2) / 2) / a
        mass = 2 * form.tube + np.sum(bent if form.bend else 1 / a)
    return np.log(mass * p["scale"])


def objective(family: str, p: Parameters, r: np.ndarray) -> float:
    return loss(family, p, r) + len(r) * log_normalizer(family, p)


def best_change(family: str, p: Parameters, Q: np.ndarray, r: np.ndarray) -> np.ndarray:
    """The x with the least loss of r − Q x, by CVXPY; for Student's t, nearby, by BFGS."""
    if family == "StudentT":
        moved = lambda x: loss(family, p, r - Q @ x * p["scale"])
        return p["scale"] * optimize.minimize(moved, np.zeros(Q.shape[1])).x
    left, right, bend, tube, square = pieces(family, p)
    unit = np.mean(abs(r)) + 1e-300
    size, (m, n) = unit / p["scale"], Q.shape  # z = size · s
    x, up, down = cp.Variable(n), cp.Variable(m, nonneg=True), cp.Variable(m, nonneg=True)
    s, inner = r / unit - Q @ x, cp.Variable(m)
    norm = max(loss(family, p, r) / m, 1e-6)
    cost = size * (right * cp.sum(up) + left * cp.sum(down)) + cp.sum_squares(inner) * norm / 2
    rest = s - up + down - bend * inner * np.sqrt(norm) / size
    cost += square * size**2 * cp.sum_squares(s) / 2
    inside = [cp.abs(rest) <= tube / size] if tube else [rest == 0]
    try:
        with warnings.catch_warnings(action="ignore"):
            cp.Problem(cp.Minimize(cost / norm), inside).solve(solver=cp.CLARABEL)
    except cp.SolverError:
        pass
    return np.full(n, np.nan) if x.value is None else unit * x.value


def best_nearby_shape(family: str, p: Parameters, free: list[str], r: np.ndarray) -> float:
    """The least objective over a cube of shapes 0.1% away."""

    def nudged(name: str, step: float) -> float:
        if name == "tau":
            return special.expit(special.logit(p[name]) + step)
        if name in ("epsilon", "alpha"):
            return max(p[name] + step * max(p[name], 1), 0)
        return max(p[name] * np.exp(step), 0.2 if name == "nu" else 0)

    cube = itertools.product([-1e-3, 0, 1e-3], repeat=len(free))
    shapes = (p | {k: nudged(k, s) for k, s in zip(free, steps, strict=True)} for steps in cube)
    return min(objective(family, shape, r) for shape in shapes)


def verdict(
    family: str, p: Parameters, free: list[str], A: np.ndarray, y: np.ndarray, coef: np.ndarray
) -> tuple[str, float]:
    """ "refuted", "confirmed", or "unrefuted" if the other solver did worse; and the excess."""
    r = y - A @ coef
    ours, m = loss(family, p, r), len(y)
    # Coefficients are stored with rounding error, which moves each residual by this much.
    blur = 4 * np.finfo(coef.dtype).eps * (abs(A) @ abs(coef) + abs(y))
    rounding = max(loss(family, p, r + side * blur) for side in (-1, 1)) - ours
    rounding = max(rounding, loss(family, p, r + np.sign(r) * blur) - ours)
    share = 1e-6 if coef.dtype == np.float64 else 1e-3
    size = m if free else ours + 1e-3 * loss(family, p, np.full(m, np.mean(abs(r))))
    allowed = share * size + rounding + 1e-12
    Q, R = np.linalg.qr(A)
    rival = coef + np.linalg.solve(R, best_change(family, p, Q * np.sqrt(m), r) * np.sqrt(m))
    excess = ours - loss(family, p, y - A @ rival)
    by_shape = objective(family, p, r) - best_nearby_shape(family, p, free, r)
    if excess > allowed or by_shape > allowed / 10:
        return "refuted", np.nanmax([excess, by_shape])
    return ("confirmed" if excess > -10 * allowed else "unrefuted"), excess


def baselines(A: np.ndarray, y: np.ndarray) -> float:
    """The lower negative log-likelihood of least squares and, by HiGHS, asymmetric Laplace fits."""
    m, Q = len(y), np.linalg.qr(A / abs(A).max(axis=0))[0]
    r = y - Q @ (Q.T @ y)
    unit = np.sqrt(np.mean(r**2))
    values = [m / 2 * np.log(2 * np.pi * np.e * unit**2)]
    for tau in np.r_[1e-4, np.linspace(0.02, 0.98, 25), 1 - 1e-4]:
        dual = optimize.linprog(-r / unit, A_eq=Q.T, b_eq=0 * Q[0], bounds=(tau - 1, tau))
        fitted = r + unit * Q @ dual.eqlin.marginals
        check = np.mean(np.maximum(tau * fitted, (tau - 1) * fitted))
        values.append(m * (1 + np.log(check / (tau * (1 - tau)))))
    return min(values)
