"""What tells the vertical and the north where positions do not: instruments, and the way that cameras are held.

Each kind of reading errs alike in all photos, so it counts once, however many photos have it.
"""

import numpy as np

from sparkfsm.geometry.georeferencing.gauge import Direction
from sparkfsm.geometry.georeferencing.instruments import COMPASS_SIGMA, GIMBAL_SIGMA, world_from_gimbals
from sparkfsm.geometry.numerics.arrays import Floats, Positions, Rotations, unit_vectors

_NORTH = 1
_UP = 2
LEVEL_SIGMA = np.radians(2.0)  # Horizons, flights and most sites are level to about this on average.
_INDEPENDENT = 10  # Neighbouring photos err alike, so a whole set averages its scatter as this many would.
_GUESS_SIGMA = np.radians(20.0)  # `estimate_up` can be far off, but it tells up from down.


def measured_directions(rotations: Rotations, gimbals_deg: Floats, gravity: Floats) -> list[Direction]:
    """From each view's yaw, pitch and roll (n, 3) and the gravity (n, 3) in its own frame, with NaN where unknown."""
    map_from_model = world_from_gimbals(np.nan_to_num(gimbals_deg)) @ rotations
    is_known = np.isfinite(gimbals_deg)
    ups = np.r_[map_from_model[is_known[:, 1:].all(1), _UP], -np.einsum("nij,ni->nj", rotations, gravity)]
    ups = ups[np.linalg.norm(ups, axis=1) > 0]
    norths = map_from_model[is_known.all(1), _NORTH]
    readings = (_UP, ups, GIMBAL_SIGMA), (_NORTH, norths, COMPASS_SIGMA)
    return [_along(axis, unit_vectors(vectors), sigma) for axis, vectors, sigma in readings if len(vectors)]


def held_directions(horizons: Floats, guessed_up: Floats) -> list[Direction]:
    """Horizons (n, 3) are level on average. If all are parallel, that leaves the turn about them open.

    A camera that rolls has no gimbal, and may be mounted askew by as much, so its scatter counts in full.
    """
    return [_level(horizons, 1), _along(_UP, guessed_up[None], _GUESS_SIGMA)]


def level_plane(places: Positions) -> Direction:
    """These places are taken to lie level, as the cameras of most flights and walks do, and most ground."""
    return _level(places - places.mean(0), _INDEPENDENT)


def _along(axis: int, vectors: Floats, best_sigma: float) -> Direction:
    """The axis lies along the mean of these unit vectors. The more they scatter, the less that counts."""
    sigma = np.sqrt(best_sigma**2 + vectors.var(0).sum() / 2)
    return Direction(axis, np.eye(3) / sigma, unit_vectors(vectors.mean(0)[None])[0] / sigma)


def _level(vectors: Floats, independent: int) -> Direction:
    """The vertical is perpendicular to these vectors. The more they leave any one plane, the less that counts."""
    spreads, axes = np.linalg.eigh(vectors.T @ vectors)
    shares = spreads.clip(0) / max(spreads[-1], 1e-300)
    slopes = np.sqrt((shares - shares[0]) / (LEVEL_SIGMA**2 + shares[0] / independent))[:, None] * axes.T
    return Direction(_UP, slopes, np.zeros(3))
