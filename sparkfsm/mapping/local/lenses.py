"""One lens for each camera, from all local models.

Over flat ground a local model can trade its focal length against its shape. The other clusters give it away.
"""

import numpy as np

from sparkfsm.geometry.projection import FX
from sparkfsm.geometry.scene import Scene
from sparkfsm.numerics.arrays import Ints, Lenses
from sparkfsm.numerics.ragged import segment_starts

_MAX_FOCAL_GAP = 0.05  # sound clusters agree far better, and one this far off is visibly warped


def agreed_lenses(views: Ints, local_lenses: Lenses, scene: Scene) -> Lenses:
    """For each camera, the whole lens of the local pose with the median focal length."""
    cameras = scene.camera_rows[views]
    order = np.lexsort((local_lenses[:, FX], cameras))
    starts = segment_starts(cameras[order])
    medians, lenses = order[(starts[:-1] + starts[1:]) // 2], scene.cameras.lenses.copy()
    lenses[cameras[medians]] = local_lenses[medians]
    return lenses


def miscalibrated_clusters(clusters: Ints, image_ids: Ints, lenses: Lenses, scene: Scene) -> tuple[Ints, Lenses]:
    """From all local poses: the clusters where most views are far from the agreed lens, and the agreed lenses."""
    views = scene.views_of(image_ids)
    if not len(views):
        return clusters, scene.cameras.lenses
    agreed = agreed_lenses(views, lenses, scene)
    far = np.abs(lenses[:, FX] / agreed[scene.camera_rows[views], FX] - 1) > _MAX_FOCAL_GAP
    return np.flatnonzero(2 * np.bincount(clusters, far) > np.bincount(clusters)), agreed
