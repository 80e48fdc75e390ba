"""A 360° picture in equirectangular form, as the six faces of a cube: a rig of pinholes with no baseline."""

from functools import lru_cache

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.numerics.arrays import Bytes, Floats

# cam_from_rig. The rig looks at the middle of the panorama, with x to the right and y down, as a camera does.
FACES = {
    name: Rotation.from_euler(axis, angle, degrees=True)
    for name, axis, angle in (
        ("front", "y", 0),
        ("right", "y", -90),
        ("back", "y", 180),
        ("left", "y", 90),
        ("up", "x", -90),
        ("down", "x", 90),
    )
}
MAX_WIDTH_PX = 32_000  # OpenCV's remap takes no wider picture.


def is_two_to_one(width: int, height: int) -> bool:
    return abs(width - 2 * height) <= 2


def is_360_camera(device: str) -> bool:
    """Whether EXIF names a camera whose pictures of 2:1 are always whole spheres. Editors often drop the XMP."""
    return "RICOH THETA" in device.upper()


def cut_face(panorama: Bytes, face: str) -> Bytes:
    """One square face, with a focal length of half its side. Its middle is as sharp as the panorama."""
    sources = _sources(*panorama.shape[:2], face)
    picture = cv2.remap(panorama, sources, np.empty(0, np.float32), cv2.INTER_CUBIC, None, cv2.BORDER_WRAP)
    return np.asarray(picture, np.uint8)


@lru_cache(len(FACES))
def _sources(height: int, width: int, face: str) -> Floats:
    """(side, side, 2) where each pixel of a face lies in a panorama of this size."""
    side = round(width / np.pi)
    along = ((np.arange(side) + 0.5) * 2 / side - 1).astype(np.float32)
    in_cam = np.stack(np.broadcast_arrays(along, along[:, None], np.float32(1)))
    x, y, z = np.tensordot(FACES[face].as_matrix().T.astype(np.float32), in_cam, 1)
    columns = (np.arctan2(x, z) / (2 * np.pi) + 0.5) * width
    rows = (np.arctan2(y, np.hypot(x, z)) / np.pi + 0.5) * height
    # The rows stay inside, since the interpolation would wrap from one pole to the other.
    return np.stack([columns - 0.5, (rows - 0.5).clip(1, height - 3)], axis=2).astype(np.float32)
