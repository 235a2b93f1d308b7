"""Paths, wide fits and cross-validation. Their data are of one size, to share compilation."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, sparse
from sklearn.linear_model import ElasticNet, Lasso, LassoCV, QuantileRegressor
from sklearn.model_selection import GroupKFold, KFold, cross_val_score

import plqjax as plq
from benchmarks.lasso import path_stress
from plqjax import plot
from plqjax.runtime import stages
from plqjax.sklearn import PLQRegressorCV

M, N = 60, 120
rng = np.random.default_rng(0)
X = rng.normal(size=(M, N - 1))
A = np.column_stack([X, np.ones(M)])
TRUTH = np.concatenate([[3.0, -3.0, 2.0], np.zeros(N - 4), [5.0]])
Y = A @ TRUTH + rng.standard_t(2, M)
PENALISED = np.append(np.ones(N - 1), 0)
LASSO = PENALISED * plq.L1()
HUBER, SQUARES = plq.Huber(1.0, scale=1.0), plq.Quadratic(scale=1.0)
STRENGTHS = np.array([5.0, 12.0, 0.5])


def one(path, k):
    return jax.tree.map(lambda x: x[k], path)


def assert_stationary(coef, slope, strength, A=A, atol=1e-7):
    """The conditions of a lasso that spares the last coefficient."""
    force, bound = slope @ A, strength * np.append(np.ones(len(coef) - 1), 0)
    np.testing.assert_allclose(force[coef != 0], (bound * np.sign(coef))[coef != 0], atol=atol)
    assert np.all(abs(force) <= bound + atol)


def huber_slope(r, penalty):
    return np.clip(r / penalty.scale, -penalty.kappa, penalty.kappa) / penalty.scale


def test_default_strengths_fall_from_the_least_that_zeroes_the_coefficients():
    path = plq.fit_path(A, Y, HUBER, LASSO)
    centre = optimize.brentq(lambda c: np.clip(Y - c, -1, 1).sum(), -99, 99, xtol=1e-14)
    first = abs(np.clip(Y - centre, -1, 1) @ X).max()
    np.testing.assert_allclose(path.strengths, first * np.geomspace(1, 0.01, 30))
    assert not path.coef[0, :-1].any() and path.coef[1, :-1].any() and path.converged.all()
    for coef, strength in zip(path.coef, path.strengths, strict=True):
        assert_stationary(coef, np.clip(Y - A @ coef, -1, 1), strength)


def test_a_quantile_path_is_scikit_learns_in_the_order_given():
    path = plq.fit_path(A, Y, plq.Quantile(0.3, scale=1.0), LASSO, strengths=STRENGTHS)
    np.testing.assert_array_equal(path.strengths, STRENGTHS)
    for coef, strength in zip(path.coef, STRENGTHS, strict=True):
        theirs = QuantileRegressor(quantile=0.3, alpha=strength / M).fit(X, Y).coef_
        np.testing.assert_allclose(coef[:-1], theirs, atol=1e-8)
        np.testing.assert_array_equal(coef[:-1] == 0, abs(theirs) < 1e-12)


def test_more_strengths_than_one_call_takes_and_repeated_ones():
    strengths = np.tile(np.geomspace(1, 20, 20), 2)
    path = plq.fit_path(A, Y, HUBER, LASSO, strengths=strengths)
    for coef, strength in zip(path.coef, strengths, strict=True):
        assert_stationary(coef, np.clip(Y - A @ coef, -1, 1), strength)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_weighted_elastic_net_and_ridge(kind):
    thin, weights = A * ((abs(A) > 0.5) | (PENALISED == 0)), np.arange(M) % 3
    y = np.where(weights > 0, Y, 1e300)
    for share in (0.4, 0.0):
        net = share * LASSO + (1 - share) * PENALISED * plq.Quadratic()
        path = plq.fit_path(kind(thin), y, SQUARES, net, strengths=STRENGTHS, weights=weights)
        for coef, strength in zip(path.coef, STRENGTHS, strict=True):
            gram = thin.T @ (weights[:, None] * thin) + np.diag(strength * PENALISED)
            theirs = np.linalg.solve(gram, thin.T @ (weights * Y))[:-1]
            if share:
                model = ElasticNet(strength / M, l1_ratio=share, tol=1e-13, max_iter=10**5)
                theirs = model.fit(thin[:, :-1], Y, weights).coef_
            np.testing.assert_allclose(coef[:-1], theirs, atol=1e-7)


@pytest.mark.filterwarnings("ignore:invalid value encountered in matmul", "ignore:Solution may be")
@pytest.mark.parametrize("twist", ["duplicated columns", "ties", "badly scaled", "uncentred"])
@pytest.mark.parametrize("loss", ["median", "Huber"])
def test_awkward_paths_are_as_low_as_cvxpys(twist, loss):
    case = path_stress.make(twist, (M, N), 0, "float64")
    strengths = np.array([3.0, 0.1, 1e-4])
    penalty = path_stress.LOSSES[loss][0]
    path = plq.fit_path(case.A, case.y, penalty, case.l1 * plq.L1(), strengths=strengths)
    for coef, strength in zip(path.coef, strengths, strict=True):
        theirs = path_stress.reference(case, loss, strength)
        value, least = (path_stress.objective(case, loss, strength, x) for x in (coef, theirs))
        assert value <= least * (1 + 1e-7)


def test_a_wide_fit_is_a_slice_of_the_path_which_pickles_and_has_a_summary():
    path = pickle.loads(pickle.dumps(plq.fit_path(A, Y, HUBER, LASSO, strengths=STRENGTHS)))
    single, first = plq.fit(A, Y, HUBER, regularizer=5.0 * LASSO), one(path, 0)
    np.testing.assert_allclose(single.coef, first.coef, atol=1e-10)
    r = abs(Y - A @ single.coef)
    loss = np.where(r < 1, r**2 / 2, r - 0.5).sum() + M * float(HUBER.log_normalizer())
    assert first.objective == pytest.approx(loss + 5 * abs(single.coef[:-1]).sum(), rel=1e-6)
    assert first.strengths == 5 and "biases the coefficients" in str(plq.summary(A, Y, first))
    assert plq.fit(A, Y, HUBER, regularizer=5.0 * LASSO, init=first).steps == 0


@pytest.mark.long
def test_a_ridge_that_fits_every_row_says_what_its_scale_is():
    rng = np.random.default_rng(2)
    square, truth = rng.normal(size=(M, M)), rng.normal(size=M) / 4
    y = square @ truth + 0.3 * rng.normal(size=M)
    sol = plq.fit(square, y, plq.Huber(), regularizer=0.1 * plq.Quadratic())
    assert "lasso" not in sol.message and "overstates the noise" in sol.message
    on_new_rows = np.hypot(np.linalg.norm(sol.coef - truth), 0.3)
    assert np.std(y - square @ sol.coef) < 0.3 and 0.5 < sol.penalty.scale / on_new_rows < 2


@pytest.mark.parametrize("noise", [1e-3, 1.0])
def test_an_estimated_scale_is_the_noises_and_does_not_collapse(noise):
    y = A @ TRUTH + noise * np.random.default_rng(1).normal(size=M)
    path = plq.fit_path(A, y, plq.Huber(), LASSO)
    assert np.ptp(path.penalty.scale) == 0 and 0.6 < path.penalty.scale[0] / noise < 1.8
    weak = plq.fit(A, y, plq.Huber(), regularizer=path.strengths[-1] * LASSO)
    assert weak.penalty.scale == pytest.approx(path.penalty.scale[0]) and "held" in weak.message
    slope = huber_slope(y - A @ weak.coef, weak.penalty)
    assert_stationary(weak.coef, slope, path.strengths[-1], atol=1e-7 / noise)


def test_the_scale_does_not_collapse_onto_ties():
    y = np.maximum(Y - np.quantile(Y, 0.75), 0)
    path = plq.fit_path(A, y, plq.Huber(), LASSO)
    assert path.converged.all() and path.penalty.scale[0] > 0.05 * y.std()


def test_a_wide_likelihood_that_does_not_collapse_is_still_maximised():
    found = plq.fit(A, Y, plq.Huber(1.0), regularizer=60.0 * LASSO)
    r = Y - A @ found.coef
    slope = huber_slope(r, found.penalty)
    assert_stationary(found.coef, slope, 60.0)
    assert "held" not in found.message and np.mean(slope * r) == pytest.approx(1)


def test_weights_are_repeated_rows_for_the_estimated_shape_too():
    weights = np.arange(M) % 3
    rows = np.repeat(np.arange(M), weights)
    weighted = plq.fit_path(A, Y, plq.Huber(), LASSO, weights=weights)
    repeated = plq.fit_path(A[rows], Y[rows], plq.Huber(), LASSO)
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-6)


def test_another_regularizer_takes_ordinary_fits():
    design, shifted = A[:, -8:], plq.L1().affine(1.0, -1.0)
    path = plq.fit_path(design, Y, SQUARES, shifted, strengths=STRENGTHS)
    for coef, strength in zip(path.coef, STRENGTHS, strict=True):
        model = Lasso(strength / M, fit_intercept=False, tol=1e-13)
        np.testing.assert_allclose(coef - 1, model.fit(design, Y - design.sum(1)).coef_, atol=1e-7)


@pytest.mark.strict
@pytest.mark.long
def test_under_jit_and_vmap_in_float32_with_derivatives():
    design, median = A[:, [0, 1, 2, 3, -1]], plq.L1(scale=1.0)

    def total(strengths):
        path = plq.fit_path(design, Y, median, plq.L1(), strengths=strengths)
        return path.objective.sum(), path

    batch = np.array([[2.0, 20.0], [2.0, -1.0]])
    slopes, paths = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(batch)
    assert paths.status.tolist() == [[0, 0], [0, plq.Status.INVALID_INPUT]]
    for slope, coef, strength in zip(slopes[0], paths.coef[0], batch[0], strict=True):
        theirs = QuantileRegressor(alpha=strength / 2 / M, fit_intercept=False).fit(design, Y).coef_
        ours, least = (abs(Y - design @ x).sum() + strength * abs(x).sum() for x in (coef, theirs))
        assert ours == pytest.approx(least, rel=2e-5)
        assert slope == pytest.approx(abs(theirs).sum(), rel=1e-3)


def test_no_array_has_a_pair_of_columns_or_a_copy_of_them_for_each_strength():
    wide = jax.ShapeDtypeStruct((8, 70003), "float32")
    path = lambda A: plq.fit_path(A, A[:, 0], plq.L1(scale=1.0), plq.L1())
    program = str(jax.make_jaxpr(path)(wide))
    assert "[8,70003]" in program and "70003,70003" not in program and "30,8,70003" not in program


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"strengths": [1.0, -1.0]}, "None may be negative"),
        ({"strengths": [1.0, 0.0]}, "small positive"),
        ({"strengths": [np.nan]}, "`strengths`"),
        ({"strengths": 1.0}, "list of multiples"),
        ({"regularizer": None}, "needs a `regularizer`"),
        ({"regularizer": 0 * LASSO}, "acts on no coefficient"),
        ({"y": np.where(np.arange(M) == 7, np.nan, Y)}, "row 7"),
        ({"A": A * PENALISED}, f"Column {N - 1} of `A` is zero"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        plq.fit_path(**{"A": A, "y": Y, "penalty": HUBER, "regularizer": LASSO} | changes)


def test_a_fit_that_is_cut_short_warns_and_a_bar_counts_the_fits(capsys):
    options = {"strengths": [1e3, 5], "max_steps": 0, "progress": True}
    with pytest.warns(plq.ConvergenceWarning, match="At 1 of 2 strengths"):
        path = plq.fit_path(X[:, :8], Y, plq.L1(scale=1.0), plq.L1(), **options)
    assert list(path.status) == [plq.Status.CONVERGED, plq.Status.MAX_STEPS]
    assert "2/2" in capsys.readouterr().err


def test_cross_validation_scores_folds_as_scikit_learn_does():
    alphas, groups = np.array([20.0, 60.0, 5.0]), np.arange(M) // 5
    model = PLQRegressorCV(SQUARES, alphas=alphas, cv=GroupKFold(3)).fit(X, Y, groups=groups)
    for alpha, losses in zip(alphas, model.loss_path_, strict=True):
        lasso = Lasso(alpha / M, tol=1e-13, max_iter=10**5)
        scores = cross_val_score(
            lasso, X, Y, groups=groups, cv=GroupKFold(3), scoring="neg_mean_squared_error"
        )
        np.testing.assert_allclose(2 * losses, -scores, rtol=1e-7)
    assert model.alpha_ == alphas[model.loss_path_.mean(axis=1).argmin()]
    np.testing.assert_allclose(model.coef_, Lasso(model.alpha_ / M, tol=1e-13).fit(X, Y).coef_)


def test_the_default_follows_skewed_noise_and_compiles_once(capsys):
    y = A @ TRUTH + np.random.default_rng(2).lognormal(sigma=1.5, size=M)
    model = pickle.loads(pickle.dumps(PLQRegressorCV(progress=True).fit(X, y)))
    assert "PLQRegressorCV" in capsys.readouterr().err and model.penalty_.tau < 0.45
    error = lambda model: np.sum((model.coef_ - TRUTH[:-1]) ** 2)
    assert error(model) < 0.6 * error(LassoCV(max_iter=10**5).fit(X, y))
    compiled = stages._program.cache_info().misses
    PLQRegressorCV(cv=KFold(7, shuffle=True, random_state=0)).fit(X, y)
    assert stages._program.cache_info().misses == compiled


def test_the_plots_show_the_path_and_the_curve():
    path = plq.fit_path(A, Y, HUBER, LASSO, strengths=STRENGTHS)
    ax = plot.path(path, names=[f"x{j}" for j in range(N)])
    assert len(ax.lines) == np.count_nonzero(path.coef.any(axis=0)) and ax.get_xscale() == "log"
    (line,) = (line for line in ax.lines if line.get_label() == "x0")
    np.testing.assert_array_equal(line.get_ydata(), path.coef[[2, 0, 1], 0])
    with pytest.raises(ValueError, match="whole result"):
        plot.path(one(path, 0))

    model = PLQRegressorCV(SQUARES, alphas=STRENGTHS).fit(X, Y)
    curve, choice = plot.cross_validation(model).lines
    assert curve.get_xdata()[np.argmin(curve.get_ydata())] == choice.get_xdata()[0] == model.alpha_
    plt.close("all")
