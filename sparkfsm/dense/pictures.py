"""A photo as its ideal camera would have seen it, and the pyramid on which it is matched."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cv2
import numpy as np

from sparkfsm.dense.cameras import COARSEST_SIDE_PX, Lens, MapCamera, View, pixel_rays
from sparkfsm.numerics.arrays import Bytes, Floats

MID_GREY = 128  # A pixel as bright as its surroundings has this value in a contrast image.
_LEVELS_PER_SIGMA = 48  # So 2.6 standard deviations fit into a byte on each side.
_SURROUNDINGS = 5, 5  # The mean and the variance are those of a window of this size.
_NOISE = 1.0  # Contrast below this many grey levels is not amplified. Each halving of the picture halves it.


@dataclass(frozen=True)
class Picture:
    rgb: Bytes  # (height, width, 3) black where it is not visible
    visible: Bytes  # (height, width) 1 inside the photo and outside its mask, else 0


@dataclass(frozen=True)
class Level:
    """One size of a picture."""

    view: View
    contrast: Bytes  # (height, width) the grey values less their local mean, over their local deviation; 0 if masked
    quads: Any  # (height * width,) uint32: a pixel and those to its right and below, a byte each; 0 if one is masked


def shrunk(photo: Picture, max_size_px: int) -> Picture:
    """A smaller pixel is visible only if all that it covers is."""
    height, width = photo.visible.shape
    if (scale := max_size_px / max(width, height)) >= 1:
        return photo
    size = max(round(width * scale), 1), max(round(height * scale), 1)
    rgb: Any = cv2.resize(photo.rgb, size, interpolation=cv2.INTER_AREA)
    if photo.visible.all():
        return Picture(rgb, np.ones(size[::-1], np.uint8))
    return Picture(rgb, (cv2.resize(255 * photo.visible, size, interpolation=cv2.INTER_AREA) == 255).view(np.uint8))


def resampled(photo: Picture, view: View) -> Picture:
    """`photo` is about as fine as the view's camera."""
    sources = _source_pixels(view.lens, view.camera, photo.visible.shape[::-1])
    visible = (sources[..., 0] > -1).view(np.uint8)
    if not photo.visible.all():
        # The interpolation below must not reach a masked pixel.
        inner = cv2.erode(photo.visible, np.ones((5, 5), np.uint8))
        visible = visible & remapped(inner, sources, cv2.INTER_NEAREST)
    rgb = remapped(photo.rgb, sources, cv2.INTER_CUBIC)
    return Picture(np.asarray(cv2.bitwise_and(rgb, rgb, mask=visible)), visible)


def remapped(image: Any, pixels: Floats, interpolation: int = cv2.INTER_LINEAR) -> Any:
    """The image's values at pixels (height, width, 2)."""
    no_second_map: Any = None  # OpenCV's linear interpolation would read an empty array as one.
    return cv2.remap(image, pixels, no_second_map, interpolation, borderMode=cv2.BORDER_REPLICATE)


@lru_cache(2)
def _source_pixels(lens: Lens, camera: MapCamera, size: tuple[int, int]) -> Floats:
    return lens.pixels(np.moveaxis(pixel_rays(camera), 0, 2), size)


def pyramid(picture: Picture, view: View) -> list[Level]:
    """From the picture's own size down. It has three levels at least."""
    grey: Any = cv2.cvtColor(picture.rgb, cv2.COLOR_RGB2GRAY).astype(np.float32)
    weights: Any = picture.visible.astype(np.float32)
    levels: list[Level] = []
    while True:
        contrast = _contrast(grey, weights, _NOISE / 2 ** len(levels))
        levels.append(Level(view, contrast, _quads(contrast)))
        if len(levels) >= 3 and max(grey.shape) <= COARSEST_SIDE_PX:
            return levels
        view = view.halved()
        size = view.camera.width, view.camera.height
        weights = (cv2.resize(weights, size, interpolation=cv2.INTER_AREA) == 1).astype(np.float32)
        grey = cv2.resize(grey, size, interpolation=cv2.INTER_AREA) * weights


def _contrast(grey: Floats, weights: Floats, noise: float) -> Bytes:
    """The squared difference of two such images, over a window, is close to 2 - 2 NCC, and needs one sum only."""
    box = np.full(_SURROUNDINGS[0], 1 / _SURROUNDINGS[0], np.float32)
    narrow = np.array([0.15, 0.7, 0.15], np.float32)  # It takes out the detail that interpolation cannot follow.
    share = cv2.sepFilter2D(weights, -1, box, box) + np.float32(1e-6)
    detail: Any = (grey - cv2.sepFilter2D(grey, -1, box, box) / share) * weights
    detail = cv2.sepFilter2D(detail, -1, narrow, narrow)
    deviation = np.sqrt(cv2.sepFilter2D(detail * detail, -1, box, box) / share + np.float32(noise**2))
    levels = (detail / deviation * np.float32(_LEVELS_PER_SIGMA) + np.float32(MID_GREY + 0.5)).clip(1, 255)
    return np.asarray(levels * weights, np.uint8)


def _quads(contrast: Bytes) -> Any:
    """With these, a bilinear interpolation takes one read of memory instead of four."""
    padded = np.pad(contrast, ((0, 1), (0, 1)))
    corners = [padded[:-1, :-1], padded[:-1, 1:], padded[1:, :-1], padded[1:, 1:]]
    whole = np.minimum(np.minimum(corners[0], corners[1]), np.minimum(corners[2], corners[3])) > 0
    return cv2.merge([corner * whole for corner in corners]).view("<u4").ravel()
