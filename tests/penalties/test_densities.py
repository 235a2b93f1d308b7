import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import plqjax as plq

from .. import closed_forms
from ..examples import LogCosh, triangle, two_slopes

pytestmark = [pytest.mark.x64, pytest.mark.strict]


def with_theta(penalty):
    return lambda theta: eqx.tree_at(lambda p: p.theta, penalty, theta)


SLOPES = [(0.5, 0.5), (1e-5, 3), (1e-5, 1e-5), (6, 40), (40, 1e-5), (0.9, 0.1), (8, 8), (12, 2)]
CASES = {
    "quantile Huber": (
        lambda t: plq.QuantileHuber(t[1] / (t[0] + t[1]), t[0] + t[1]),
        lambda t: closed_forms.huber_log_normalizer(*t),
        SLOPES,
    ),
    "conjugate form": (
        with_theta(two_slopes(theta=[1.0, 1.0])),
        lambda t: closed_forms.huber_log_normalizer(*t),
        SLOPES,
    ),
    "quantile": (
        lambda t: plq.Quantile(t[0], scale=t[1]),
        lambda t: jnp.log(t[1] / (t[0] * (1 - t[0]))),
        [(1e-5, 1), (0.5, 1e-9), (0.9, 1e7)],
    ),
    "Vapnik": (
        lambda t: plq.Vapnik(t[0]),
        lambda t: jnp.log(2 + 2 * t[0]),
        [(1e-6,), (0.5,), (300.0,)],
    ),
    "Vapnik from hinges": (
        lambda t: plq.Hinge(t[0]) + t[1] * plq.Hinge(0.0).affine(-1.0, t[2]),
        lambda t: jnp.log(1 + 1 / t[1] + t[0] - t[2]),
        [(0.5, 2.0, -1.0), (30.0, 1e-3, 29.0)],
    ),
    "smooth insensitive": (
        lambda t: plq.SmoothInsensitive(t[0]),
        lambda t: closed_forms.smooth_insensitive_log_normalizer(t[0]),
        [(1e-3,), (0.5,), (40.0,)],
    ),
    "elastic net": (
        lambda t: plq.ElasticNet(t[0]),
        lambda t: closed_forms.elastic_net_log_normalizer(t[0]),
        [(1e-5,), (0.7,), (9.0,)],
    ),
    "skewed t": (
        lambda t: plq.SkewT(t[0], t[1]),
        lambda t: closed_forms.student_log_normalizer(t[0]),
        [(0.5, 0.01), (4.0, 0.5), (30.0, 0.8)],
    ),
    "Student": (
        lambda t: plq.StudentT(t[0]),
        lambda t: closed_forms.student_log_normalizer(t[0]),
        [(0.3,), (1.0,), (1.3,), (4.0,), (200.0,)],
    ),
}


def derivatives(f):
    return jax.jit(lambda t: (f(t), jax.jacfwd(f)(t), jax.hessian(f)(t)))


@pytest.mark.parametrize("name", CASES)
def test_normalizer_and_its_derivatives_match_closed_forms(name):
    make, exact, points = CASES[name]
    ours, theirs = derivatives(lambda t: make(t).log_normalizer()), derivatives(exact)
    for point in points:
        t = jnp.array(point, float)
        for found, expected in zip(ours(t), theirs(t), strict=True):
            assert np.linalg.norm(found - expected) <= 1e-8 * np.linalg.norm(expected), point


@pytest.mark.long
@pytest.mark.parametrize(
    "penalty",
    [
        triangle(theta=[0.3, 1.2], scale=0.7),
        LogCosh(3.0).affine(1.0, -25.0),
        plq.Quadratic().affine(1.0, 9.0) + plq.Huber(0.5, scale=0.1),
    ],
    ids=repr,
)
def test_density_matches_adaptive_quadrature(penalty):
    value = jax.jit(penalty.log_prob)
    mass = lambda upper: integrate.quad(
        lambda r: np.exp(value(r)), -80, upper, points=np.linspace(-30, upper, 60), limit=500
    )[0]
    assert mass(80) == pytest.approx(1, abs=1e-7)
    assert mass(float(penalty.icdf(0.3))) == pytest.approx(0.3, abs=1e-7)
    assert penalty.log_cdf(penalty.icdf(0.3)) == pytest.approx(np.log(0.3), abs=1e-7)


@pytest.mark.parametrize(
    ("penalty", "law"),
    [
        (plq.Quadratic(scale=2.0), stats.norm(scale=2)),
        (plq.Quantile(0.2), stats.laplace_asymmetric(0.5, scale=2.5)),
        (plq.StudentT(1.0, scale=0.1), stats.t(1, scale=0.1)),
        (plq.StudentT(6.0), stats.t(6)),
    ],
    ids=lambda p: type(p).__name__,
)
def test_distribution_functions_match_scipy(penalty, law):
    q = np.array([1e-9, 1e-4, 0.05, 0.2, 0.49, 0.7, 0.999, 1 - 1e-9])
    r = law.ppf(q)
    np.testing.assert_allclose(penalty.log_prob(r), law.logpdf(r), rtol=1e-11)
    np.testing.assert_allclose(penalty.cdf(r), q, rtol=1e-8)
    np.testing.assert_allclose(penalty.icdf(q), r, rtol=1e-7, atol=1e-12)


def test_ends_of_the_distribution():
    penalty = plq.Huber(1.0)
    np.testing.assert_array_equal(penalty.cdf(np.array([-np.inf, np.inf, np.nan])), [0, 1, np.nan])
    ends = penalty.log_cdf(np.array([-np.inf, np.inf, np.nan]))
    np.testing.assert_array_equal(ends, [-np.inf, 0, np.nan])
    np.testing.assert_array_equal(penalty.icdf(np.array([0, 1, 1.5])), [-np.inf, np.inf, np.nan])


def test_samples_under_jit_and_vmap_follow_the_density():
    taus = jnp.array([0.1, 0.7])
    draw = lambda tau: plq.QuantileHuber(tau, 1.5).sample(jax.random.key(0), (5000,))
    rng = np.random.default_rng(0)
    for tau, sample in zip(taus, jax.jit(jax.vmap(draw))(taus), strict=True):
        reference = closed_forms.sample_quantile_huber(rng, 20000, float(tau), 1.5)
        assert stats.ks_2samp(sample, reference).pvalue > 0.01


def test_quantiles_are_differentiable_in_the_shape():
    exact = lambda tau: -jnp.log(0.1 / (1 - tau)) / tau
    found = jax.grad(lambda tau: plq.Quantile(tau).icdf(0.9))(0.3)
    np.testing.assert_allclose(found, jax.grad(exact)(0.3), rtol=1e-9)


def test_log_normalizer_is_concave_when_rho_is_jointly_convex():
    bend = jax.vmap(jax.hessian(lambda e: plq.SmoothInsensitive(e).log_normalizer()))
    assert np.all(jax.jit(bend)(jnp.geomspace(0.01, 20, 30)) < 0)


def test_log_normalizer_is_convex_when_rho_is_concave_in_the_shape():
    make = with_theta(two_slopes(theta=[1.0, 1.0]))
    bend = jax.jit(jax.vmap(jax.hessian(lambda t: make(t).log_normalizer())))
    points = np.random.default_rng(0).uniform(0.02, 4, (40, 2))
    assert np.linalg.eigvalsh(bend(points)).min() > 0


@pytest.mark.parametrize("penalty", [plq.Hinge(0.5), two_slopes(theta=[1.0, 0.0])], ids=repr)
def test_a_penalty_that_is_not_coercive_has_no_density(penalty):
    for use in (
        penalty.log_normalizer,
        lambda: penalty.cdf(0.0),
        lambda: penalty.log_cdf(0.0),
        jax.jit(lambda: penalty.icdf(0.5)),
    ):
        with pytest.raises(ValueError, match="not coercive"):
            use()


def test_tau_of_a_skewed_t_is_the_probability_below_its_mode():
    r, tau = np.array([-3.0, -0.2, 0.0, 0.7, 40.0]), 0.2
    below, above = (stats.t.cdf(r / (2 * 1.5 * share), 2.5) for share in (tau, 1 - tau))
    expected = np.where(r < 0, 2 * tau * below, tau + 2 * (1 - tau) * (above - 0.5))
    np.testing.assert_allclose(plq.SkewT(2.5, tau, scale=1.5).cdf(r), expected, atol=1e-10)


def log_huber_tail(r, kappa=1.5):
    core = np.sqrt(2 * np.pi) * (special.ndtr(-np.minimum(r, kappa)) - special.ndtr(-kappa))
    line = kappa**2 / 2 - kappa * np.maximum(r, kappa) - np.log(kappa)
    mass = np.where(r < kappa, np.log(core + np.exp(line) + (r >= kappa)), line)
    total = np.sqrt(2 * np.pi) * special.erf(kappa / 2**0.5) + 2 * np.exp(-(kappa**2) / 2) / kappa
    return mass - np.log(total)


@pytest.mark.parametrize(
    ("penalty", "log_tail"),
    [
        (plq.Quadratic(scale=2.0), lambda r: special.log_ndtr(-r / 2)),
        (plq.Huber(1.5), log_huber_tail),
        (two_slopes(theta=[1.5, 1.5]), log_huber_tail),
        (plq.Vapnik(2.0), lambda r: np.log(np.maximum(3 - r, 1) / 6) - np.maximum(r - 2, 0)),
        (plq.ElasticNet(3.0), lambda r: special.log_ndtr(-r - 3) - np.log(2 * special.ndtr(-3))),
        (plq.StudentT(0.5), stats.t(0.5).logsf),
        (plq.StudentT(8.0), stats.t(8).logsf),
    ],
    ids=lambda p: type(p).__name__,
)
def test_log_cdf_keeps_its_digits_in_both_tails(penalty, log_tail):
    r = np.array([0, 1e-3, 1, 1.5, 2, 9, 30, 400, 1e6, 1e12, 1e30])
    np.testing.assert_allclose(penalty.log_cdf(-r), log_tail(r), rtol=1e-10)
    above = np.log1p(-np.exp(log_tail(r)))
    np.testing.assert_allclose(penalty.log_cdf(r), above, rtol=1e-10, atol=1e-300)


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-9), ("float32", 2e-4)])
def test_log_cdf_has_the_derivatives_of_the_asymmetric_laplace(dtype, rtol):
    def exact(t):
        tau, z = t[0], t[2] / t[1]
        above = jnp.log1p((tau - 1) * jnp.exp(-tau * abs(z)))
        return jnp.where(z < 0, jnp.log(tau) + (1 - tau) * z, above)

    ours = lambda t: plq.Quantile(t[0], scale=t[1]).log_cdf(t[2])
    both = lambda f: jax.jit(jax.vmap(jax.value_and_grad(f)))
    points = np.array([[0.2, 2, -1e8], [0.2, 2, -0.1], [1e-2, 1, 3], [0.9, 0.5, 20]])
    found = both(ours)(points.astype(dtype))
    for x, expected in zip(found, both(exact)(points), strict=True):
        assert x.dtype == dtype
        np.testing.assert_allclose(x, expected, rtol=rtol)


def test_log_cdf_broadcasts_and_an_infinite_limit_spoils_no_gradient():
    nu, scale, r = np.array([[2.0], [5]]), np.array([1.0, 3, 2]), np.array([-1e9, 2, np.inf])
    total = lambda scale: plq.StudentT(nu, scale=scale).log_cdf(r).sum()
    value, gradient = jax.jit(jax.value_and_grad(total))(scale)
    z = (r / scale)[:2]
    assert value == pytest.approx(stats.t.logcdf(z, nu).sum(), rel=1e-10)
    slopes = -(stats.t.pdf(z, nu) / stats.t.cdf(z, nu)).sum(axis=0) * z / scale[:2]
    np.testing.assert_allclose(gradient, [*slopes, 0], rtol=1e-9)
