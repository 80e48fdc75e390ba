"""One lens for each camera, from all local models.

Over flat ground a local model can trade its focal length against its shape. The other clusters give it away.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparkfsm.geometry.projection import CAMERA_MODEL, FX
from sparkfsm.geometry.scene import Scene
from sparkfsm.numerics.arrays import Flags, Floats, Ints, Lenses
from sparkfsm.numerics.ragged import segment_starts

_SAME_FOCAL = 0.01  # One view tells its own focal length to about this share.
_MAX_FOCAL_GAP = 0.05  # Sound clusters agree far better, and one that is this far off is visibly warped.


@dataclass(frozen=True)
class LocalLenses:
    """What the clusters made of their cameras: a row for each local pose."""

    clusters: Ints  # (L,) int64
    views: Ints  # (L,)
    cameras: Ints  # (L,) numbered within the cluster
    lenses: Lenses  # (L, LENS_SIZE)
    principal_free: Flags  # (L,)

    @property
    def kinds(self) -> Ints:
        return np.asarray(2 * self.lenses[:, CAMERA_MODEL].astype(np.int64) + self.principal_free)


def alike_focals(cameras: Ints, focals_px: Floats) -> Ints:
    """Groups each camera's views that stand at one zoom setting, numbered from 0. The others are a group each."""
    order = np.lexsort((focals_px, cameras))
    logs = np.log(focals_px[order].clip(1e-9))
    gaps = np.diff(logs, prepend=-np.inf)
    firsts = (np.diff(cameras[order], prepend=-1) != 0) | (gaps > _SAME_FOCAL)
    starts = segment_starts(np.cumsum(firsts))
    sizes = np.diff(starts)
    firsts |= np.repeat((sizes < 3) | (logs[starts[1:] - 1] - logs[starts[:-1]] > 3 * _SAME_FOCAL), sizes) & (gaps > 0)
    groups = np.empty(len(order), np.int64)
    groups[order] = np.cumsum(firsts) - 1
    return groups


def agreed_lenses(views: Ints, local_lenses: Lenses, scene: Scene) -> Lenses:
    """For each camera, the whole lens of the local pose with the median focal length."""
    cameras = scene.camera_rows[views]
    order = np.lexsort((local_lenses[:, FX], cameras))
    starts = segment_starts(cameras[order])
    medians, lenses = order[(starts[:-1] + starts[1:]) // 2], scene.cameras.lenses.copy()
    lenses[cameras[medians]] = local_lenses[medians]
    return lenses


def agree_on_cameras(local: LocalLenses, scene: Scene) -> Scene:
    """The scene with the cameras that the clusters found, each with its agreed lens. New ones get new ids."""
    cameras, count = scene.camera_rows[local.views], len(scene.cameras)
    _, local_cameras, sizes = np.unique(local.clusters << 32 | local.cameras, return_inverse=True, return_counts=True)
    _, assumed, assumed_sizes = np.unique(local.clusters << 32 | cameras, return_inverse=True, return_counts=True)
    divided = np.isin(cameras, cameras[sizes[local_cameras] < assumed_sizes[assumed]])
    # A view of a divided camera goes by the cluster that told it from most others.
    order = np.flatnonzero(divided)[np.argsort(sizes[local_cameras[divided]], kind="stable")]
    finest = order[np.unique(local.views[order], return_index=True)[1]]
    alone = local.principal_free[finest] & (sizes[local_cameras[finest]] == 1)
    groups = alike_focals(np.where(alone, count + finest, cameras[finest]), local.lenses[finest, FX])
    rows = scene.camera_rows.copy()
    rows[local.views[finest]] = count + groups
    found = scene.cameras.take(np.r_[np.arange(count), cameras[finest][np.unique(groups, return_index=True)[1]]])
    found.ids[count:] = scene.cameras.ids.max() + 1 + np.arange(len(found) - count)
    # The others take the kind of lens that most of their poses have.
    voters = np.r_[finest, np.flatnonzero(~divided)]
    voted, kinds = rows[local.views[voters]], local.kinds[voters]
    choices, votes = np.unique(voted << 32 | kinds, return_counts=True)
    winners = np.zeros(len(found), np.int64)
    for choice in choices[np.argsort(votes, kind="stable")].tolist():
        winners[choice >> 32] = choice & 0xFFFFFFFF
    voters = voters[kinds == winners[voted]]
    found.principal_free[rows[local.views[voters]]] = local.principal_free[voters]
    scene = replace(scene, camera_rows=rows, cameras=found)
    return scene.with_lenses(agreed_lenses(local.views[voters], local.lenses[voters], scene))


def miscalibrated_clusters(local: LocalLenses, agreed: Scene) -> Ints:
    """Those where most views have another kind of lens than the agreed one, or a focal length far from it."""
    rows = agreed.camera_rows[local.views]
    expected = replace(local, lenses=agreed.cameras.lenses[rows], principal_free=agreed.cameras.principal_free[rows])
    far = (np.abs(local.lenses[:, FX] / expected.lenses[:, FX] - 1) > _MAX_FOCAL_GAP) | (local.kinds != expected.kinds)
    return np.flatnonzero(2 * np.bincount(local.clusters, far) > np.bincount(local.clusters))
