"""True and false loop closures, told apart by the path that the views took in their order of capture.

Along that path, a true closure is off by the drift. A false one joins two places, and is off by much of the way.
"""

from dataclasses import replace

import numpy as np

from sparkfsm.geometry.scene import Scene
from sparkfsm.mapping.averaging.motions import LocalPoses, Motions, relative_motions
from sparkfsm.numerics.arrays import Flags, Floats, Ints

_NEAR_IN_ORDER = 8  # views
_DRIFT, _TURN_DEG = 0.25, 30.0  # of the way between two views, and of their relative rotation: no drift is so large
_STRAINED = 0.6  # of a motion's length


def along_path(local: LocalPoses, ranks: Ints) -> Flags:
    return np.asarray(np.abs(np.diff(ranks[local.views[local.pairs]])[:, 0]) <= _NEAR_IN_ORDER)


def count_strained(local: LocalPoses, scales: Floats, scene: Scene, ranks: Ints) -> int:
    """The steps from one view to the next that the scene contradicts, by every local model that measured them.

    `scales` (L,) bring each local pose's model to about the scene's scale.
    """
    steps = np.abs(np.diff(ranks[local.views[local.pairs]])[:, 0]) == 1
    local = replace(local, pairs=local.pairs[steps], shared_points=local.shared_points[steps])
    motions = relative_motions(local, np.ones(len(local.views), bool))
    expected, measured = scales[local.pairs[:, 0], None] * motions.baselines[:, 0], _in_one_model(motions, scene)
    if not measured.any():
        return 0
    lengths, firsts = np.linalg.norm(expected, axis=1), np.minimum(ranks[motions.first], ranks[motions.second])
    sound = _errors(motions, expected, scene) <= _STRAINED * np.maximum(lengths, np.median(lengths[measured]))
    return len(np.setdiff1d(firsts[measured], firsts[sound & ~_turned(motions, scene)]))


def false_closures(local: LocalPoses, scales: Floats, path: Scene, ranks: Ints) -> Flags:
    """Of the local pairs. `path` and `scales` come from the motions along the path alone."""
    motions, order = relative_motions(local, np.ones(len(local.views), bool)), np.lexsort((ranks, path.models))
    travelled = np.zeros(len(path))
    travelled[order[1:]] = np.cumsum(np.linalg.norm(np.diff(path.centers[order], axis=0), axis=1))
    errors = _errors(motions, scales[local.pairs[:, 0], None] * motions.baselines[:, 0], path)
    far = errors > _DRIFT * np.abs(travelled[motions.first] - travelled[motions.second])
    return np.asarray((far | _turned(motions, path)) & _in_one_model(motions, path) & ~along_path(local, ranks))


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
