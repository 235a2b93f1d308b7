"""Problems with priors, and CVXPY's answers to them."""

import cvxpy as cp
import numpy as np
from scipy import sparse

import plqjax as plq


def differences(n, order):
    return sparse.csr_array(np.diff(np.eye(n), order, axis=0))


def image_differences(side):
    step, identity = differences(side, 1), sparse.eye_array(side)
    return sparse.vstack([sparse.kron(step, identity), sparse.kron(identity, step)]).tocsr()


def cost(penalty, r, weights=1):
    z = r / float(penalty.scale)
    if isinstance(penalty, plq.Quadratic):
        each = cp.square(z) / 2
    elif isinstance(penalty, plq.Huber):
        each = cp.huber(z, float(penalty.kappa)) / 2
    elif isinstance(penalty, plq.Quantile):
        each = cp.maximum(float(penalty.tau) * z, (float(penalty.tau) - 1) * z)
    elif isinstance(penalty, plq.Vapnik):
        each = cp.pos(cp.abs(z) - float(penalty.epsilon))
    else:
        each = cp.abs(z)
    return cp.sum(cp.multiply(weights, each))


def assert_optimal(coef, A, y, loss, priors, weights=1, limits=lambda x: []):
    x = cp.Variable(A.shape[1])
    total = cost(loss, y - A @ x, weights) + sum(cost(p, D @ x) for D, p in priors)
    least = cp.Problem(cp.Minimize(total), limits(x)).solve(cp.CLARABEL)
    x.value = np.asarray(coef, float)
    assert all(np.max(limit.violation()) < 1e-7 for limit in limits(x))
    assert total.value <= least * (1 + 1e-8) + 1e-9


def restricted_deviance(A, y, scale, priors):
    """Minus twice the log marginal likelihood of a Gaussian model, but for a constant."""
    S = sum(D.T @ D / tau**2 for D, tau in priors)
    values = np.linalg.eigvalsh(S)[-np.linalg.matrix_rank(np.vstack([D for D, _ in priors])) :]
    H = A.T @ A / scale**2 + S
    coef = np.linalg.solve(H, A.T @ y / scale**2)
    fit = np.sum((y - A @ coef) ** 2) / scale**2 + coef @ S @ coef
    return fit + 2 * len(y) * np.log(scale) + np.linalg.slogdet(H)[1] - np.log(values).sum()
