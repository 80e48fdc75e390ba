"""The driver's step, among those that keep every rig rigid. Blocks know nothing of rigs.

T takes a pose for each frame and each unknown camera to the views' slots. The step is T (Tᵀ M T)⁻¹ Tᵀ b.
"""

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from sparkfsm.adjustment.metric import Metric
from sparkfsm.adjustment.variables import WIDTH, Layout, stepped
from sparkfsm.geometry.rigs import Rigs, conformed, fit_rigs
from sparkfsm.geometry.scene import Scene
from sparkfsm.numerics.arrays import Floats
from sparkfsm.numerics.linear import Operator, Sparse, factorize


def rigid_solver(metric: Metric, scene: Scene, rigs: Rigs) -> Operator:
    basis = _basis(scene, rigs)
    solve = factorize(basis.T @ metric.to_scipy() @ basis)
    return lambda b: np.asarray(basis @ solve(basis.T @ b.reshape(-1, *b.shape[2:]))).reshape(b.shape)


def exactly_rigid(scene: Scene, step: Floats, rigs: Rigs | None) -> Floats:
    """T is linear, so its step leaves the rigs bent to second order. This is the step without that."""
    if rigs is None:
        return step
    moved = conformed(stepped(scene, step), rigs)
    turns = Rotation.from_matrix(moved.rotations @ scene.rotations.transpose(0, 2, 1)).as_rotvec()
    return np.r_[np.c_[turns, moved.centers - scene.centers], step[len(scene) :]]


def _basis(scene: Scene, rigs: Rigs) -> Sparse:
    """T. A frame turns about its centre, in the world's axes; a camera turns in its own, and shifts in the rig's."""
    alone, terms, count = np.ones(Layout.of(scene).slots, bool), [], 0
    for fit in fit_rigs(scene, rigs):
        frames, cameras = fit.places(scene, rigs, fit.views)
        by_frame, by_camera = np.tile(np.eye(WIDTH), (2, len(frames), 1, 1))
        by_frame[:, :3, :3] = -scene.rotations[fit.views]
        by_frame[:, 3:, :3] = np.cross((scene.centers[fit.views] - fit.frame_centers[frames])[:, None], np.eye(3))
        by_camera[:, 3:, 3:] = fit.frame_rotations[frames].transpose(0, 2, 1)
        free = ~rigs.known[fit.cameras[cameras]]
        numbers = count + len(fit.frames) + np.unique(cameras[free], return_inverse=True)[1]
        terms += [(fit.views, count + frames, by_frame), (fit.views[free], numbers, by_camera[free])]
        alone[fit.views], count = False, count + len(fit.frames) + len(np.unique(numbers))
    others = np.flatnonzero(alone)
    terms.append((others, count + np.arange(len(others)), np.tile(np.eye(WIDTH), (len(others), 1, 1))))
    rows, columns, blocks = (np.concatenate(each) for each in zip(*terms, strict=True))
    order, starts = np.argsort(rows, kind="stable"), np.r_[0, np.cumsum(np.bincount(rows))]
    return sparse.bsr_matrix(
        (blocks[order], columns[order], starts), (WIDTH * len(alone), WIDTH * (count + len(others)))
    )
