"""All steps in one process, for a small model, and for a sample that shows whether a large one is worth the work."""

from collections.abc import Callable

import numpy as np

from sparkfsm.adjustment.residuals import settled_points
from sparkfsm.geometry.numerics.arrays import Bytes, ceil_div
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.matching.remeasuring.alignment import Measured, align_windows
from sparkfsm.matching.remeasuring.cutting import SIDE
from sparkfsm.matching.remeasuring.windows import Windows, place_windows

Cut = Callable[[int, Windows], Bytes]  # A function from an image's id and windows in it to their samples.
_SAMPLED_PLACES = 3  # The sample comes from this many places, since one might show only a lawn, or only a wall.
_VIEWS_AT_A_PLACE = 6  # With fewer, the tracks would be too short to show their errors.
_POINTS_AT_A_PLACE = 200  # The median of all places' errors is then good to a twentieth.


def cut_all(cut: Cut, windows: Windows) -> Bytes:
    """The samples of windows in any photos, each of which is read once."""
    samples = np.empty((len(windows.rows), SIDE, SIDE), np.uint8)
    for image_id, rows in groups(windows.image_ids):
        samples[rows] = cut(image_id, windows.take(rows))
    return samples


def measure_points(cut: Cut, search_size_px: int, points: Points, scene: Scene) -> Measured:
    """Measures all observations again. `search_size_px` is the longer side at which the keypoints were detected."""
    windows = place_windows(points, scene, search_size_px)
    return align_windows(windows, cut_all(cut, windows))


def sample_points(points: Points, scene: Scene, loss_scale_px: float) -> Points:
    """A small part of the model: some points of a few images, with their observations in the images that see most of
    them.
    """
    image_ids = points.observations.image_ids
    point_rows = points.point_rows
    ordered = np.sort(image_ids)
    kept = np.zeros(len(image_ids), bool)
    first = len(ordered) // (2 * _SAMPLED_PLACES)
    step = ceil_div(len(ordered), _SAMPLED_PLACES) or 1
    for image_id in ordered[first::step]:
        own_points = point_rows[image_ids == image_id]
        sampled_points = own_points[:: ceil_div(len(own_points), _POINTS_AT_A_PLACE)]
        is_sampled = np.isin(point_rows, sampled_points)
        partners, counts = np.unique(image_ids[is_sampled], return_counts=True)
        best_partners = partners[np.argsort(-counts, kind="stable")[:_VIEWS_AT_A_PLACE]]
        kept |= is_sampled & np.isin(image_ids, best_partners)
    return settled_points(points.keeping(kept), scene, loss_scale_px)
