"""The local models, and the relative motions that they measure."""

from dataclasses import dataclass

import numpy as np

from sparkfsm.numerics.arrays import Flags, Floats, Ints, Lenses, Positions, Rotations


@dataclass(frozen=True)
class LocalPoses:
    """Every pose of every local model. A view has one in each model that holds it."""

    models: Ints  # (L,) numbered across all clusters
    views: Ints  # (L,)
    rotations: Rotations  # (L, 3, 3) cam_from_local
    centers: Positions  # (L, 3)
    lenses: Lenses  # (L, LENS_SIZE)
    pairs: Ints  # (E, 2) rows of the above, both in one model
    shared_points: Ints  # (E,)


@dataclass(frozen=True)
class Motions:
    first: Ints  # (E,) views
    second: Ints  # (E,)
    models: Ints  # (E,) the local model that measured it
    second_from_first: Rotations  # (E, 3, 3)
    baselines: Floats  # (E, 2, 3) first to second centre in the model's scale, as each of the two cameras sees it
    weights: Floats  # (E,)

    def __len__(self) -> int:
        return len(self.first)


def relative_motions(local: LocalPoses, usable: Flags) -> Motions:
    """Between the poses that `usable` (L,) flags."""
    kept = usable[local.pairs].all(1)
    a, b = local.pairs[kept].T
    first, second, baselines = local.rotations[a], local.rotations[b], local.centers[b] - local.centers[a]
    seen = np.stack([np.einsum("nij,nj->ni", rotations, baselines) for rotations in (first, second)], axis=1)
    weights = local.shared_points[kept].astype(float)
    return Motions(local.views[a], local.views[b], local.models[a], second @ first.transpose(0, 2, 1), seen, weights)
