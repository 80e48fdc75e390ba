"""Joins models that share no points, but hold different cameras of the same frames: the hand-eye problem."""

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.numerics.arrays import Floats, Ints, Positions, Rotations
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.rigs import NO_FRAME, Rigs, fit_rigs, snapped_to_rigs
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.similarity import Similarity, nearest_rotation

_MAX_TURN = np.radians(5)  # Right models agree on the rotation between two cameras far better than this median misfit.
_MAX_SHIFT = 0.1  # Drift keeps the median misfit of the centres within this share of the path's spread.
_MOST_FRAMES = 500  # This many are enough for ten unknowns, and bound the time.
# These two weigh priors, where a frame's own residual weighs 1.
_NEAR_EACH_OTHER = 0.1  # A level drive does not show how high the cameras are above each other.
_BOTH_UPRIGHT = 0.003  # A straight drive does not show how they are rolled.


def join_by_rigs(scene: Scene, rigs: Rigs) -> Scene:
    """Joins what the frames tie together, takes the scale from known baselines, and poses each frame's views."""
    for model in np.argsort(scene.model_weights()[:-1], kind="stable").tolist():
        if model not in scene.models or model in scene.held_models:
            continue
        found = _larger_model(scene, rigs, model)
        if found is not None:
            larger, larger_from_model = found
            scene = scene.moved(model, larger_from_model)
            views = np.flatnonzero(scene.models == model)
            scene = scene.with_poses(views, larger, scene.rotations[views], scene.centers[views])
    # Models that still share a frame contradict each other. A view whose camera has a known place in the rig then
    # loses its pose in the smaller model, and `snapped_to_rigs` poses it from its frame in the larger one.
    sizes = scene.model_weights()[scene.models]
    largest = np.zeros(rigs.frames.max() + 2, np.int64)
    np.maximum.at(largest, rigs.frames, sizes)
    scene = scene.without((rigs.frames != NO_FRAME) & rigs.known[scene.camera_rows] & (sizes < largest[rigs.frames]))
    for model, scale in rigs.scales_to_metres(scene).items():
        if model not in scene.held_models:
            scene = scene.moved(model, Similarity(scale, np.eye(3), np.zeros(3)))
    return snapped_to_rigs(scene, rigs)


def _larger_model(scene: Scene, rigs: Rigs, model: int) -> tuple[int, Similarity] | None:
    """A larger model that shares frames with this one, and larger_from_model; or None.

    The similarity comes from the two cameras, one in each model, that have most frames in common.
    """
    sizes = scene.model_weights()
    own = np.flatnonzero((scene.models == model) & (rigs.frames != NO_FRAME))
    is_in_larger = (sizes[scene.models] >= sizes[model]) & (scene.models != model)
    others = np.flatnonzero(is_in_larger & np.isin(rigs.frames, rigs.frames[own]))
    best = np.empty((2, 0), np.int64)
    for _, mine in groups(scene.camera_rows[own]):
        for _, theirs in groups(scene.models[others].astype(np.int64) << 32 | scene.camera_rows[others]):
            _, a, b = np.intersect1d(rigs.frames[others[theirs]], rigs.frames[own[mine]], return_indices=True)
            if len(a) > best.shape[1]:
                best = np.array([others[theirs[a]], own[mine[b]]])
    if best.shape[1] < 3:
        return None
    a, b = best[:, :: best.shape[1] // _MOST_FRAMES + 1]
    fit = next(each for each in fit_rigs(scene, rigs) if a[0] in each.views)
    rows_of_b = np.flatnonzero(fit.cameras == scene.camera_rows[b[0]])
    b_from_a = None
    if len(rows_of_b):  # The larger model knows where camera b is in the rig.
        _, rows_of_a = fit.places(scene, rigs, a[:1])
        b_from_a = fit.rotations[rows_of_b[0]] @ fit.rotations[rows_of_a[0]].T
    move = _hand_eye(scene, a, b, b_from_a)
    return (int(scene.models[a[0]]), move) if move else None


def _hand_eye(scene: Scene, a: Ints, b: Ints, b_from_a: Rotations | None) -> Similarity | None:
    """The similarity from the model of views b to that of views a, under which the two cameras move as one body.

    a[i] and b[i] are of one frame. `b_from_a` is the rotation between the cameras, if it is known. The ten unknowns are
    a correction of the starting rotation (3), the log of the scale (1), the shift (3), and camera b's centre in camera
    a's frame (3). Returns None if the best fit is bad.
    """
    rotations_a = scene.rotations[a]
    rotations_b = scene.rotations[b]
    path_a, middle_a, spread_a = _normalised(scene.centers[a])
    path_b, middle_b, spread_b = _normalised(scene.centers[b])
    if b_from_a is None:
        # The paths give the start. The cameras' y axes settle the roll about a straight path.
        start = nearest_rotation(path_a.T @ path_b + 0.1 * rotations_a[:, 1].T @ rotations_b[:, 1])
    else:
        start = nearest_rotation((rotations_a.transpose(0, 2, 1) @ b_from_a.T @ rotations_b).sum(0))

    def unpacked(unknowns: Floats) -> tuple[Rotations, float, Floats, Floats]:
        rotation = Rotation.from_rotvec(unknowns[:3]).as_matrix() @ start
        return rotation, np.exp(unknowns[3]), unknowns[4:7], unknowns[7:]

    def misfits(unknowns: Floats) -> tuple[Floats, Floats, Floats]:
        """The misfits of each frame's rotation (n, 9) and centre (n, 3), and the residuals of the priors."""
        rotation, scale, shift, lever_arm = unpacked(unknowns)
        relative = rotations_b @ rotation.T @ rotations_a.transpose(0, 2, 1)
        mount = relative.mean(0) if b_from_a is None else b_from_a
        of_rotations = (relative - mount).reshape(-1, 9) / np.sqrt(2)  # The norm of a row is then about the angle.
        of_centers = scale * path_b @ rotation.T + shift - path_a - lever_arm @ rotations_a
        tilts = rotations_b[:, 1] @ rotation.T - rotations_a[:, 1]
        return of_rotations, of_centers, np.r_[_NEAR_EACH_OTHER * lever_arm, _BOTH_UPRIGHT * tilts.ravel()]

    def residuals(unknowns: Floats) -> Floats:
        return np.concatenate([each.ravel() for each in misfits(unknowns)])

    solution = least_squares(residuals, np.zeros(10), loss="soft_l1", f_scale=0.02).x
    of_rotations, of_centers, _ = misfits(solution)
    if np.median(np.linalg.norm(of_rotations, axis=1)) > _MAX_TURN:
        return None
    if np.median(np.linalg.norm(of_centers, axis=1)) > _MAX_SHIFT:
        return None
    rotation, scale, shift, _ = unpacked(solution)
    scale = scale * spread_a / spread_b
    return Similarity(float(scale), rotation, middle_a + spread_a * shift - scale * rotation @ middle_b)


def _normalised(centers: Positions) -> tuple[Positions, Positions, float]:
    """The centres with a mean of 0 and a spread of 1, and the mean and the spread that they had."""
    middle = centers.mean(0)
    spread = max(float(np.sqrt(centers.var(0).sum())), 1e-300)
    return (centers - middle) / spread, middle, spread
