"""The local models, and the relative motions that they measure."""

from dataclasses import dataclass

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Lenses, Positions, Rotations


@dataclass(frozen=True)
class LocalPoses:
    """Every pose of every local model. A view has one in each model that holds it."""

    models: Ints  # (L,) numbered across all clusters
    views: Ints  # (L,)
    rotations: Rotations  # (L, 3, 3) cam_from_local
    centers: Positions  # (L, 3)
    lenses: Lenses  # (L, LENS_SIZE)
    pairs: Ints  # (E, 2) rows of the above, both in one model
    shared_points: Ints | Floats  # (E,) the number of points that both views see


@dataclass(frozen=True)
class Motions:
    """The relative poses that the local models measure. Several models may measure one pair of views."""

    first: Ints  # (E,) views
    second: Ints  # (E,)
    models: Ints  # (E,) the local model that measured it
    second_from_first: Rotations  # (E, 3, 3)
    baselines: Floats  # (E, 2, 3) first to second centre in the model's scale, as each of the two cameras sees it
    weights: Floats  # (E,)

    def __len__(self) -> int:
        return len(self.first)


def relative_motions(local: LocalPoses, usable: Flags) -> Motions:
    """The motion of each local pair whose two poses are flagged in `usable` (L,)."""
    kept = usable[local.pairs].all(1)
    a, b = local.pairs[kept].T
    first_from_local = local.rotations[a]
    second_from_local = local.rotations[b]
    in_local = local.centers[b] - local.centers[a]
    in_first = np.einsum("nij,nj->ni", first_from_local, in_local)
    in_second = np.einsum("nij,nj->ni", second_from_local, in_local)
    return Motions(
        first=local.views[a],
        second=local.views[b],
        models=local.models[a],
        second_from_first=second_from_local @ first_from_local.transpose(0, 2, 1),
        baselines=np.stack([in_first, in_second], axis=1),
        weights=local.shared_points[kept].astype(float),
    )
