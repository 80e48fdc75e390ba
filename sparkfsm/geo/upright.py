"""Which way is up, from the way that people hold cameras."""

import numpy as np

from sparkfsm.geometry.similarity import Similarity
from sparkfsm.numerics.arrays import Floats, Ints, Positions, Rotations

# The viewer's "down" in the stored pixels, for each EXIF orientation.
_DOWN = np.array([[0, 1], [0, 1], [0, 1], [0, -1], [0, -1], [1, 0], [1, 0], [-1, 0], [-1, 0]], float)
_RADIUS = 5.0  # A model with no scale gets this RMS distance of its cameras from their middle, as in COLMAP.


def estimate_up(rotations: Rotations, centers: Positions, orientations: Ints) -> Floats:
    """A photo's horizon is level. Where all horizons are parallel, cameras stay at one height; else they look level."""
    down_xy = _DOWN[orientations]
    downs = down_xy[:, :1] * rotations[:, 0] + down_xy[:, 1:] * rotations[:, 1]
    forwards = rotations[:, 2]
    rights, offsets = np.cross(downs, forwards), centers - centers.mean(0)
    spread = offsets.T @ offsets / max((offsets**2).sum(), 1e-300)
    level = (rights.T @ rights + 0.003 * forwards.T @ forwards) / len(centers) + 0.3 * spread
    up = np.linalg.eigh(level)[1][:, 0]
    return np.asarray(up if up @ (downs + forwards).sum(0) < 0 else -up)


def upright(rotations: Rotations, centers: Positions, orientations: Ints, scale: float | None = None) -> Similarity:
    """z up, the cameras around the origin, and the first photo's right-hand side along x."""
    up = estimate_up(rotations, centers, orientations)
    axis = rotations[0, 0] if abs(rotations[0, 0] @ up) < 0.9 else rotations[0, 1]
    north = np.cross(up, axis) / np.linalg.norm(np.cross(up, axis))
    rotation = np.array([np.cross(north, up), north, up])
    scale = scale or _RADIUS / max(float(np.sqrt(centers.var(0).sum())), 1e-300)
    return Similarity(scale, rotation, -scale * rotation @ centers.mean(0))
