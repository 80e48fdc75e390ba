"""True and false loop closures, told apart by the path that the views took in their order of capture.

Along that path, a true closure is off by the drift. A false one joins two places, and is off by much of the way.
"""

import numpy as np

from sparkfsm.doubts.thresholds import NEAR_IN_ORDER
from sparkfsm.geometry.scene import Scene
from sparkfsm.mapping.averaging.motions import LocalPoses, Motions, relative_motions
from sparkfsm.numerics.arrays import Flags, Floats, Ints

_DRIFT = 0.25  # Drift never amounts to this share of the way between two views.
_TURN_DEG = 30.0  # Nor does it amount to such a turn.


def along_path(local: LocalPoses, ranks: Ints) -> Flags:
    return np.asarray(np.abs(np.diff(ranks[local.views[local.pairs]])[:, 0]) <= NEAR_IN_ORDER)


def true_closures(local: LocalPoses, scales: Floats, path: Scene, ranks: Ints) -> Flags:
    """Flags the local pairs that lie along the `path`, or agree with it. `scales` (L,) are those of its average."""
    motions, order = relative_motions(local, np.ones(len(local.views), bool)), np.lexsort((ranks, path.models))
    travelled = np.zeros(len(path))
    travelled[order[1:]] = np.cumsum(np.linalg.norm(np.diff(path.centers[order], axis=0), axis=1))
    errors = _errors(motions, scales[local.pairs[:, 0], None] * motions.baselines[:, 0], path)
    far = errors > _DRIFT * np.abs(travelled[motions.first] - travelled[motions.second])
    return np.asarray(~far & ~_turned(motions, path) & _in_one_model(motions, path) | along_path(local, ranks))


def _in_one_model(motions: Motions, scene: Scene) -> Flags:
    return np.asarray(scene.posed[motions.first] & (scene.models[motions.first] == scene.models[motions.second]))


def _errors(motions: Motions, expected: Floats, scene: Scene) -> Floats:
    baselines = scene.centers[motions.second] - scene.centers[motions.first]
    return np.asarray(
        np.linalg.norm(np.einsum("nij,nj->ni", scene.rotations[motions.first], baselines) - expected, axis=1)
    )


def _turned(motions: Motions, scene: Scene) -> Flags:
    traces = np.einsum(
        "nij,njk,nik->n", motions.second_from_first, scene.rotations[motions.first], scene.rotations[motions.second]
    )
    return np.asarray(traces < 1 + 2 * np.cos(np.radians(_TURN_DEG)))
