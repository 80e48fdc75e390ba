"""Which way is up, from the way that people hold cameras."""

import numpy as np

from sparkfsm.geometry.numerics.arrays import Floats, Ints, Positions, Rotations
from sparkfsm.geometry.similarity import Similarity

# The viewer's "down" in the stored pixels, for each EXIF orientation.
_DOWN = np.array([[0, 1], [0, 1], [0, 1], [0, -1], [0, -1], [1, 0], [1, 0], [-1, 0], [-1, 0]], float)
_RADIUS = 5.0  # A model with no scale gets this RMS distance of its cameras from their middle, as in COLMAP.
_ONE_HEIGHT = 0.3  # That cameras keep one height is less sure than that horizons are level, whose weight is 1.
_LOOKS_LEVEL = 0.003  # That they look level is far less sure, and decides only where nothing else does.


def horizons(rotations: Rotations, orientations: Ints) -> Floats:
    """Returns the direction (n, 3) in the model that runs from left to right in each picture as it is shown."""
    return np.cross(_downs(rotations, orientations), rotations[:, 2])


def _downs(rotations: Rotations, orientations: Ints) -> Floats:
    """Returns the direction (n, 3) in the model that runs from top to bottom in each picture as it is shown."""
    down_xy = _DOWN[orientations]
    return np.asarray(down_xy[:, :1] * rotations[:, 0] + down_xy[:, 1:] * rotations[:, 1])


def measured_up(rotations: Rotations, gravity: Floats) -> Floats | None:
    """The mean opposite of the gravity (n, 3) that the cameras measured in their own frames, or None if none did."""
    down = np.nansum(np.einsum("nij,ni->nj", rotations, gravity), axis=0)
    return np.asarray(-down / np.linalg.norm(down)) if down.any() else None


def estimate_up(rotations: Rotations, centers: Positions, orientations: Ints) -> Floats:
    """Returns the vertical (3,) in the model's frame.

    It is the direction most nearly perpendicular to all photos' horizons. Where those are parallel and leave it open,
    it is perpendicular to the cameras' path, and failing that to their optical axes.
    """
    downs = _downs(rotations, orientations)
    forwards = rotations[:, 2]
    rights = horizons(rotations, orientations)
    offsets = centers - centers.mean(0)
    spread = offsets.T @ offsets / max((offsets**2).sum(), 1e-300)
    level = (rights.T @ rights + _LOOKS_LEVEL * forwards.T @ forwards) / len(centers) + _ONE_HEIGHT * spread
    up = np.linalg.eigh(level)[1][:, 0]
    return np.asarray(up if up @ (downs + forwards).sum(0) < 0 else -up)


def upright(rotations: Rotations, centers: Positions, up: Floats, scale: float | None = None) -> Similarity:
    """The move that puts z up, the cameras around the origin, and the first photo's right-hand side along x."""
    axis = rotations[0, 0] if abs(rotations[0, 0] @ up) < 0.9 else rotations[0, 1]
    north = np.cross(up, axis) / np.linalg.norm(np.cross(up, axis))
    rotation = np.array([np.cross(north, up), north, up])
    scale = scale or _RADIUS / max(float(np.sqrt(centers.var(0).sum())), 1e-300)
    return Similarity(scale, rotation, -scale * rotation @ centers.mean(0))
