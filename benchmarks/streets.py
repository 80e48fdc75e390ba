"""Rendered streets in which houses repeat, with known cameras. A house's style decides all that it looks like."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from sparkfsm.formats.photos.panoramas import FACES
from sparkfsm.geometry.numerics.arrays import Bytes, Floats, Positions
from sparkfsm.pipeline.cli.demo import look_at

SIZE, FOCAL_PX = (640, 480), 560.0
_TEXELS, _TEXELS_PER_M = 2048, 22
PANORAMA_XMP = (
    b'<rdf:Description xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" '
    b'xmlns:GPano="http://ns.google.com/photos/1.0/panorama/" GPano:ProjectionType="equirectangular"/>'
)


@dataclass(frozen=True)
class House:
    low: tuple[float, float, float]
    high: tuple[float, float, float]
    style: int
    symmetric: bool = False  # its back is like its front


@dataclass(frozen=True)
class Walk:
    houses: list[House]
    centers: Positions
    targets: Positions


def row(styles: list[int], photos: int, seed: int = 0, back_again: bool = False) -> Walk:
    """One pass along a terrace, or there and back again. Each house has a porch."""
    rng, houses = np.random.default_rng(seed), [_GROUND]
    for nth, style in enumerate(styles):
        x, (setback, height, porch) = 7.0 * nth, np.random.default_rng(style).uniform([0, 7, 1], [2, 10, 4])
        houses += [House((x, setback, 0), (x + 7, 8, height), style)]
        houses += [House((x + porch, setback - 1.2, 0), (x + porch + 2, setback, 3), style + 100)]
    along = np.linspace(3, 7.0 * len(styles) - 3, photos)
    along = np.r_[along[::2], along[1::2][::-1]] if back_again else along
    centers = np.c_[along, np.full(photos, -10.0), np.full(photos, 2.0)] + rng.normal(0, [0.1, 0.5, 0.2], (photos, 3))
    return Walk(houses, centers, np.c_[along + rng.normal(0, 1, photos), np.zeros(photos), np.full(photos, 3.5)])


def drive(frames: int, seed: int = 0) -> Walk:
    """A frame every 0.7 m down a winding street with houses on both sides, looking ahead."""
    rng, along = np.random.default_rng(seed), 0.7 * np.arange(frames + 12)
    path = np.c_[along, 2 * np.sin(along / 9), np.full(len(along), 1.7)]
    centers = path[:frames] + rng.normal(0, 0.01, (frames, 3))
    return Walk([_GROUND, *_both_sides(along[-1] + 30, rng)], centers, path[12:] + rng.normal(0, 0.05, (frames, 3)))


def _both_sides(length_m: float, rng: np.random.Generator) -> list[House]:
    plots = [(x, side, rng.uniform([4, 5], [7, 12])) for x in np.arange(-14, length_m + 14, 7) for side in (-1, 1)]
    return [
        House((x, min(side * far, side * 12), 0), (x + 6, max(side * far, side * 12), height), style)
        for style, (x, side, (far, height)) in enumerate(plots, 100)
    ]


def round_a_hall(photos: int, symmetric: bool, seed: int = 0) -> Walk:
    """One lap of a hall, with a few different sheds beside it."""
    rng, angles = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, photos, endpoint=False)
    houses = [_GROUND, House((-5, -4, 0), (5, 4, 9), 1, symmetric)]
    for nth, (x, y) in enumerate([(7, 2), (-3, 6), (-8, -3), (4, -7)]):
        houses.append(House((x - 1, y - 1, 0), (x + 1, y + 1, 1.5 + 0.5 * nth), 10 + nth))
    centers = np.c_[17 * np.cos(angles), 16 * np.sin(angles), np.full(photos, 2.5)] + rng.normal(0, 0.3, (photos, 3))
    return Walk(houses, centers, rng.normal([0, 0, 4], 0.5, (photos, 3)))


_GROUND = House((-200, -200, -1), (400, 200, 0), 99)


def write_photos(walk: Walk, folder: Path, shuffled: bool = False, seed: int = 0) -> Path:
    """images/, with no EXIF, and truth.txt."""
    rng, lines = np.random.default_rng(seed), []
    texture, numbers = make_texture(rng), rng.permutation(len(walk.centers)) if shuffled else range(len(walk.centers))
    x, y = np.meshgrid(*((np.arange(side) + 0.5 - side / 2) / FOCAL_PX for side in SIZE))
    (folder / "images").mkdir(parents=True, exist_ok=True)
    for number, center, target in zip(numbers, walk.centers, walk.targets, strict=True):
        rays = np.tensordot(look_at(center, target).T, [x, y, np.ones_like(x)], 1)
        cv2.imwrite(str(folder / f"images/{number:04}.jpg"), render(walk.houses, center, rays, texture))
        lines.append("{:04}.jpg {} {} {}\n".format(number, *center))
    (folder / "truth.txt").write_text("".join(lines))
    return folder / "images"


def write_panoramas(count: int, folder: Path, width: int = 1600, tagged: bool = True, seed: int = 0) -> Path:
    """A walk down a street, a 360° photo every 0.8 m, each turned its own way. As `write_photos`."""
    rng, along, lines = np.random.default_rng(seed), 0.8 * np.arange(count), []
    houses = _both_sides(along[-1], rng)
    texture, turns = make_texture(rng), (np.arange(width) + 0.5) * 2 * np.pi / width
    east, down = np.meshgrid(turns - np.pi, turns[: width // 2] - np.pi / 2)
    in_rig = np.array([np.sin(east) * np.cos(down), np.sin(down), np.cos(east) * np.cos(down)], np.float32)
    (folder / "images").mkdir(parents=True, exist_ok=True)
    for number, center in enumerate(np.c_[along, 1.5 * np.sin(along / 6), rng.normal(2, 0.05, count)]):
        rays = np.tensordot(look_at(center, center + rng.normal([1, 0, 0], [0, 0.2, 0.03])).T, in_rig, 1)
        near = [_GROUND, *(house for house in houses if abs(house.low[0] + 3 - center[0]) < 20)]
        xmp = PANORAMA_XMP * tagged
        Image.fromarray(render(near, center, rays, texture)).save(
            folder / f"images/{number:04}.jpg", quality=92, xmp=xmp
        )
        lines += ["{:04}.jpg/{}.jpg {} {} {}\n".format(number, face, *center) for face in FACES]
    (folder / "truth.txt").write_text("".join(lines))
    return folder / "images"


def make_texture(rng: np.random.Generator) -> Floats:
    sizes = 48, 128, 256, 512
    octaves = (cv2.resize(rng.normal(size=(n, n)), (_TEXELS,) * 2, interpolation=cv2.INTER_CUBIC) for n in sizes)
    return np.asarray(140 + 90 * np.tanh(0.6 * sum(octaves)), np.float32)


def render(houses: list[House], center: Positions, rays: Floats, texture: Floats) -> Bytes:
    """Grey, along rays (3, height, width)."""
    rays = (rays + 1e-9).astype(np.float32)
    nearest, u, v = np.full(rays.shape[1:], np.inf, np.float32), *np.zeros((2, *rays.shape[1:]), np.float32)
    for house in houses:
        low, high = ((np.array(corner) - center).astype(np.float32) for corner in (house.low, house.high))
        near, far = low[:, None, None] / rays, high[:, None, None] / rays
        entries = np.minimum(near, far)
        entry = entries.max(0)
        hit = (entry < np.maximum(near, far).min(0)) & (entry > 0) & (entry < nearest)
        nearest[hit], axis = entry[hit], entries[:, hit].argmax(0)
        x, y, z = entry[hit] * rays[:, hit] - ((low + high) / 2)[:, None]
        back = np.choose(axis, [x, y, 0 * z]) > 0
        starts = np.random.default_rng(house.style).uniform(0, _TEXELS, (6, 2))[axis + 3 * back * (not house.symmetric)]
        u[hit] = starts[:, 0] + _TEXELS_PER_M * np.where(axis == 0, y, x) * np.where(back, -1, 1)
        v[hit] = starts[:, 1] + _TEXELS_PER_M * np.where(axis == 2, y, z)
    grey = cv2.remap(texture, u % _TEXELS, v % _TEXELS, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
    return np.asarray(cv2.GaussianBlur(np.where(nearest < 45, grey, 200), (0, 0), 0.6)).round().astype(np.uint8)
