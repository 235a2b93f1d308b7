"""Separating a generated scene."""

import numpy as np
import pytest

from plqjax.video import separate

T, H, W = 40, 32, 48


def scene(noise=2.0, moving=True, lamp=0.0):
    """Frames, their background, and where a square passes."""
    rng = np.random.default_rng(0)
    t, (y, x) = np.arange(T)[:, None, None], np.mgrid[:H, :W]
    wall = 100 + 30 * np.sin(x / 5) * np.cos(y / 7)
    background = wall * (1 + 0.1 * np.sin(t / 6)) + lamp * np.cos(t / 2) * (x - W / 2) / W
    mask = moving & (abs(x - 4 - t) <= 3) & (abs(y - 8 - t // 3) <= 3)
    frames = np.where(mask, 230, background) + noise * rng.normal(size=mask.shape)
    return np.round(frames).astype(np.uint8), background, mask


def f_measure(found, truth):
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


@pytest.mark.parametrize("noise, lamp, rank", [(0, 0, 1), (2, 0, 1), (2, 60, 2)])
def test_separates_a_scene_and_finds_its_rank(noise, lamp, rank):
    frames, background, mask = scene(noise, lamp=lamp)
    found = separate(frames)
    assert found.fit.converged and found.fit.basis.shape[1] == rank
    assert found.mask.dtype == bool and f_measure(found.mask, mask) > 0.98
    assert abs(found.background - background).mean() < 1
    np.testing.assert_allclose(found.background + found.foreground, frames, atol=1e-4)


@pytest.mark.parametrize("frames", [scene(moving=False)[0], np.full((T, H, W), 9, np.uint8)])
def test_an_empty_scene_has_an_empty_mask(frames):
    assert not separate(frames).mask.any()


def test_units_specks_and_missing_pixels():
    frames, _, mask = scene()
    frames = (frames / 255).astype(np.float32)
    frames[5, 28, 40], frames[:, 0, 0], frames[9, 25:] = 1, np.nan, np.nan
    cleaned, raw = separate(frames), separate(frames, clean=False)
    assert raw.mask[5, 28, 40] and not cleaned.mask[5, 28, 40]
    assert f_measure(cleaned.mask, mask) > 0.98 and np.isfinite(cleaned.background).all()
