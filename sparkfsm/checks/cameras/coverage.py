"""A term of distortion may be free only where keypoints see it. Beyond them a polynomial can take any value."""

import numpy as np

from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Flags, Ints
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points

_CORNER = 0.8  # of the half diagonal: a term of the sixth order has gained a quarter of its size here
_LEAST_SHARE = 0.005  # of the observations. Even texture has over ten times as many there.


def sees_corners(points: Blocks[Points], scene: Scene) -> Flags:
    """(C,) flags the cameras that have points in the corners of their pictures."""
    in_corners, in_all = (
        np.bincount(scene.camera_rows, each, len(scene.cameras)) for each in points.sum_by_view(_count, scene)
    )
    return np.asarray(in_corners > _LEAST_SHARE * in_all)


def _count(points: Points, scene: Scene) -> Ints:
    """(2, N) each view's observations in the corners, and all of them."""
    views = scene.views_of(points.observations.image_ids)
    middles = scene.sizes[views] / 2
    is_far = np.hypot(*(points.observations.pixels - middles).T) > _CORNER * np.hypot(*middles.T)
    return np.array([np.bincount(each, minlength=len(scene)) for each in (views[is_far], views)])
