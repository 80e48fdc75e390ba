"""Views that only turned. They see no depth, and a mapper that must place them invents both a path and a lens."""

import numpy as np

from sparkfsm.checks.thresholds import MIN_MATCHES
from sparkfsm.geometry.numerics.arrays import Flags, Floats
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.projection import world_rays
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.similarity import nearest_rotation
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.local.thinning import shared_counts

_NOISE = 0.25  # A mere turn leaves a median error under this share of the limit on a keypoint's error.


def without_baseline(tracks: Observations, scene: Scene) -> Flags:
    """(N,) flags the views outside the largest model that a mere turn relates to every view that they overlap."""
    views = scene.views_of(tracks.image_ids)
    no_rotations = np.tile(np.eye(3), (len(scene), 1, 1))
    rays = world_rays(scene.cameras.lenses, scene.camera_rows, no_rotations, views, tracks.pixels)  # in each camera
    rows_of = {view: rows[np.isfinite(rays[rows, 0])] for view, rows in groups(views)}
    overlapping = shared_counts(views, tracks.track_starts(), len(scene)) >= MIN_MATCHES
    limits_rad = _NOISE * scene.limits_px() / scene.focals_px

    def only_turned(view: int, other: int) -> bool:
        rows, others = rows_of[view], rows_of[other]
        _, ours, theirs = np.intersect1d(
            tracks.track_ids[rows], tracks.track_ids[others], assume_unique=True, return_indices=True
        )
        return len(ours) > 0 and _parallax_rad(rays[rows[ours]], rays[others[theirs]]) < limits_rad[view]

    flags = (scene.models != 0) & overlapping.any(1)
    for view in np.flatnonzero(flags).tolist():
        flags[view] = all(only_turned(view, other) for other in np.flatnonzero(overlapping[view]).tolist())
    return np.asarray(flags)


def _parallax_rad(first: Floats, second: Floats) -> float:
    """Returns the median angle that the best rotation leaves between two sets of unit rays (n, 3)."""
    kept = np.ones(len(first), bool)
    for _ in range(3):  # Wrong matches would spoil a single fit.
        second_from_first = nearest_rotation(second[kept].T @ first[kept])
        angles = np.linalg.norm(first @ second_from_first.T - second, axis=1)
        kept = angles <= 2 * np.median(angles)
    return float(np.median(angles))
