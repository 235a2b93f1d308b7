"""Made-up colour clips, with the true mask of what moves. A shadow counts as background."""

import dataclasses
import io
from typing import NamedTuple

import numpy as np
from scipy import ndimage

LUMA = np.array([0.299, 0.587, 0.114])


@dataclasses.dataclass(frozen=True)
class Recipe:
    objects: str = "coloured"  # or "plain", "grey", or "as bright": as what each hides
    count: int = 3
    size: float = 0.14  # an object's usual radius, over the picture's height
    texture: float = 1.0  # of the ground
    sway: float = 0.0  # in pixels, of the foliage that covers half of the picture
    sky: float = 0.0  # the size of the gaps between the leaves, in pixels
    shadow: float = 1.0  # the share of the light that is left in one
    penumbra: float = 0.0  # in pixels
    light: str = "steady"  # or "fading", "switched", "tinted", "lamp", "cloud"
    noise: float = 3.0  # the sensor's, at mid grey
    jpeg: bool = False  # a soft lens, and compression


RECIPES = {
    "still": Recipe(),
    "equal brightness": Recipe("as bright"),
    "swaying texture": Recipe(sway=1.5),
    "leaves against the sky": Recipe(sway=2.5, sky=2.5),
    "branches in a gale": Recipe(sway=5.0, sky=9.0),
    "equal brightness on swaying texture": Recipe("as bright", sway=1.5),
    "hard shadows": Recipe("plain", shadow=0.55),
    "soft shadows": Recipe(shadow=0.6, penumbra=2.0),
    "grey objects and shadows": Recipe("grey", shadow=0.6, penumbra=1.0),
    "grey objects on a bare floor": Recipe("grey", texture=0.0),
    "fading light": Recipe(light="fading"),
    "light switched on": Recipe(light="switched"),
    "drifting white balance": Recipe(light="tinted"),
    "a lamp": Recipe(light="lamp"),
    "a passing cloud": Recipe(light="cloud"),
    "a crowd": Recipe(count=12),
    "small objects": Recipe(count=6, size=0.04),
    "heavy noise": Recipe(noise=12.0),
    "compressed": Recipe(jpeg=True),
    "all at once": Recipe(sway=1.5, shadow=0.6, penumbra=1.0, light="fading", jpeg=True),
}


class Scene(NamedTuple):
    frames: np.ndarray  # (t, h, w, 3), in 8 bits
    mask: np.ndarray
    background: np.ndarray  # as lit in each frame, without shadows or noise


def _field(rng: np.random.Generator, shape: tuple[int, ...], grain: float) -> np.ndarray:
    """Smooth noise of variance 1."""
    field = ndimage.gaussian_filter(rng.normal(size=shape), (grain, grain, 0)[: len(shape)])
    return field / field.std()


def _ground(rng: np.random.Generator, recipe: Recipe, h: int, w: int) -> np.ndarray:
    relief = 0.12 * _field(rng, (h, w, 1), 6) + 0.07 * _field(rng, (h, w, 1), 1)
    hues = rng.uniform(-25, 25, 3) + 12 * _field(rng, (h, w, 3), 8)
    return (125 + recipe.texture * hues) * (1 + recipe.texture * relief)


def _swaying(rng: np.random.Generator, recipe: Recipe, ground: np.ndarray, t: int) -> np.ndarray:
    h, w, _ = ground.shape
    leaves = np.array([70, 120, 50]) * np.exp(0.3 * _field(rng, (h, w, 1), 1.2))
    leaves += 7 * _field(rng, (h, w, 3), 1.2)
    if recipe.sky:
        gaps = np.clip(recipe.sky * _field(rng, (h, w, 1), recipe.sky), 0, 1)
        leaves += gaps * (np.array([205, 220, 245]) - leaves)
    where, phases = _field(rng, (h, w, 1), h / 5), _field(rng, (h, w, 2), h / 6)
    gusts = 1 + 0.4 * _field(rng, (t,), 4)
    frames = np.empty((t, h, w, 3))
    for i, gust in enumerate(gusts):
        shift = recipe.sway * gust * np.sin(np.array([0.37, 0.83]) * i + phases)
        places = np.mgrid[:h, :w] + np.moveaxis(shift, 2, 0)
        moved = [ndimage.map_coordinates(x, places, order=1, mode="mirror") for x in leaves.T.mT]
        frames[i] = np.where(where > np.median(where), np.dstack(moved), ground)
    return frames


def _light(rng: np.random.Generator, kind: str, t: int, h: int, w: int) -> np.ndarray:
    time = np.linspace(0, 1, t)[:, None, None, None]
    y, x = np.mgrid[0 : 1 : 1j * h, 0 : 1 : 1j * w][..., None]
    spot = lambda at: np.exp(-((x - at) ** 2 + (y - 0.5) ** 2) / 0.1)
    return {
        "steady": lambda: 1 + 0 * time,
        "fading": lambda: 1.2 - 0.7 * time,
        "switched": lambda: np.where(time < rng.uniform(0.3, 0.7), 0.5, 1.1),
        "tinted": lambda: 1 + np.sin(5 * time) * np.array([0.2, 0.0, -0.2]),
        "lamp": lambda: 0.8 + 0.5 * (time > rng.uniform(0.3, 0.7)) * spot(rng.random()),
        "cloud": lambda: 1 - 0.4 * spot(2 * time - 0.5),
    }[kind]()


def _paint(rng: np.random.Generator, recipe: Recipe, behind: np.ndarray) -> np.ndarray:
    """An object's colours, in its own coordinates or, if as bright as `behind`, the picture's."""
    shape = behind.shape[1:3]
    if recipe.objects == "as bright":
        hue = np.cross(LUMA, rng.normal(size=3))
        return behind + 45 * hue / np.linalg.norm(hue)
    if recipe.objects == "grey":
        return rng.choice([rng.uniform(45, 85), rng.uniform(175, 220)]) + np.zeros((*shape, 3))
    upper, lower = rng.uniform(15, 240, (2, 3))
    if recipe.objects == "plain":
        return upper + np.zeros((*shape, 3))
    clothes = np.where(np.arange(shape[0])[:, None, None] < shape[0] // 2, upper, lower)
    return clothes * (1 + 0.1 * _field(rng, (*shape, 1), 1.5))


def _compressed(frame: np.ndarray) -> np.ndarray:
    from PIL import Image

    file = io.BytesIO()
    Image.fromarray(frame).save(file, "JPEG", quality=80)
    return np.asarray(Image.open(file))


def scene(recipe: Recipe, seed: int, t: int = 80, h: int = 96, w: int = 128) -> Scene:
    rng = np.random.default_rng(seed)
    ground = _ground(rng, recipe, h, w)
    still = _swaying(rng, recipe, ground, t) if recipe.sway else np.stack([ground] * t)
    front, mask, shade = still.copy(), np.zeros((t, h, w), bool), np.zeros((t, h, w))
    time, y, x = np.ogrid[:t, :h, :w]
    for _ in range(recipe.count):
        tall, wide = recipe.size * h * rng.uniform(0.7, 1.3, 2) * [1.2, 0.8]
        speed = rng.choice([-1, 1]) * rng.uniform(1.2, 2.5) * w / t
        across = np.round(rng.uniform(0, w) + speed * time) % (w + 2 * wide) - wide
        down = np.round(h * rng.uniform(0.2, 0.8) + 0.1 * h * np.sin(time / 9 + rng.uniform(0, 6)))
        body = abs((x - across) / wide) ** 3 + abs((y - down) / tall) ** 3 <= 1
        colours = _paint(rng, recipe, still)
        if colours.ndim == 3:
            colours = colours[(y - down + h // 2).astype(int) % h, (x - across).astype(int) % w]
        front, mask = np.where(body[..., None], colours, front), mask | body
        cast = ((x - across - 1.3 * wide) / (1.6 * wide)) ** 2 + ((y - down) / tall - 0.7) ** 2 * 3
        shade = np.maximum(shade, cast <= 1)
    shade = ndimage.gaussian_filter(shade, (0, recipe.penumbra, recipe.penumbra)) * ~mask
    light = _light(rng, recipe.light, t, h, w)
    lit = np.maximum(front * light * (1 - (1 - recipe.shadow) * shade[..., None]), 0)
    if recipe.jpeg:
        lit = ndimage.gaussian_filter(lit, (0, 0.6, 0.6, 0))
    lit += recipe.noise * np.sqrt(0.3 + 0.7 * lit / 128) * rng.normal(size=lit.shape)
    frames = np.clip(np.round(lit), 0, 255).astype(np.uint8)
    frames = np.stack([_compressed(frame) for frame in frames]) if recipe.jpeg else frames
    return Scene(frames, mask, still * light)


def f_measure(found: np.ndarray, truth: np.ndarray) -> float:
    return float(2 * np.sum(found & truth) / max(found.sum() + truth.sum(), 1))
