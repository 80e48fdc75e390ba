"""What is fixed to a camera's frame, such as a date, a landing leg or a bonnet, and so is no part of the scene."""

from collections.abc import Sequence

import cv2
import numpy as np
from scipy import ndimage

from sparkfsm.dense.filling import grown, opened
from sparkfsm.geometry.numerics.arrays import Bytes, Flags

SIDE_PX = 400  # The photos are compared at this longer side.
FEWEST_PHOTOS = 8  # With fewer, an edge of the scene could stay in its place by chance.
MOST_PHOTOS = 24
_EDGE = 6.0  # grey levels a pixel: an edge that stays must be this steep
_EXCEPTIONS = 0.12  # In this share of the photos, the scene behind it may have its colour.
_STEADY = 0.25  # A fixed thing varies between the photos by less than this share of what the scene does.
_SMALLEST = 0.001  # Less of the frame stands still by chance. A date's digits take several times as much.
_LARGEST = 0.3  # If more of the frame stands still, the camera hardly moved, and all of it is the scene.


def fixed_pixels(photos: Sequence[Bytes]) -> Flags | None:
    """Flags the fixed pixels of one camera's photos (height, width, 3), or returns None if there are none.

    The edges of a moving scene differ from photo to photo, and those of a fixed thing stay.
    """
    stack = np.array(photos, np.float32)
    median = np.median(stack, axis=0)
    variation = np.median(np.abs(stack - median).max(3), axis=0)
    is_steady = variation < _STEADY * np.median(variation)
    # An edge stays if it has one direction in nearly all photos. Half of them would agree by chance.
    gradients = np.array([np.diff(stack, axis=axis, append=stack.take([-1], axis)) for axis in (2, 1)])
    ordered = np.sort(gradients, axis=1)
    exceptions = int(_EXCEPTIONS * len(stack))
    least = np.maximum(ordered[:, exceptions], -ordered[:, -1 - exceptions]).max((0, 3))
    # A horizon stays in place too, but it varies as the scene does. A fixed edge has a steady side.
    is_edge = (least > _EDGE) & grown(is_steady, 1.5)
    parts = ndimage.label(is_steady | is_edge, np.ones((3, 3)))[0]
    fixed = np.isin(parts, parts[is_edge])
    if not _SMALLEST < fixed.mean() < _LARGEST:
        return None
    # The digits of a clock change, and lie between those that do not.
    return grown(~opened(~fixed, SIDE_PX / 40), SIDE_PX / 100)


def without(visible: Bytes, fixed: Flags | None) -> Bytes:
    """The visible pixels of a photo, less the fixed ones."""
    if fixed is None:
        return visible
    return np.asarray(
        visible & (cv2.resize(fixed.view(np.uint8), visible.shape[::-1], interpolation=cv2.INTER_NEAREST) == 0)
    )
