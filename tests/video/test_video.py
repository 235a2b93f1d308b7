"""Separating made-up scenes."""

import dataclasses
import errno
import pickle
import types

import equinox as eqx
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from benchmarks.lowrank import scenes
from benchmarks.lowrank.scenes import f_measure
from plqjax.video import pipeline, separate, spool

pytestmark = pytest.mark.long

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


# Scenes in colour share one shape, because compiling is the cost.
def made_up(name, seed=100):
    return scenes.scene(scenes.RECIPES[name], seed, 48, 64, 96)


@pytest.mark.parametrize(
    "name",
    [
        "equal brightness",
        "swaying texture",
        "leaves against the sky",
        "equal brightness on swaying texture",
        "hard shadows",
        "soft shadows",
        "grey objects and shadows",
        "grey objects on a bare floor",
        "fading light",
        "light switched on",
        "drifting white balance",
        "heavy noise",
    ],
)
def test_colour_scenes_need_no_threshold(name):
    frames, mask, _ = made_up(name)
    assert f_measure(separate(frames).mask, mask) >= 0.95


def test_the_colour_background_stands_beside_the_grey_fields():
    frames, mask, background = made_up("drifting white balance")
    kept, found = frames.copy(), separate(frames, rank=1)
    assert found.background.shape == found.foreground.shape == found.mask.shape == mask.shape
    assert found.fit.low_rank.shape == (64 * 96, 48)
    np.testing.assert_allclose(found.background + found.foreground, frames @ scenes.LUMA, atol=1e-3)
    assert found.colour_background.dtype == np.uint8
    assert abs(found.colour_background - background).mean() < 1.5  # half the noise
    np.testing.assert_array_equal(frames, kept)


def test_a_leaf_file_of_the_four_grey_fields_loads_into_a_colour_result(tmp_path):
    stored, like = (separate(made_up("still", seed).frames) for seed in (100, 101))
    fields = stored.background, stored.foreground, stored.mask, stored.fit
    eqx.tree_serialise_leaves(tmp_path / "clip.eqx", fields)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "clip.eqx", like)
    assert eqx.tree_equal(loaded, stored) and loaded.colour_background is None


def test_brightness_alone_misses_what_colour_finds():
    frames, mask, _ = made_up("equal brightness")
    grey = np.round(frames @ scenes.LUMA).astype(np.uint8)
    found = separate(grey)
    assert found.colour_background is None and found.mask[mask].mean() < 0.05


def test_grey_in_three_channels_is_grey():
    frames = scene()[0]
    grey, colour = separate(frames), separate(np.stack([frames] * 3, axis=-1))
    assert (grey.mask != colour.mask).mean() < 1e-3
    assert abs(colour.colour_background - grey.background[..., None]).max() < 0.6


def test_an_empty_scene_that_sways_has_all_but_an_empty_mask():
    recipe = dataclasses.replace(scenes.RECIPES["swaying texture"], count=0)
    assert separate(scenes.scene(recipe, 100, 48, 64, 96).frames).mask.mean() < 1e-3


@pytest.mark.parametrize("kind", ["shadow", "dark", "added", "subtracted"])
def test_only_a_change_of_light_is_left_out(kind):
    _, wall, square = scene()
    changed = {"shadow": 0.6 * wall, "dark": 60, "added": wall + 60, "subtracted": wall - 45}[kind]
    noise = np.random.default_rng(1).normal(0, 0.7, wall.shape)
    found = separate((np.where(square, changed, wall) + noise).astype(np.float32))
    share = found.mask[square].mean()
    assert share < 0.1 if kind == "shadow" else share > 0.95


def test_a_picture_that_sways_as_one_gains_no_component_to_spend_on_a_ghost():
    square, rng = scene()[2], np.random.default_rng(1)
    leaves = 100 + 60 * ndimage.gaussian_filter(rng.normal(size=(H, W)), 1)
    swayed = [ndimage.shift(leaves, (0, np.sin(t)), order=1, mode="mirror") for t in range(T)]
    frames = np.where(square, 230, swayed) + rng.normal(size=square.shape)
    found = separate(frames.astype(np.float32))
    assert found.fit.basis.shape[1] == 1 and f_measure(found.mask, square) > 0.98


@pytest.mark.parametrize("tint", [(1, 1, 1), (1, 0.8, 0.55), (1, 0, 0)])
def test_a_clip_of_one_tint_does_as_well_as_grey(tint):
    frames, mask, _ = made_up("grey objects and shadows")
    noise = np.random.default_rng(1).normal(size=frames.shape)
    tinted = (frames @ scenes.LUMA)[..., None] * tint + noise
    assert f_measure(separate(tinted.astype(np.float32)).mask, mask) > 0.9


def test_a_darker_object_of_almost_the_same_hue_is_no_shadow():
    square = scene()[2]
    frames = np.where(square[..., None], [40, 80, 50], [90, 150, 70])
    noisy = frames + np.random.default_rng(1).normal(size=frames.shape)
    assert f_measure(separate(noisy.astype(np.float32)).mask, square) > 0.98


def test_scattered_missing_pixels_hide_no_object():
    frames, mask, _ = made_up("still")
    seen = np.random.default_rng(1).random(mask.shape) < 0.5
    found = separate(np.where(seen[..., None], frames, np.nan).astype(np.float32))
    assert f_measure(found.mask & seen, mask & seen) > 0.95


def test_a_black_background_takes_no_object_for_its_own():
    _, _, square = scene()
    frames = np.zeros((T, H, W, 3), np.uint8)
    frames[square] = 250, 40, 0
    found = separate(frames)
    assert f_measure(found.mask, square) > 0.98 and not found.colour_background.any()
    assert f_measure(separate(square).mask, square) > 0.98
    assert f_measure(separate(~square).mask, square) > 0.98


def test_a_saturated_sky_stays_background_when_the_exposure_falls():
    frames, _, square = scene(noise=1)
    exposure = np.where(np.arange(T) < 30, 1.0, 0.7)[:, None, None]
    radiance = np.where((np.arange(H)[:, None] > 24) & ~square, 400.0, frames)
    found = separate(np.minimum(radiance * exposure, 255).round().astype(np.uint8), rank=1)
    assert f_measure(found.mask, square) > 0.98


def test_a_long_clip_is_projected_and_kept_on_disk(tmp_path, monkeypatch, capsys):
    frames, mask, background = scenes.scene(scenes.RECIPES["fading light"], 100, 100, 64, 96)
    for i, frame in enumerate(frames):
        Image.fromarray(frame).save(tmp_path / f"{i}.png")
    monkeypatch.setattr(spool, "IN_MEMORY", 1000)
    monkeypatch.setattr(pipeline, "_RUN", 30 * 64 * 96)
    found = separate(tmp_path, fit_frames=48, progress=True)
    assert "100/100" in capsys.readouterr().err
    assert type(found.background) is np.ndarray and isinstance(found.background.base, np.memmap)
    assert f_measure(found.mask, mask) >= 0.95
    assert abs(found.colour_background - background).mean() < 1.5
    np.testing.assert_allclose(found.background + found.foreground, frames @ scenes.LUMA, atol=1e-3)

    fit = found.fit
    assert fit.converged and fit.sparse.shape == (64 * 96, 100)
    np.testing.assert_allclose(fit.basis @ fit.scores, fit.low_rank, rtol=1e-5)
    losses = -fit.penalty.log_prob(np.asarray(fit.sparse, float))
    assert fit.objective == pytest.approx(float(np.sum(losses)), rel=1e-4)
    again = pickle.loads(pickle.dumps(found))
    np.testing.assert_array_equal(again.colour_background, found.colour_background)


def test_a_full_disk_is_named(monkeypatch):
    def refuse():
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(spool, "IN_MEMORY", 1000)
    monkeypatch.setattr(spool.tempfile, "TemporaryFile", refuse)
    with pytest.raises(OSError, match="No space left.*TMPDIR"):
        separate(scene()[0])


def test_too_little_space_is_refused_before_anything_is_fitted_or_written(monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY", 1000)
    monkeypatch.setattr(spool.shutil, "disk_usage", lambda _: types.SimpleNamespace(free=5e5))
    monkeypatch.delattr(spool.tempfile, "TemporaryFile")
    monkeypatch.delattr(pipeline, "_model")
    with pytest.raises(OSError, match=r"need 0.000608 GB, and 0.0005 GB is free.*TMPDIR") as error:
        separate(scene()[0])
    assert error.value.errno == errno.ENOSPC


def test_a_long_clip_writes_nine_bytes_a_pixel_and_gives_what_memory_would(tmp_path, monkeypatch):
    def recorded():
        files.append(tmp_path / f"{len(files)}.temporary")
        return files[-1].open("w+b")

    frames, files = (scene()[0][..., None] * [1, 0.8, 0.5]).astype(np.uint8), []
    for i, frame in enumerate(frames):
        Image.fromarray(frame).save(tmp_path / f"{i}.png")
    expected = separate(frames)
    monkeypatch.setattr(spool, "IN_MEMORY", 1000)
    monkeypatch.setattr(spool.tempfile, "TemporaryFile", recorded)
    found = separate(tmp_path)
    assert sum(path.stat().st_size for path in files) == 9 * T * H * W
    stored = pickle.dumps(found)
    assert b"pipeline" not in stored and found.colour_background is found.colour_background
    for name in ("background", "foreground", "mask", "colour_background"):
        again = getattr(pickle.loads(stored), name)
        np.testing.assert_array_equal(again, getattr(expected, name), strict=True)


@pytest.mark.parametrize("fit_frames", [2, 10.5, True])
def test_a_bad_number_of_frames_is_named(fit_frames):
    with pytest.raises(ValueError, match="fit_frames"):
        separate(scene()[0], fit_frames=fit_frames)
