"""One lens for each camera, from all local models.

Over flat ground a local model can trade its focal length against its shape. The other clusters give it away.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Lenses
from sparkfsm.geometry.numerics.ragged import segment_starts
from sparkfsm.geometry.projection import CAMERA_MODEL, FX
from sparkfsm.geometry.scene import Scene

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
        """(L,) one number for each combination of a camera model with a free or a fixed principal point."""
        return np.asarray(2 * self.lenses[:, CAMERA_MODEL].astype(np.int64) + self.principal_free)


def alike_focals(cameras: Ints, focals_px: Floats) -> Ints:
    """Returns a group for each view, numbered from 0. A camera's views at one zoom setting share theirs."""
    order = np.lexsort((focals_px, cameras))
    log_focals = np.log(focals_px[order].clip(1e-9))
    gaps = np.diff(log_focals, prepend=-np.inf)
    starts_group = (np.diff(cameras[order], prepend=-1) != 0) | (gaps > _SAME_FOCAL)
    # A run of close focal lengths is no setting if it is short, or if it creeps as a zoom in motion does.
    starts = segment_starts(np.cumsum(starts_group))
    sizes = np.diff(starts)
    spans = log_focals[starts[1:] - 1] - log_focals[starts[:-1]]
    is_no_setting = (sizes < 3) | (spans > 3 * _SAME_FOCAL)
    starts_group |= np.repeat(is_no_setting, sizes) & (gaps > 0)
    groups = np.empty(len(order), np.int64)
    groups[order] = np.cumsum(starts_group) - 1
    return groups


def agreed_lenses(views: Ints, local_lenses: Lenses, scene: Scene) -> Lenses:
    """Returns for each camera the whole lens of its local pose with the median focal length."""
    cameras = scene.camera_rows[views]
    order = np.lexsort((local_lenses[:, FX], cameras))
    starts = segment_starts(cameras[order])
    medians = order[(starts[:-1] + starts[1:]) // 2]
    lenses = scene.cameras.lenses.copy()
    lenses[cameras[medians]] = local_lenses[medians]
    return lenses


def agree_on_cameras(local: LocalLenses, scene: Scene) -> Scene:
    """Returns the scene with the cameras that the clusters found, each with its agreed lens. New ones get new ids."""
    scene, voters = _with_divided_cameras(local, scene)
    voters = _of_commonest_kind(local, scene, voters)
    scene.cameras.principal_free[scene.camera_rows[local.views[voters]]] = local.principal_free[voters]
    return scene.with_lenses(agreed_lenses(local.views[voters], local.lenses[voters], scene))


def _with_divided_cameras(local: LocalLenses, scene: Scene) -> tuple[Scene, Ints]:
    """Divides each camera that the clusters found to be several. Also returns the local poses that vote on lenses."""
    old_count = len(scene.cameras)
    assumed = scene.camera_rows[local.views]
    sharers = _sharers_in_cluster(local.clusters, local.cameras)
    is_apart = sharers < _sharers_in_cluster(local.clusters, assumed)
    # A zoom may change once in a set. But crops are made of all its photos or of none, so the majority decides on them.
    is_cropped = is_apart & local.principal_free
    is_outvoted = is_cropped & (2 * np.bincount(assumed, is_cropped) <= np.bincount(assumed))[assumed]
    is_divided = np.isin(assumed, assumed[is_apart & ~is_outvoted]) & ~is_outvoted

    # A view of a divided camera goes by the cluster that told it from most others.
    order = np.flatnonzero(is_divided)[np.argsort(sharers[is_divided], kind="stable")]
    finest = order[np.unique(local.views[order], return_index=True)[1]]
    # A view with a principal point of its own stays alone. The others are grouped by their focal lengths.
    is_alone = local.principal_free[finest] & (sharers[finest] == 1)
    groups = alike_focals(np.where(is_alone, old_count + finest, assumed[finest]), local.lenses[finest, FX])

    camera_rows = scene.camera_rows.copy()
    camera_rows[local.views[finest]] = old_count + groups
    parents = assumed[finest][np.unique(groups, return_index=True)[1]]
    cameras = scene.cameras.take(np.r_[np.arange(old_count), parents])
    cameras.ids[old_count:] = scene.cameras.ids.max() + 1 + np.arange(len(parents))
    return replace(scene, camera_rows=camera_rows, cameras=cameras), np.r_[
        finest, np.flatnonzero(~is_divided & ~is_outvoted)
    ]


def _sharers_in_cluster(clusters: Ints, cameras: Ints) -> Ints:
    """(L,) for each local pose, how many poses of its cluster have its camera."""
    _, keys, counts = np.unique(clusters << 32 | cameras, return_inverse=True, return_counts=True)
    return np.asarray(counts[keys])


def _of_commonest_kind(local: LocalLenses, scene: Scene, voters: Ints) -> Ints:
    """Returns those of these local poses that have the kind of lens which most voters of their camera have."""
    cameras = scene.camera_rows[local.views[voters]]
    kinds = local.kinds[voters]
    choices, votes = np.unique(cameras << 32 | kinds, return_counts=True)
    winners = np.zeros(len(scene.cameras), np.int64)
    for choice in choices[np.argsort(votes, kind="stable")].tolist():  # The one with most votes is written last.
        winners[choice >> 32] = choice & 0xFFFFFFFF
    return np.asarray(voters[kinds == winners[cameras]])


def miscalibrated_clusters(local: LocalLenses, agreed: Scene) -> Ints:
    """Returns the clusters where most views have another kind of lens than the agreed one, or a far focal length."""
    rows = agreed.camera_rows[local.views]
    expected = replace(local, lenses=agreed.cameras.lenses[rows], principal_free=agreed.cameras.principal_free[rows])
    is_far = np.abs(local.lenses[:, FX] / expected.lenses[:, FX] - 1) > _MAX_FOCAL_GAP
    is_wrong = is_far | (local.kinds != expected.kinds)
    return np.flatnonzero(2 * np.bincount(local.clusters, is_wrong) > np.bincount(local.clusters))
