"""Reading clips, and separating a generated scene."""

import imageio.v3 as imageio
import numpy as np
import pytest

from plqjax.frames import read_frames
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


def test_reads_a_folder_as_people_keep_it(tmp_path):
    grey = [np.full((6, 8), 20 * i, np.uint8) for i in range(1, 6)]
    alpha = np.full((6, 8), 255, np.uint8)
    alpha[0, 0] = 0
    imageio.imwrite(tmp_path / "frame1.png", grey[0])
    imageio.imwrite(tmp_path / "Frame2.BMP", np.dstack([grey[1]] * 3), extension=".bmp")
    imageio.imwrite(tmp_path / "frame9.png", np.dstack([grey[2]] * 3 + [alpha]))
    imageio.imwrite(tmp_path / "frame10.png", grey[3].astype(np.uint16) * 257)
    imageio.imwrite(tmp_path / "frame11.png", np.dstack([grey[4], alpha]))
    for stray in ("Thumbs.db", ".DS_Store", "._frame1.png", "notes.txt"):
        (tmp_path / stray).write_bytes(b"not an image")
    (tmp_path / "old.png").mkdir()

    expected = np.stack(grey) * 257.0
    expected[[2, 4], 0, 0] = np.nan
    np.testing.assert_allclose(read_frames(tmp_path), expected, rtol=1e-6)


def test_a_bad_file_is_named(tmp_path):
    with pytest.raises(ValueError, match="no image files"):
        separate(tmp_path)
    with pytest.raises(FileNotFoundError, match="absent.mp4"):
        separate(tmp_path / "absent.mp4")
    for i, width in enumerate([9, 8, 8]):
        imageio.imwrite(tmp_path / f"{i}.png", np.zeros((6, width), np.uint8))
    with pytest.raises(ValueError, match=r"0\.png has shape \(6, 9\)"):
        separate(str(tmp_path))
    (tmp_path / "0.png").write_bytes(b"cut short")
    with pytest.raises(ValueError, match=r"0\.png.* cannot be read"):
        separate(tmp_path)


@pytest.mark.parametrize("name", ["clip.mp4", "clip.gif"])
def test_reads_a_video_file(tmp_path, name):
    frames = scene(noise=0)[0]
    imageio.imwrite(tmp_path / name, np.stack([frames] * 3, axis=-1))
    found = read_frames(tmp_path / name)
    assert found.shape == frames.shape and abs(found - frames).mean() < 3


def test_colour_arrays_become_luma():
    red = np.zeros((3, 4, 5, 3), np.uint8)
    red[..., 0] = 200
    np.testing.assert_allclose(read_frames(list(red)), np.full((3, 4, 5), 59.8), rtol=1e-6)


@pytest.mark.parametrize(
    "frames, message",
    [
        (np.ones((4, 5)), "shape"),
        ([], "shape"),
        (np.ones((2, 4, 5)), "3 frames"),
        ([np.ones((4, 5)), np.ones((4, 5)), np.ones((4, 6))], "frame 2"),
        (np.ones((3, 4, 5)) * np.array([1, np.inf, 1])[:, None, None], "Frame 1"),
    ],
)
def test_bad_frames_are_named(frames, message):
    with pytest.raises(ValueError, match=message):
        separate(frames)
