"""The border of scanned film: fiducial marks and lettering that are in every picture, a little shifted in each scan."""

import numpy as np

from sparkfsm.doubts.thresholds import FEWEST_VIEWS
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.numerics.arrays import Ints

_MARGIN = 0.15  # A border lies within this share of a side from the picture's edge.
_SHIFT = 0.06  # Sheets lie in the scanner alike to within this share of a side.
_LEAST_SHARE = 0.1  # A border that has a smaller share of the keypoints does no harm.


def border_tracks(tracks: Observations, scene: Scene) -> Ints:
    """The ids of the tracks that stay at the edge while the scene moves by. None are returned unless there are many."""
    if not len(tracks):
        return np.empty(0, np.int64)
    starts = tracks.track_starts()
    places = tracks.pixels / scene.cameras.sizes[scene.camera_rows[scene.views_of(tracks.image_ids)]]
    low, high = np.minimum.reduceat(places, starts[:-1]), np.maximum.reduceat(places, starts[:-1])
    travel, lengths = (high - low).max(1), np.diff(starts)
    stays = (lengths > 1) & (travel < _SHIFT) & ((high < _MARGIN) | (low > 1 - _MARGIN)).any(1)
    others = np.flatnonzero(~stays & (lengths > 1))
    # In a slow video every short track stays, so the others must move further than that from one view to the next.
    is_border = bool(
        lengths[stays & (lengths > FEWEST_VIEWS)].sum() >= _LEAST_SHARE * len(tracks)
        and len(others)
        and np.median(travel[others] / (lengths[others] - 1)) > _SHIFT
    )
    return np.asarray(tracks.track_ids[starts[:-1]][stays & is_border])
