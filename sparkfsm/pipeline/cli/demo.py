"""Photos of a small town square, rendered by casting rays at textured boxes."""

import io
from collections.abc import Iterator

import cv2
import numpy as np
from PIL import Image
from PIL.ExifTags import IFD, Base

from sparkfsm.geometry.numerics.arrays import Bytes, Floats, Positions, Rotations
from sparkfsm.system.files import WritableFiles, write_file

PHOTOS = 16  # around a full circle, so that neighbours overlap well
SIZE = 800, 600  # small, so that the demo takes seconds
FOCAL_35MM = 35  # wide enough to see the whole square
FOCAL_PX = FOCAL_35MM * float(np.hypot(*SIZE) / np.hypot(36, 24))
# Two opposite corners in metres, and a colour. The first is the ground.
_BOXES = (
    ((-9, -9, -1), (9, 9, 0), (170, 200, 140)),
    ((-3.5, -3, 0), (-0.5, -0.5, 2.2), (255, 150, 120)),
    ((1, -3.2, 0), (3.4, -1, 1.4), (250, 225, 150)),
    ((0.6, 0.8, 0), (2.4, 2.6, 3.8), (150, 190, 255)),
    ((-3.2, 1.2, 0), (-1, 3.4, 1.0), (235, 235, 235)),
)
_SKY = 200, 220, 245
_TEXELS = 1024  # the side of the texture, which covers the ground without repeating
_TEXELS_PER_M = 45  # about one for each pixel of a photo
_SHADES = 0.8, 0.9, 1.0  # of the faces across x, y and z


def write_demo_photos(files: WritableFiles, folder: str) -> None:
    names = [f"{folder}/square_{index:02}.jpg" for index in range(PHOTOS)]
    if not all(map(files.entry, names)):
        for name, photo in zip(names, render_photos(orbit(PHOTOS)), strict=True):
            if not files.entry(name):
                write_file(files, name, photo)


def orbit(count: int) -> Positions:
    """Returns camera centres (count, 3) on a circle round the square, at a height that rises and falls."""
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.c_[11 * np.cos(angles), 11 * np.sin(angles), 8 + np.sin(3 * angles)]


def look_at(center: Positions, target: Positions) -> Rotations:
    """The rotation cam_from_world of a camera that looks at the target, with a level horizon."""
    forward = (target - center) / np.linalg.norm(target - center)
    right = np.cross(forward, [0, 0, 1]) / np.linalg.norm(forward[:2])
    return np.array([right, np.cross(forward, right), forward])


def render_photos(centers: Positions, targets: Positions | None = None, seed: int = 0) -> Iterator[bytes]:
    """JPEG files with the focal length in their EXIF. Another seed paints another scene."""
    texture = _texture(np.random.default_rng(seed))
    exif = Image.Exif()
    exif[Base.Model] = "sparkfsm demo"
    exif.get_ifd(IFD.Exif)[Base.FocalLengthIn35mmFilm] = FOCAL_35MM
    for center, target in zip(centers, np.zeros_like(centers) if targets is None else targets, strict=True):
        file = io.BytesIO()
        Image.fromarray(_render(center, look_at(center, target), texture)).save(file, "JPEG", quality=92, exif=exif)
        yield file.getvalue()


def _texture(rng: np.random.Generator) -> Floats:
    """Returns grey noise with detail at four scales."""
    octaves = (
        cv2.resize(rng.normal(size=(n, n)), (_TEXELS,) * 2, interpolation=cv2.INTER_CUBIC) for n in (24, 64, 128, 256)
    )
    return np.asarray(0.62 + 0.36 * np.tanh(0.6 * sum(octaves)), np.float32)


def _render(center: Positions, cam_from_world: Rotations, texture: Floats) -> Bytes:
    """Returns one photo. Each pixel's ray is cut with every box by the slab method, and the nearest face paints it."""
    x, y = np.meshgrid(*((np.arange(side) + 0.5 - side / 2) / FOCAL_PX for side in SIZE))
    rays = (np.tensordot(cam_from_world.T, [x, y, np.ones_like(x)], 1) + 1e-12).astype(np.float32)
    nearest = np.full(x.shape, np.inf, np.float32)
    faces = np.zeros(x.shape, np.int64)  # 3 times the number of the box that is hit, plus the axis of the face's normal
    for number, (low, high, _) in enumerate(_BOXES):
        near, far = (
            (corner - center).astype(np.float32)[:, None, None] / rays for corner in (np.array(low), np.array(high))
        )
        entries = np.minimum(near, far)
        entry = entries.max(0)
        hit = (entry < np.maximum(near, far).min(0)) & (entry > 0) & (entry < nearest)
        nearest[hit] = entry[hit]
        faces[hit] = 3 * number + entries[:, hit].argmax(0)
    px, py, pz = center[:, None, None] + np.nan_to_num(nearest, posinf=0) * rays
    axis = faces % 3
    # Each face starts elsewhere in the texture, and opposite faces differ by their depth.
    depth = np.choose(axis, [px, py, pz]).round(1)
    u = np.where(axis == 0, py, px) * _TEXELS_PER_M + 211 * faces + 97 * depth
    v = np.where(axis == 2, py, pz) * _TEXELS_PER_M * np.where(faces < 3, 1, -1) + 389 * faces
    grey = cv2.remap(texture, u.astype(np.float32), v.astype(np.float32), cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
    paints = np.array([np.multiply(color, shade) for *_, color in _BOXES for shade in _SHADES], np.float32)
    image = np.where(np.isfinite(nearest)[..., None], paints[faces] * grey[..., None], np.array(_SKY, np.float32))
    return np.asarray(cv2.GaussianBlur(image, (0, 0), 0.6)).round().astype(np.uint8)
