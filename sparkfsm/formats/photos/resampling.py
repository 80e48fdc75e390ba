"""Warps and shrinks pictures and masks, for all code that undistorts a photo."""

from typing import Any

import cv2
import numpy as np

from sparkfsm.geometry.numerics.arrays import Bytes, Floats


def remapped(image: Any, pixels: Floats, interpolation: int = cv2.INTER_LINEAR) -> Any:
    """The image's values at `pixels` (height, width, 2). The first pixel's centre is (0, 0), and the edge repeats."""
    no_second_map: Any = None  # OpenCV's linear interpolation would take an empty array for a second map.
    return cv2.remap(image, pixels, no_second_map, interpolation, borderMode=cv2.BORDER_REPLICATE)


def shrunk_picture(picture: Bytes, size: tuple[int, int]) -> Bytes:
    """The picture at this width and height. Each new pixel is the mean of those that it covers."""
    if size == (picture.shape[1], picture.shape[0]):
        return picture
    return np.asarray(cv2.resize(picture, size, interpolation=cv2.INTER_AREA), np.uint8)


def shrunk_mask(visible: Bytes, size: tuple[int, int]) -> Bytes:
    """A mask of 0 and 1 at this width and height. A new pixel is visible only if all that it covers is."""
    return np.asarray(shrunk_picture(255 * visible, size) == 255).view(np.uint8)
