"""EXIF orientations. A model refers to a photo's stored pixels, except that a mirrored photo is flipped back first.

No camera can have seen a mirror image, whereas a turn of the picture is only a roll of the camera.
"""

import numpy as np

from sparkfsm.geometry.numerics.arrays import Bytes, Floats, Ints

# For each mirrored orientation, the axis of the stored pixels that runs from a viewer's left to right: 0 is x.
MIRRORED_AXIS = {2: 0, 4: 0, 5: 1, 7: 1}
# For each orientation, the quarter turns against the clock that make the model's pixels upright. Row 0 is unused.
QUARTER_TURNS = np.array([0, 0, 0, 2, 2, 3, 3, 1, 1])


def unmirrored(picture: Bytes, orientation: int) -> Bytes:
    """The stored rows and columns, flipped back if the orientation says that they are mirrored."""
    if orientation not in MIRRORED_AXIS:
        return picture
    return np.ascontiguousarray(np.flip(picture, 1 - MIRRORED_AXIS[orientation]))


def unmirrored_pixels(pixels: Floats, sizes: Ints, orientations: Ints) -> Floats:
    """The same for positions (n, 2), each in a photo of its own size (n, 2) and orientation (n,)."""
    axes = np.array([MIRRORED_AXIS.get(orientation, -1) for orientation in orientations.tolist()], int)
    return np.where(axes[:, None] == [0, 1], sizes - pixels, pixels)


def shown_size(size: tuple[int, int], orientation: int) -> tuple[int, int]:
    """The width and height that a viewer shows."""
    return (size[1], size[0]) if QUARTER_TURNS[orientation] % 2 else size


def orientation_of_down(x: float, y: float) -> int:
    """The orientation whose downward direction in the stored pixels is nearest to (x, y)."""
    if abs(y) >= abs(x):
        return 1 if y >= 0 else 3
    return 6 if x > 0 else 8
