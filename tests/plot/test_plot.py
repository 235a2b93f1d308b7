"""The plots show the right numbers."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import plqjax as plq
from plqjax import plot

NORMAL = plq.Quadratic(scale=2.0)


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_penalty_and_density(ax):
    assert plot.penalty(plq.Hinge(1.0), ax=ax) is ax
    r, value = ax.lines[0].get_data()
    np.testing.assert_allclose(value, np.maximum(r - 1, 0))
    assert list(r[ax.lines[0].get_markevery()]) == [1]
    r, height = plot.density(NORMAL).lines[0].get_data()
    np.testing.assert_allclose(height, stats.norm.pdf(r, scale=2))


@pytest.mark.parametrize("span", [None, (-1e4, 3e4)])
def test_a_density_with_heavy_tails_shows_its_peak(ax, span):
    r, height = plot.density(plq.StudentT(0.36, scale=0.52), span=span, ax=ax).lines[0].get_data()
    assert height.max() == pytest.approx(stats.t.pdf(0, 0.36, scale=0.52))
    law = stats.t(0.36, scale=0.52)
    assert np.trapezoid(height, r) == pytest.approx(law.cdf(r[-1]) - law.cdf(r[0]), rel=0.01)
    assert span or np.ptp(r[height > height.max() / 2]) > np.ptp(r) / 100


def test_histogram_counts_what_is_out_of_view(ax):
    plot.residuals(np.append(np.linspace(-3, 3, 98), [1e6, -1e6]), NORMAL, ax=ax)
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(0.98)
    assert "2 out of view" in ax.get_legend().get_texts()[0].get_text()


@pytest.mark.parametrize("size", [50, 20_000])
def test_exact_quantiles_lie_on_the_diagonal(ax, size):
    r = stats.norm.ppf((np.arange(size) + 0.5) / size, scale=2)
    expected, seen = plot.qq(r[::-1], NORMAL, ax=ax).lines[0].get_data()
    np.testing.assert_allclose(expected, seen, atol=1e-7)
    assert len(seen) <= 2000 and (seen[0], seen[-1]) == (r[0], r[-1])


def test_history(ax):
    solver = plq.InteriorPoint(history=True)
    solution = plq.fit(np.ones(5), [1, 2, 4, 8, 16], plq.L1(scale=1.0), solver=solver)
    steps, optimality = plot.history(solution, ax=ax).lines[0].get_data()
    assert steps[-1] == solution.steps and optimality[-1] == solution.optimality
    with pytest.raises(ValueError, match="history=True"):
        plot.history(SimpleNamespace(history=None))


def test_value_surface_marks_the_minimum(ax):
    tau, kappa = np.linspace(0.1, 0.9, 9), np.linspace(1, 3, 5)
    values = (tau[:, None] - 0.3) ** 2 + (kappa - 2.5) ** 2
    plot.value_surface({"tau": tau, "kappa": kappa}, values, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0.3, 2.5]])
    assert ax.get_xlabel() == "tau"
    with pytest.raises(ValueError, match="one for each axis"):
        plot.value_surface({"tau": tau, "kappa": kappa}, values.T)


def test_frames(ax):
    mask = np.zeros((3, 4, 5), bool)
    mask[2, 1, 3] = True
    clip = SimpleNamespace(background=np.full(mask.shape, 10.0), foreground=5.0 * mask, mask=mask)
    image = plot.frames(clip, [0, 2], ax=ax).images[0].get_array()
    assert np.argwhere(image.filled(0) == 1).tolist() == [[6, 3], [6, 15], [6, 21]]
    with pytest.raises(ValueError, match="3 frames"):
        plot.frames(clip, 3)
