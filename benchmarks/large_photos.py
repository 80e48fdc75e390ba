"""A rendered survey flight over hills, with photos of any size and exact marks of its control and check points."""

from pathlib import Path

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.georeferencing import on_earth
from sparkfsm.geometry.numerics.arrays import Bytes, Floats, Positions, Rotations

HEIGHT_M = 100.0
_FOCAL_SHARE = 0.9  # of the width, so a photo covers 111 x 74 m
_BARREL = 0.03  # A ray is this share further out than its pixel, at a distance of one focal length from the middle.
_SPACING_M = 30.0, 18.0  # between strips, and along them
_COARSE = 16  # Rays are cast for one pixel in this many along each side, and interpolated, since the hills are smooth.
_NOISE = 2.0  # grey levels, as of a good sensor


def write_flight(folder: Path, width: int, strips: int, per_strip: int, seed: int = 0) -> Path:
    """images/, with no EXIF; truth.txt; and gcp_list.txt, with 5 control points and 31 check points."""
    rng, size = np.random.default_rng(seed), np.array([width, width * 2 // 3 // _COARSE * _COARSE])
    grid = np.array([(strip, nth) for strip in range(strips) for nth in range(per_strip)]) * _SPACING_M
    centers = np.c_[grid, np.full(len(grid), HEIGHT_M)] + rng.normal(0, 2, (len(grid), 3))
    rotations = Rotation.from_rotvec(rng.normal(0, 0.05, (len(grid), 3))).as_matrix() @ np.diag([1.0, -1, -1])
    names, textures = [f"{view:04}.jpg" for view in range(len(grid))], _textures(rng)
    (folder / "images").mkdir(parents=True, exist_ok=True)
    for name, center, rotation in zip(names, centers, rotations, strict=True):
        picture = _render(size, center, rotation, textures, rng)
        cv2.imwrite(str(folder / "images" / name), picture, [cv2.IMWRITE_JPEG_QUALITY, 90])
    _write_marks(folder / "gcp_list.txt", grid.max(0), names, size, centers, rotations)
    (folder / "truth.txt").write_text(
        "".join("{} {} {} {}\n".format(name, *center) for name, center in zip(names, centers, strict=True))
    )
    return folder / "images"


def _ground_m(x: Floats, y: Floats) -> Floats:
    return 7 * np.sin(x / 23) * np.cos(y / 19) + 2 * np.sin(x / 9 + y / 11)


def _textures(rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Blotches, which cover the ground without repeating; and a fine grain, which only the full photo shows."""
    octaves = (
        cv2.resize(rng.normal(size=(n, n)), (4096,) * 2, interpolation=cv2.INTER_CUBIC) for n in (128, 384, 1024)
    )
    grain = cv2.GaussianBlur(rng.normal(size=(2048, 2048)), (0, 0), 1.2)
    return np.float32(128 + 80 * np.tanh(0.6 * sum(octaves))), np.float32(8 * grain / grain.std())


def _render(
    size: np.ndarray, center: Positions, rotation: Rotations, textures: tuple[Floats, Floats], rng: np.random.Generator
) -> Bytes:
    # The coarse grid reaches one cell beyond the photo, since resizing repeats its edge.
    cells = (((np.arange(-1, side // _COARSE + 1) + 0.5) * _COARSE - side / 2) for side in size)
    u, v = np.array(np.meshgrid(*cells)) / (_FOCAL_SHARE * size[0])
    rays = np.tensordot(rotation.T, [u, v, 1 / (1 + _BARREL * (u * u + v * v))], 1)
    x, y = center[:2]
    for _ in range(30):
        x, y = center[:2, None, None] + rays[:2] * (_ground_m(x, y) - center[2]) / rays[2]
    picture = np.empty(size[::-1], np.float32)
    cv2.setRNGSeed(int(rng.integers(2**31)))
    cv2.randn(picture, 0, _NOISE)
    for texture, texels_per_m in zip(textures, (12.0, _FOCAL_SHARE * size[0] / HEIGHT_M), strict=True):
        places = (np.float32(texels_per_m * each) for each in (x, y))
        maps = (cv2.resize(each, None, fx=_COARSE, fy=_COARSE)[_COARSE:-_COARSE, _COARSE:-_COARSE] for each in places)
        picture += cv2.remap(texture, *maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
    return cv2.convertScaleAbs(picture)


def _write_marks(
    path: Path, extent_m: Floats, names: list[str], size: np.ndarray, centers: Positions, rotations: Rotations
) -> None:
    x, y = (each.ravel() for each in np.meshgrid(*np.linspace(-10, extent_m + 10, 6).T))
    points, lines = np.c_[x, y, _ground_m(x, y)], ["EPSG:4979"]
    for name, center, rotation in zip(names, centers, rotations, strict=True):
        in_cam = (points - center) @ rotation.T
        plane = ideal = in_cam[:, :2] / in_cam[:, 2:]
        for _ in range(30):
            plane = ideal / (1 + _BARREL * (plane**2).sum(1, keepdims=True))
        pixels = _FOCAL_SHARE * size[0] * plane + size / 2 - 0.5
        for nth in np.flatnonzero(((pixels > 0) & (pixels < size - 1)).all(1)):
            label = f"{'GCP' if nth in (0, 5, 14, 30, 35) else 'CHK'}{nth}"
            lines.append(
                "{:.12f} {:.12f} {:.5f} {:.3f} {:.3f} {} {}".format(
                    *on_earth(points[[nth]])[0], *pixels[nth], name, label
                )
            )
    path.write_text("\n".join(lines))
