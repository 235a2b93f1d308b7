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


class Problem(NamedTuple):
    """Σ weights·loss(y − A x) + Σ lasso·|x| + Σ ridge·x²/2, over lower ≤ x ≤ upper."""

    A: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    lasso: np.ndarray
    ridge: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def plain(cls, A: np.ndarray, y: np.ndarray) -> "Problem":
        none, far = np.zeros(A.shape[1]), np.full(A.shape[1], np.inf)
        return cls(A, y, np.ones(len(y)), none, none, -far, far)

    @property
    def restricted(self) -> bool:
        bounded = np.isfinite([self.lower, self.upper]).any()
        return bool(bounded or self.lasso.any() or self.ridge.any())

    def cost(self, coef: np.ndarray) -> float:
        return self.lasso @ abs(coef) + self.ridge @ coef**2 / 2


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


def losses(family: str, p: Parameters, r: np.ndarray) -> np.ndarray:
    z = r / p["scale"]
    if family == "StudentT":
        return (p["nu"] + 1) / 2 * np.log1p(z**2 / p["nu"])
    left, right, bend, tube, square = pieces(family, p)
    beyond, slope = np.maximum(abs(z) - tube, 0), np.where(z > 0, right, left)
    inner = np.minimum(beyond, slope) * bend
    return inner**2 / 2 + slope * (beyond - inner) + square * z**2 / 2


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


def objective(family: str, p: Parameters, r: np.ndarray, weights: np.ndarray) -> float:
    return weights @ (losses(family, p, r) + log_normalizer(family, p))


def _basis(problem: Problem) -> np.ndarray:
    """Makes the columns orthogonal, or only scales them if they are too many for that."""
    A, (m, n) = problem.A, problem.A.shape
    if m < 2 * n:
        return np.diag(1 / np.sqrt(np.mean(A**2, axis=0)))
    return np.linalg.inv(np.linalg.qr(A, mode="r")) * np.sqrt(m)


def convex_rival(family: str, p: Parameters, problem: Problem, coef: np.ndarray) -> np.ndarray:
    """The best coefficients at this shape, by CVXPY. NaN if it fails."""
    left, right, bend, tube, square = pieces(family, p)
    r, basis, (m, n) = problem.y - problem.A @ coef, _basis(problem), problem.A.shape
    each = np.mean(problem.weights)
    w, unit = problem.weights / each, np.mean(abs(r)) + 1e-300
    if problem.restricted:  # a wide fit can leave no residual to take the unit from
        unit = max(unit, 1e-3 * np.mean(abs(problem.y)))
    size = unit / p["scale"]  # z = size · s
    x, up, down = cp.Variable(n), cp.Variable(m, nonneg=True), cp.Variable(m, nonneg=True)
    s, inner = r / unit - (problem.A @ basis) @ x, cp.Variable(m)
    norm = max((w @ losses(family, p, r) + problem.cost(coef) / each) / m, 1e-6)
    cost = size * (right * w @ up + left * w @ down) + w @ cp.square(inner) * norm / 2
    rest = s - up + down - bend * inner * np.sqrt(norm) / size
    if square:
        cost += size**2 * w @ cp.square(s) / 2
    inside = [cp.abs(rest) <= tube / size] if tube else [rest == 0]
    if problem.restricted:
        length = unit * np.linalg.norm(basis, axis=1)
        moved = coef / length + (unit * basis / length[:, None]) @ x
        cost += problem.lasso * length / each @ cp.abs(moved)
        cost += problem.ridge * length**2 / each @ cp.square(moved) / 2
        for sign, bound in ((-1, problem.lower), (1, problem.upper)):
            if (given := np.isfinite(bound)).any():
                inside.append(sign * (moved[given] - (bound / length)[given]) <= 0)
    try:
        with warnings.catch_warnings(action="ignore"):
            cp.Problem(cp.Minimize(cost / norm), inside).solve(solver=cp.CLARABEL)
    except cp.SolverError:
        pass
    return np.full(n, np.nan) if x.value is None else coef + unit * basis @ x.value


def tall_rival(
    family: str, p: Parameters, problem: Problem, gap: float, coef: np.ndarray
) -> np.ndarray:
    """The best coefficients to within `gap`, by the ellipsoid method, which suits few columns.

    It starts from least squares, with a ball that is several times as wide as the way to `coef`.
    """
    left, right, bend, tube, square = pieces(family, p)
    basis, (m, n) = _basis(problem), problem.A.shape
    Q, r = basis.T @ problem.A.T, problem.y - problem.A @ coef
    x = Q @ r / m
    axes, best = 10 * (np.linalg.norm(x) + np.mean(abs(r))) * np.eye(n), (np.inf, x)
    for _ in range(200 * n * n):
        z = (s := r - x @ Q) / p["scale"]
        best = min(best, (problem.weights @ losses(family, p, s), x), key=lambda pair: pair[0])
        beyond = z - np.clip(z, -tube, tube)
        slope = np.clip(beyond if bend else np.sign(beyond) * max(left, right), -left, right)
        downhill = Q @ (problem.weights * (slope + square * z)) @ axes / p["scale"]
        if (most_gain := np.linalg.norm(downhill)) <= gap:
            break
        step = axes @ downhill / most_gain
        x = x + step / (n + 1)
        axes = axes - (1 - np.sqrt((n - 1) / (n + 1))) * np.outer(step, downhill / most_gain)
        axes *= n / np.sqrt(n * n - 1)
    return coef + basis @ best[1]


def student_rival(p: Parameters, problem: Problem, coef: np.ndarray) -> np.ndarray:
    """Better coefficients nearby, by one step of reweighted least squares after another.

    The steps minimise a bound that touches the loss, so they never cross into another valley.
    """
    for _ in range(3 if problem.restricted else 200):
        z = (problem.y - problem.A @ coef) / p["scale"]
        weights = problem.weights * (p["nu"] + 1) / (p["nu"] + z**2)
        if problem.restricted:
            step = convex_rival("Quadratic", p, problem._replace(weights=weights), coef) - coef
        else:
            basis, root = _basis(problem), np.sqrt(weights)
            change = np.linalg.lstsq(problem.A @ basis * root[:, None], z * root)[0]
            step = p["scale"] * basis @ change
        if not np.isfinite(step).all():
            return step
        coef = np.clip(coef + step, problem.lower, problem.upper)
        if abs(problem.A @ step).max() < 1e-7 * p["scale"]:
            break
    return coef


def best_nearby_shape(
    family: str, p: Parameters, free: list[str], r: np.ndarray, weights: np.ndarray
) -> float:
    """The least objective over a cube of shapes 0.1% away."""

    def nudged(name: str, step: float) -> float:
        if name == "tau":
            return special.expit(special.logit(p[name]) + step)
        if name in ("epsilon", "alpha"):
            return max(p[name] + step * max(p[name], 1), 0)
        return max(p[name] * np.exp(step), 0.2 if name == "nu" else 0)

    cube = itertools.product([-1e-3, 0, 1e-3], repeat=len(free))
    shapes = (p | {k: nudged(k, s) for k, s in zip(free, steps, strict=True)} for steps in cube)
    return min(objective(family, shape, r, weights) for shape in shapes)


def verdict(
    family: str, p: Parameters, free: list[str], problem: Problem, coef: np.ndarray
) -> tuple[str, float]:
    """ "refuted", "confirmed", or "unrefuted" if the other solver did worse; and the excess."""
    A, y, weights = problem[:3]
    eps, coef = np.finfo(coef.dtype).eps, coef.astype(float)
    if np.any(coef < problem.lower) or np.any(coef > problem.upper):
        return "refuted", np.inf
    loss = lambda r: weights @ losses(family, p, r)
    total = lambda coef: loss(y - A @ coef) + problem.cost(coef)
    r, ours = y - A @ coef, total(coef)
    # Coefficients are stored with rounding error, which moves each residual by this much.
    blur = 4 * eps * (abs(A) @ abs(coef) + abs(y))
    rounding = max(loss(r + side * blur) for side in (-1, 1, np.sign(r))) - loss(r)
    share = 1e-6 if eps < 1e-10 else 1e-3
    size = weights.sum() if free else ours + 1e-3 * loss(np.full_like(r, np.mean(abs(r))))
    allowed = share * size + rounding + 1e-12 * np.mean(weights)

    if family == "StudentT":
        rival = student_rival(p, problem, coef)
    elif len(y) > 2000 and 1 < len(coef) < 10 and not problem.restricted:
        rival = tall_rival(family, p, problem, allowed / 20, coef)
    else:
        rival = convex_rival(family, p, problem, coef)
    excess = ours - total(np.clip(rival, problem.lower, problem.upper))
    by_shape = objective(family, p, r, weights) - best_nearby_shape(family, p, free, r, weights)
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
