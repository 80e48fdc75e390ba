"""The border of scanned film: fiducial marks and lettering that are in every picture, a little shifted in each scan."""

import numpy as np

from sparkfsm.checks.thresholds import FEWEST_VIEWS
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations

_MARGIN = 0.15  # A border lies within this share of a side from the picture's edge.
_SHIFT = 0.06  # Sheets lie in the scanner alike to within this share of a side.
_LEAST_SHARE = 0.1  # A border that has a smaller share of the keypoints does no harm.


def border_tracks(tracks: Observations, scene: Scene) -> Ints:
    """Returns the ids of the tracks that stay at the edge while the scene moves by, or none unless there are many."""
    if not len(tracks):
        return np.empty(0, np.int64)
    starts = tracks.track_starts()
    lengths = np.diff(starts)
    places = tracks.pixels / scene.cameras.sizes[scene.camera_rows[scene.views_of(tracks.image_ids)]]  # from 0 to 1
    lowest = np.minimum.reduceat(places, starts[:-1])
    highest = np.maximum.reduceat(places, starts[:-1])
    travel = (highest - lowest).max(1)
    is_at_edge = ((highest < _MARGIN) | (lowest > 1 - _MARGIN)).any(1)
    stays = (lengths > 1) & (travel < _SHIFT) & is_at_edge

    are_many = lengths[stays & (lengths > FEWEST_VIEWS)].sum() >= _LEAST_SHARE * len(tracks)
    # In a slow video every short track stays, so the others must move further than that from one view to the next.
    others = ~stays & (lengths > 1)
    is_border = are_many and others.any() and np.median(travel[others] / (lengths[others] - 1)) > _SHIFT
    return np.asarray(tracks.track_ids[starts[:-1]][stays & is_border])
