"""The pictures may change only what they can see. Any other focal length or principal point is held at its prior.

Real errors are not independent: a shutter, a lens's flaws and moving leaves bias thousands of keypoints alike. So a
formal standard deviation is far too small, and a flight over flat ground moves its focal length by a sixth for a gain
of 3%. What counts here is the *share* of the cost that another value would add, which no number of keypoints inflates.
"""

from dataclasses import replace

import numpy as np

from sparkfsm.adjustment.coarse import CoarseSpace, Grouping
from sparkfsm.adjustment.rounds import Goal, Outcome
from sparkfsm.adjustment.sensitivity import inverse_curvature
from sparkfsm.adjustment.unknowns import WIDTH
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import FOCAL_HELD, PRINCIPAL_MOVED, Decision
from sparkfsm.geometry.projection import CX, CY, FX, FY, LENS_SIZE
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.numerics.arrays import Flags, Floats

_OBSERVABLE_RISE = 0.2  # of a camera's cost: systematic errors explain less, so a change that adds more is observable
_FOCAL_CHANGE = 0.15  # of the focal length: the change that is tried, which is well beyond the error of EXIF's value
_PRINCIPAL_CHANGE = 0.075  # of the longer side: the shift that is tried, which moves the edge as far as _FOCAL_CHANGE
_LEAST_GAIN = 0.005  # of a camera's cost: a principal point that gains less is not worth its freedom
FEWEST_VIEWS = 8  # With fewer, a shift of the principal point cannot be told from a turn of each view.
_SOLVES = 16  # This bounds the time. More intrinsics than this share solves, with random signs.
_CORRECTIONS = 12  # Without them, a metric with groups makes even a hidden intrinsic look well seen.


def with_free_principals(scene: Scene) -> Scene:
    """Frees the principal points for the first pass, which shows whether they are observable."""
    is_shared = np.bincount(scene.camera_rows, scene.posed, len(scene.cameras)) >= FEWEST_VIEWS
    return replace(scene, cameras=replace(scene.cameras, principal_free=scene.cameras.principal_free | is_shared))


def unseen_intrinsics(
    blocks: Blocks[Points], outcome: Outcome, goal: Goal, expected: Cameras
) -> tuple[Flags, list[Decision]]:
    """Flags (C, LENS_SIZE) on the intrinsics to pin to their expected values from now on, and the reasons."""
    scene, cameras = outcome.scene, outcome.scene.cameras
    judged = np.zeros((len(cameras), LENS_SIZE), bool)
    judged[:, FX], judged[:, CX : CY + 1] = cameras.focal_known, ~expected.principal_free[:, None]
    curvatures, moved = _relative_curvatures(blocks, outcome, goal, judged), np.abs(cameras.lenses - expected.lenses)
    # A focal length that has run away is judged at its own size, since its curvature falls as it grows.
    focal_changes = np.clip(moved[:, FX], _FOCAL_CHANGE * expected.lenses[:, FX], np.abs(cameras.lenses[:, FX]))
    focal_rises = curvatures[:, FX] * focal_changes**2
    of_principal = curvatures[:, CX : CY + 1]
    principal_rises = of_principal.min(1) * (_PRINCIPAL_CHANGE * cameras.sizes.max(1)) ** 2
    gains = (of_principal * moved[:, CX : CY + 1] ** 2).sum(1)

    held, decisions = np.zeros_like(judged), []
    held[:, FX : FY + 1] = (focal_rises < _OBSERVABLE_RISE)[:, None]
    held[:, CX : CY + 1] = ((principal_rises < _OBSERVABLE_RISE) | (gains < _LEAST_GAIN))[:, None]
    if held[:, FX].any():
        evidence = f"another focal length would add only {focal_rises[held[:, FX]].max():.0%} to the cost"
        decisions.append(Decision.on(scene.image_ids[held[scene.camera_rows, FX]], FOCAL_HELD, evidence))
    for row in np.flatnonzero(np.isfinite(gains) & ~held[:, CX]):
        evidence = (
            f"{np.hypot(*moved[row, CX : CY + 1]):.1f} px from the middle, it lowers the cost by {gains[row]:.1%}"
        )
        decisions.append(Decision.on(scene.image_ids[scene.camera_rows == row], PRINCIPAL_MOVED, evidence))
    return held, decisions


def _relative_curvatures(blocks: Blocks[Points], outcome: Outcome, goal: Goal, judged: Flags) -> Floats:
    """(C, LENS_SIZE) the share of its camera's cost that a change of 1 px adds, with all else adjusted; or NaN."""
    scene, layout, found = outcome.scene, outcome.unknowns.layout, np.full(judged.shape, np.nan)
    places, cameras, columns = layout.intrinsics()
    views = np.bincount(scene.camera_rows, scene.posed, len(scene.cameras))
    rows = np.flatnonzero(judged[cameras, columns] & (views[cameras] > 0))
    if not len(rows) or not (solve := inverse_curvature(blocks, outcome, goal, _CORRECTIONS)):
        return found
    places, cameras, columns, solves = places[rows], cameras[rows], columns[rows], np.arange(len(rows)) % _SOLVES
    probes = np.zeros((layout.slots * WIDTH, solves.max() + 1))
    probes[places, solves] = signs = np.random.default_rng(0).choice([-1.0, 1.0], len(rows))
    steps = solve(probes.reshape(layout.slots, WIDTH, -1)).reshape(probes.shape)
    with_prior = 1 / np.abs(signs * steps[places, solves]).clip(1e-300)
    prior = goal.priors.quadratic(outcome.unknowns, CoarseSpace.of(outcome.unknowns, Grouping.singly(outcome.unknowns)))
    of_pictures = (with_prior - np.einsum("nii->ni", prior.diagonal).ravel()[places]).clip(0)
    found[cameras, columns] = of_pictures / (max(outcome.costs[-1], 1e-300) * views[cameras] / views.sum())
    return found
