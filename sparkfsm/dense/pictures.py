"""A photo as its ideal camera would have seen it, and the pyramid on which it is matched."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cv2
import numpy as np

from sparkfsm.dense.cameras import COARSEST_SIDE_PX, Lens, MapCamera, View, pixel_rays
from sparkfsm.formats.photos.resampling import remapped, shrunk_mask, shrunk_picture
from sparkfsm.geometry.numerics.arrays import Bytes, Floats

MID_GREY = 128  # A pixel as bright as its surroundings has this value in a contrast image.
_LEVELS_PER_SIGMA = 48  # So 2.6 standard deviations fit into a byte on each side.
_SURROUNDINGS = 5, 5  # The mean and the variance are those of a window of this size.
_NOISE = 1.0  # Contrast below this many grey levels is not amplified. Each halving of the picture halves it.


@dataclass(frozen=True)
class Picture:
    """A photo's pixels with its mask."""

    rgb: Bytes  # (height, width, 3) black where it is not visible
    visible: Bytes  # (height, width) 1 inside the photo and outside its mask, else 0


@dataclass(frozen=True)
class Level:
    """One level of a picture's pyramid, in the form that matching reads."""

    view: View
    contrast: Bytes  # (height, width) the grey values less their local mean, over their local deviation; 0 if masked
    quads: Any  # (height * width,) uint32: the contrast of the 2 x 2 pixels from each pixel on; 0 if one is masked
    deviation: Bytes  # (height, width) that local deviation, in grey levels


def shrunk(photo: Picture, max_size_px: int) -> Picture:
    """The photo with a longer side of at most this size."""
    height, width = photo.visible.shape
    if (scale := max_size_px / max(width, height)) >= 1:
        return photo
    size = max(round(width * scale), 1), max(round(height * scale), 1)
    visible = np.ones(size[::-1], np.uint8) if photo.visible.all() else shrunk_mask(photo.visible, size)
    return Picture(shrunk_picture(photo.rgb, size), visible)


def resampled(photo: Picture, view: View) -> Picture:
    """The photo undistorted to the view's ideal camera. It must already be shrunk to about that size, or it aliases."""
    sources = _source_pixels(view.lens, view.camera, photo.visible.shape[::-1])
    visible = (sources[..., 0] > -1).view(np.uint8)
    if not photo.visible.all():
        # The interpolation below must not reach a masked pixel.
        inner = cv2.erode(photo.visible, np.ones((5, 5), np.uint8))
        visible = visible & remapped(inner, sources, cv2.INTER_NEAREST)
    rgb = remapped(photo.rgb, sources, cv2.INTER_CUBIC)
    return Picture(np.asarray(cv2.bitwise_and(rgb, rgb, mask=visible)), visible)


@lru_cache(2)
def _source_pixels(lens: Lens, camera: MapCamera, size: tuple[int, int]) -> Floats:
    """(height, width, 2) where each pixel of the ideal camera lies in a photo of this size."""
    return lens.pixels(np.moveaxis(pixel_rays(camera), 0, 2), size, are_rays=True)


def pyramid(picture: Picture, view: View) -> list[Level]:
    """The levels from the picture's own size down, each half as wide as the last. There are at least three."""
    grey: Any = cv2.cvtColor(picture.rgb, cv2.COLOR_RGB2GRAY).astype(np.float32)
    weights: Any = picture.visible.astype(np.float32)
    levels: list[Level] = []
    while True:
        contrast, deviation = _contrast(grey, weights, _NOISE / 2 ** len(levels))
        levels.append(Level(view, contrast, _quads(contrast), deviation))
        if len(levels) >= 3 and max(grey.shape) <= COARSEST_SIDE_PX:
            return levels
        view = view.halved()
        size = view.camera.width, view.camera.height
        weights = (cv2.resize(weights, size, interpolation=cv2.INTER_AREA) == 1).astype(np.float32)
        grey = cv2.resize(grey, size, interpolation=cv2.INTER_AREA) * weights


def sharpness(levels: list[Level]) -> float:
    """The finest detail over the next. It hardly depends on the scene, and falls with blur."""
    fine, coarse = (
        np.mean(each.deviation[each.contrast > 0], dtype=float) if each.contrast.any() else 1.0 for each in levels[:2]
    )
    return float(fine / max(coarse, 1.0))


def _contrast(grey: Floats, weights: Floats, noise: float) -> tuple[Bytes, Bytes]:
    """The picture with its local mean and deviation divided out, as bytes around MID_GREY; and that deviation.

    The squared difference of two such images, over a window, is close to 2 - 2 NCC, and needs only one sum.
    """
    box = np.full(_SURROUNDINGS[0], 1 / _SURROUNDINGS[0], np.float32)
    narrow = np.array([0.15, 0.7, 0.15], np.float32)  # It takes out the detail that interpolation cannot follow.
    visible_share = cv2.sepFilter2D(weights, -1, box, box) + np.float32(1e-6)
    detail: Any = (grey - cv2.sepFilter2D(grey, -1, box, box) / visible_share) * weights
    detail = cv2.sepFilter2D(detail, -1, narrow, narrow)
    deviation = np.sqrt(cv2.sepFilter2D(detail * detail, -1, box, box) / visible_share + np.float32(noise**2))
    levels = (detail / deviation * np.float32(_LEVELS_PER_SIGMA) + np.float32(MID_GREY + 0.5)).clip(1, 255)
    return np.asarray(levels * weights, np.uint8), np.asarray(cv2.convertScaleAbs(deviation), np.uint8)


def _quads(contrast: Bytes) -> Any:
    """Packs each 2 x 2 pixels into 32 bits, so that a bilinear interpolation reads memory once and not four times."""
    padded = np.pad(contrast, ((0, 1), (0, 1)))
    corners = [padded[:-1, :-1], padded[:-1, 1:], padded[1:, :-1], padded[1:, 1:]]
    whole = np.minimum(np.minimum(corners[0], corners[1]), np.minimum(corners[2], corners[3])) > 0
    return cv2.merge([corner * whole for corner in corners]).view("<u4").ravel()
