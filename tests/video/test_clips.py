"""Reading clips from arrays, folders and files."""

import subprocess

import imageio.v3 as imageio
import numpy as np
import pytest
from imageio_ffmpeg import get_ffmpeg_exe
from PIL import Image

from plqjax.video import separate, spool
from plqjax.video.frames import luma, open_clip

LUMA = [0.299, 0.587, 0.114]
T, Y, X = np.ogrid[:20, :32, :48]
CLIP = (40 + 2 * X + Y + 80 * (abs(X - 2 * T - 4) < 4)).astype(np.uint8)
DEEP = (1000 + X + 3 * Y + T).astype(np.uint16)  # 12-bit data, which 8 bits would all but flatten
DEEP_COLOUR = np.stack([DEEP, DEEP + 7, DEEP // 2], axis=-1)


def read_frames(source):
    clip = open_clip(source)
    return luma(clip.read(range(clip.shape[0])))


def encode(path, frames, pixels, *options):
    size = f"{frames.shape[2]}x{frames.shape[1]}"
    source = ["-f", "rawvideo", "-pix_fmt", pixels, "-s", size, "-r", "25", "-i", "-"]
    command = [get_ffmpeg_exe(), "-loglevel", "error", *source, *options, f"file:{path}"]
    subprocess.run(command, input=frames.tobytes(), check=True)
    return path


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name", ["a.mp4", "a.m4v", "a.mts", "a.flv", "a.avi", "a.webm", "at 12:30, 5%d é.MOV"]
)
def test_any_container_that_ffmpeg_writes(tmp_path, name):
    found = read_frames(encode(tmp_path / name, CLIP, "gray"))
    assert found.shape == CLIP.shape and abs(found - CLIP).mean() < 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("times", ["N+50*gte(N,10)", "N/4"], ids=["pause", "burst"])
def test_a_variable_frame_rate_repeats_and_drops_nothing(tmp_path, times):
    timing = ["-vf", f"settb=1/1000,setpts='40*({times})'", "-fps_mode", "passthrough"]
    path = encode(tmp_path / "a.mkv", CLIP, "gray", *timing, "-c:v", "ffv1")
    np.testing.assert_array_equal(read_frames(path), CLIP)


def test_a_long_video_is_decoded_again_in_any_order(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY", 5000)
    encode(path := tmp_path / "long.mkv", CLIP, "gray", "-codec:v", "ffv1")
    clip, order = open_clip(path), [3, 4, 19, 0, 0, 12]
    np.testing.assert_array_equal(clip.read(order)[:, 0], CLIP[order])
    path.unlink()
    encode(path, CLIP[:5], "gray", "-codec:v", "ffv1")
    with pytest.raises(ValueError, match="long.mkv.* changed"):
        clip.read([9])


def test_an_animated_gif(tmp_path):
    imageio.imwrite(tmp_path / "a.gif", np.stack([CLIP] * 3, axis=-1))
    np.testing.assert_allclose(read_frames(tmp_path / "a.gif"), CLIP, rtol=1e-6)


def test_deep_video(tmp_path):
    path = encode(tmp_path / "grey.mkv", DEEP, "gray16le", "-c:v", "ffv1")
    np.testing.assert_array_equal(read_frames(path), DEEP)
    path = encode(tmp_path / "colour.mkv", DEEP_COLOUR, "rgb48le", "-c:v", "ffv1")
    np.testing.assert_allclose(read_frames(path), DEEP_COLOUR @ LUMA, rtol=1e-6)


@pytest.mark.parametrize("suffix", ["png", "tif", "ppm"])
def test_deep_colour_images(tmp_path, suffix):
    encode(tmp_path / f"%d.{suffix}", DEEP_COLOUR[:3], "rgb48le")
    np.testing.assert_allclose(read_frames(tmp_path), DEEP_COLOUR[:3] @ LUMA, rtol=1e-6)


@pytest.mark.parametrize("name", ["a.mkv", "a.avi", "a.mp4", "a.flv"])
def test_a_truncated_video_gives_what_is_there_and_warns(tmp_path, name):
    codec = ["-c:v", "libx264", "-g", "1", "-movflags", "faststart"]
    path = encode(tmp_path / name, CLIP, "gray", *codec)
    whole = read_frames(path)
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.warns(UserWarning, match="truncated"):
        found = read_frames(path)
    assert 3 < len(found) < 20
    np.testing.assert_array_equal(found[:-1], whole[: len(found) - 1])


def save_pages(path, pages, **options):
    pages[0].save(path, save_all=True, append_images=pages[1:], **options)


@pytest.mark.parametrize("frames", [CLIP, DEEP], ids=["8 bits", "16 bits"])
def test_every_page_of_every_tiff(tmp_path, frames):
    for k, part in enumerate(np.split(frames, [3, 4])):
        save_pages(tmp_path / f"{k}.tif", list(map(Image.fromarray, part)))
    np.testing.assert_array_equal(read_frames(tmp_path), frames)


def test_the_preview_in_a_jpeg_is_no_frame(tmp_path):
    picture = Image.fromarray(CLIP[0]).convert("RGB")
    save_pages(tmp_path / "a.jpg", [picture, picture.resize((8, 8))], format="MPO")
    assert read_frames(tmp_path).shape == (1, 32, 48)


@pytest.mark.parametrize("in_folder", [False, True])
@pytest.mark.parametrize(
    ("mode", "key", "suffix"),
    [("P", 40, "png"), ("P", 40, "gif"), ("L", 40, "png"), ("RGB", (40,) * 3, "png")],
)
def test_a_transparent_colour_is_missing(tmp_path, mode, key, suffix, in_folder):
    path = tmp_path / f"a.{suffix}"
    Image.fromarray(CLIP[0]).convert(mode).save(path, transparency=key)
    found = read_frames(tmp_path if in_folder else path)
    np.testing.assert_allclose(found[0], np.where(CLIP[0] == 40, np.nan, CLIP[0]), rtol=1e-6)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_pictures_are_turned_upright(tmp_path, suffix):
    stored = {1: CLIP[0], 3: CLIP[0, ::-1, ::-1], 6: np.rot90(CLIP[0]), 8: np.rot90(CLIP[0], -1)}
    for orientation, pixels in stored.items():
        exif = Image.Exif()
        exif[274] = orientation
        Image.fromarray(pixels.copy()).save(tmp_path / f"{orientation}.{suffix}", exif=exif)
    assert abs(read_frames(tmp_path) - CLIP[0]).mean() < 1


def test_a_cmyk_stack_is_not_its_negative(tmp_path):
    save_pages(tmp_path / "a.tif", [Image.fromarray(frame).convert("CMYK") for frame in CLIP])
    np.testing.assert_allclose(read_frames(tmp_path / "a.tif"), CLIP, rtol=1e-6)


def test_arrays_keep_their_masks_and_byte_order():
    masked = np.ma.array(DEEP.astype(">u2"), mask=CLIP > 200)
    for frames in (masked, list(masked)):
        np.testing.assert_array_equal(read_frames(frames), np.where(CLIP > 200, np.nan, DEEP))


@pytest.mark.parametrize("name", ["notes.txt", "a.mp4"])
def test_other_files_are_no_video(tmp_path, name):
    (tmp_path / name).write_text("not a video\n" * 500)
    with pytest.raises(ValueError, match=f"{name}.* cannot be read as a video"):
        read_frames(tmp_path / name)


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


def test_pillows_images_are_read_in_any_mode():
    images = [Image.fromarray(frame).convert("RGB").quantize() for frame in CLIP]
    np.testing.assert_allclose(read_frames(images), CLIP, rtol=1e-6)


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
        (np.ones((3, 4, 5, 3)) * [1, np.nan, 1], "Every pixel"),
    ],
)
def test_bad_frames_are_named(frames, message):
    with pytest.raises(ValueError, match=message):
        separate(frames)
