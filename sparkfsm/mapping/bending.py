"""Over flat ground a local model can trade its focal length against its shape. The other clusters give it away."""

import numpy as np

from sparkfsm.geometry.projection import FX
from sparkfsm.geometry.scene import Scene
from sparkfsm.kernels import Array
from sparkfsm.mapping.averaging import agreed_lenses

_MAX_FOCAL_GAP = 0.05


def bent_clusters(clusters: Array, image_ids: Array, lenses: Array, scene: Scene) -> tuple[Array, Array]:
    """From all local poses: the clusters where most views are far from the agreed lens, and the agreed lenses."""
    views = scene.views_of(image_ids)
    if not len(views):
        return clusters, scene.cameras.lenses
    agreed = agreed_lenses(views, lenses, scene)
    far = np.abs(lenses[:, FX] / agreed[scene.camera_rows[views], FX] - 1) > _MAX_FOCAL_GAP
    return np.flatnonzero(2 * np.bincount(clusters, far) > np.bincount(clusters)), agreed
