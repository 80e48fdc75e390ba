"""Joins models that share no points, but hold different cameras of the same frames: the hand-eye problem."""

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.rigs import NO_FRAME, Rigs, completed, fit_rigs
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.similarity import Similarity, nearest_rotation
from sparkfsm.numerics.arrays import Floats, Ints, Rotations
from sparkfsm.numerics.ragged import groups

_MAX_TURN = np.radians(5)  # Right models agree on a mount far better than this median misfit.
_MAX_SHIFT = 0.1  # of the path's spread: a median misfit that drift stays within
_MOST_FRAMES = 500  # This many are enough for ten unknowns, and bound the time.
# These two weigh priors, where a frame's own residual weighs 1.
_NEAR_EACH_OTHER = 0.1  # A level drive does not show how high the cameras are above each other.
_BOTH_UPRIGHT = 0.003  # A straight drive does not show how they are rolled.


def assemble(scene: Scene, rigs: Rigs) -> Scene:
    """Joins what the frames tie together, takes the scale from known baselines, and poses each frame's views."""
    for model in np.argsort(scene.model_weights()[:-1], kind="stable").tolist():
        if model in scene.models and model not in scene.held_models and (joined := _larger_model(scene, rigs, model)):
            scene = scene.moved(model, joined[1])
            views = np.flatnonzero(scene.models == model)
            scene = scene.with_poses(views, joined[0], scene.rotations[views], scene.centers[views])
    # What is left apart contradicts its frames. A camera whose place in the rig is known goes by the larger model.
    sizes = scene.model_weights()[scene.models]
    largest = np.zeros(rigs.frames.max() + 2, np.int64)
    np.maximum.at(largest, rigs.frames, sizes)
    scene = scene.without((rigs.frames != NO_FRAME) & rigs.known[scene.camera_rows] & (sizes < largest[rigs.frames]))
    for model, scale in rigs.scales_to_metres(scene).items():
        if model not in scene.held_models:
            scene = scene.moved(model, Similarity(scale, np.eye(3), np.zeros(3)))
    return completed(scene, rigs)


def _larger_model(scene: Scene, rigs: Rigs, model: int) -> tuple[int, Similarity] | None:
    """A larger model that shares frames with this one, and the move into it, by the two cameras that share most."""
    sizes = scene.model_weights()
    own = np.flatnonzero((scene.models == model) & (rigs.frames != NO_FRAME))
    others = np.flatnonzero(
        (sizes[scene.models] >= sizes[model]) & (scene.models != model) & np.isin(rigs.frames, rigs.frames[own])
    )
    best = np.empty((2, 0), np.int64)
    for _, mine in groups(scene.camera_rows[own]):
        for _, theirs in groups(scene.models[others].astype(np.int64) << 32 | scene.camera_rows[others]):
            _, a, b = np.intersect1d(rigs.frames[others[theirs]], rigs.frames[own[mine]], return_indices=True)
            best = np.array([others[theirs[a]], own[mine[b]]]) if len(a) > best.shape[1] else best
    if best.shape[1] < 3:
        return None
    a, b = best[:, :: best.shape[1] // _MOST_FRAMES + 1]
    fit = next(each for each in fit_rigs(scene, rigs) if a[0] in each.views)
    rows, b_from_a = np.flatnonzero(fit.cameras == scene.camera_rows[b[0]]), None
    if len(rows):
        b_from_a = fit.rotations[rows[0]] @ fit.rotations[fit.places(scene, rigs, a[:1])[1][0]].T
    move = _hand_eye(scene, a, b, b_from_a)
    return (int(scene.models[a[0]]), move) if move else None


def _hand_eye(scene: Scene, a: Ints, b: Ints, b_from_a: Rotations | None) -> Similarity | None:
    """The move from the world of views b to that of views a that gives camera b one mount on camera a."""
    turns_a, turns_b = scene.rotations[a], scene.rotations[b]
    middle_a, middle_b = scene.centers[a].mean(0), scene.centers[b].mean(0)
    spread_a, spread_b = (max(float(np.sqrt(scene.centers[each].var(0).sum())), 1e-300) for each in (a, b))
    path_a, path_b = (scene.centers[a] - middle_a) / spread_a, (scene.centers[b] - middle_b) / spread_b
    if b_from_a is None:
        first = nearest_rotation(path_a.T @ path_b + 0.1 * turns_a[:, 1].T @ turns_b[:, 1])
    else:
        first = nearest_rotation((turns_a.transpose(0, 2, 1) @ b_from_a.T @ turns_b).sum(0))

    def misfits(x: Floats) -> tuple[Floats, Floats, Floats]:
        turn = Rotation.from_rotvec(x[:3]).as_matrix() @ first
        relative = turns_b @ turn.T @ turns_a.transpose(0, 2, 1)
        turned = (relative - (relative.mean(0) if b_from_a is None else b_from_a)).reshape(-1, 9) / np.sqrt(2)
        shifted = np.exp(x[3]) * path_b @ turn.T + x[4:7] - path_a - x[7:] @ turns_a
        return (
            turned,
            shifted,
            np.r_[_NEAR_EACH_OTHER * x[7:], _BOTH_UPRIGHT * (turns_b[:, 1] @ turn.T - turns_a[:, 1]).ravel()],
        )

    x = least_squares(
        lambda x: np.concatenate([each.ravel() for each in misfits(x)]), np.zeros(10), loss="soft_l1", f_scale=0.02
    ).x
    turned, shifted = (np.median(np.linalg.norm(each, axis=1)) for each in misfits(x)[:2])
    if turned > _MAX_TURN or shifted > _MAX_SHIFT:
        return None
    scale, turn = np.exp(x[3]) * spread_a / spread_b, Rotation.from_rotvec(x[:3]).as_matrix() @ first
    return Similarity(float(scale), turn, middle_a + spread_a * x[4:7] - scale * turn @ middle_b)
