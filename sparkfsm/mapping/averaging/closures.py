"""True and false loop closures, told apart by the path that the views took in their order of capture.

Along that path, a true closure is off by the drift. A false one joins two places, and is off by much of the way.
"""

import numpy as np

from sparkfsm.checks.thresholds import NEAR_IN_ORDER
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.scene import Scene
from sparkfsm.mapping.averaging.motions import LocalPoses, Motions, relative_motions

_DRIFT = 0.25  # Drift never amounts to this share of the way between two views.
_TURN_DEG = 30.0  # Nor does it amount to such a turn.


def along_path(local: LocalPoses, ranks: Ints) -> Flags:
    """Flags the local pairs whose views were taken shortly after each other. `ranks` (N,) is the order of capture."""
    return np.asarray(np.abs(np.diff(ranks[local.views[local.pairs]])[:, 0]) <= NEAR_IN_ORDER)


def true_closures(local: LocalPoses, scales: Floats, path: Scene, ranks: Ints) -> Flags:
    """Flags the local pairs that lie along the path, or agree with it.

    `path` is an average in which the closures hardly count. `scales` (L,) are the local models' scales in it.
    """
    motions = relative_motions(local, np.ones(len(local.views), bool))
    order = np.lexsort((ranks, path.models))
    travelled = np.zeros(len(path))
    travelled[order[1:]] = np.cumsum(np.linalg.norm(np.diff(path.centers[order], axis=0), axis=1))
    measured = scales[local.pairs[:, 0], None] * motions.baselines[:, 0]
    way = np.abs(travelled[motions.first] - travelled[motions.second])
    is_far = _baseline_errors(motions, measured, path) > _DRIFT * way
    agrees = _in_one_model(motions, path) & ~is_far & ~_is_turned(motions, path)
    return np.asarray(agrees | along_path(local, ranks))


def _in_one_model(motions: Motions, scene: Scene) -> Flags:
    return np.asarray(scene.posed[motions.first] & (scene.models[motions.first] == scene.models[motions.second]))


def _baseline_errors(motions: Motions, measured: Floats, scene: Scene) -> Floats:
    """How far each measured baseline, which is in the first camera's frame, is from the scene's."""
    in_world = scene.centers[motions.second] - scene.centers[motions.first]
    in_first = np.einsum("nij,nj->ni", scene.rotations[motions.first], in_world)
    return np.asarray(np.linalg.norm(in_first - measured, axis=1))


def _is_turned(motions: Motions, scene: Scene) -> Flags:
    """Flags the motions whose rotation is over `_TURN_DEG` from the scene's. A rotation's trace is 1 + 2 cos(angle)."""
    traces = np.einsum(
        "nij,njk,nik->n", motions.second_from_first, scene.rotations[motions.first], scene.rotations[motions.second]
    )
    return np.asarray(traces < 1 + 2 * np.cos(np.radians(_TURN_DEG)))
