"""An approximate inverse of the cameras' system, in two levels.

Each slot alone mends rough errors. Small groups of views that move as one mend smooth drift.
"""

import numpy as np
from scipy import sparse

from sparkfsm.adjustment.quadratic import multiply
from sparkfsm.adjustment.variables import WIDTH, Layout
from sparkfsm.geometry.scene import Scene
from sparkfsm.kernels import Array
from sparkfsm.linear import Operator, Sparse, factorize
from sparkfsm.runs import starts_of

_SHARED_BY = 8  # views, for a camera's intrinsics to be a slow mode


def offsets_in_group(scene: Scene, group: Array) -> Array:
    """(N, 3) each centre less the middle of its group."""
    sums = np.array([np.bincount(group, axis) for axis in scene.centers.T]).T
    return np.asarray(scene.centers - sums[group] / np.bincount(group)[group, None])


def coarse_basis(scene: Scene, group: Array, slots: Array | None = None) -> Sparse:
    """The slow modes, as columns: a similarity for each group of views, and the intrinsics that many views share.

    It has a row of 6 x 7 blocks for each of `slots`, or for all.
    """
    layout, counts = Layout.of(scene), np.bincount(group)
    slots = np.arange(layout.slots) if slots is None else slots
    views, lens_slots = slots[slots < len(scene)], slots[slots >= len(scene)] - len(scene)
    arms = offsets_in_group(scene, group)[views]
    motions = np.zeros((len(views), WIDTH, 7))
    motions[:, :3, :3] = -scene.rotations[views]
    motions[:, 3:, :3] = np.cross(arms[:, None, :], np.eye(3))
    motions[:, 3:, 3:6] = np.eye(3)
    motions[:, 3:, 6] = arms

    users = np.bincount(scene.camera_rows, minlength=len(scene.cameras))
    shared = np.repeat(users >= _SHARED_BY, np.diff(layout.first_slots))
    lens_columns = (len(counts) + np.cumsum(shared) - 1)[lens_slots[shared[lens_slots]]]
    blocks = np.concatenate([motions, np.tile(np.eye(WIDTH, 7), (len(lens_columns), 1, 1))])
    starts = starts_of(np.r_[np.ones(len(views), int), shared[lens_slots]])
    shape = WIDTH * len(slots), 7 * (len(counts) + int(shared.sum()))
    return sparse.bsr_matrix((blocks, np.r_[group[views], lens_columns], starts), shape=shape)


def two_level(diagonal: Array, basis: Sparse, coarse: Sparse) -> Operator:
    """From the system's diagonal blocks (slots, 6, 6), and the system as the basis sees it."""
    # A basis has columns of zeros; a little damping lets its system be factored.
    scale = coarse.diagonal()
    solve = factorize(sparse.csc_matrix(coarse) + sparse.diags(np.where(scale > 0, 1e-11 * scale, 1.0)))
    inverse, restrict = np.linalg.inv(diagonal), basis.T
    return lambda r: multiply(inverse, r.reshape(-1, WIDTH)).ravel() + basis @ solve(restrict @ r)
