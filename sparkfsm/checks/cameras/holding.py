"""The pictures may change only what they can see. Any other focal length or principal point is held at its prior.

Real errors are not independent: a shutter, a lens's flaws and moving leaves bias thousands of keypoints alike. So a
formal standard deviation is far too small, and a flight over flat ground moves its focal length by a sixth for a gain
of 3%. What counts here is the *share* of the cost that another value would add, which no number of keypoints inflates.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparkfsm.adjustment.coarse import CoarseSpace, Grouping
from sparkfsm.adjustment.rounds import Goal, Outcome
from sparkfsm.adjustment.sensitivity import inverse_curvature
from sparkfsm.adjustment.unknowns import WIDTH
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import FOCAL_HELD, PRINCIPAL_MOVED, Decision
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.numerics.linear import Operator
from sparkfsm.geometry.projection import CX, CY, FX, FY, LENS_SIZE
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.tracks import Points

_PRINCIPAL = slice(CX, CY + 1)
_OBSERVABLE_RISE = 0.2  # of a camera's cost: systematic errors explain less, so a change that adds more is observable
_FOCAL_CHANGE = 0.15  # of the focal length: the change that is tried, which is well beyond the error of EXIF's value
_PRINCIPAL_CHANGE = 0.075  # of the longer side: the shift that is tried, which moves the edge as far as _FOCAL_CHANGE
_LEAST_GAIN = 0.005  # of a camera's cost: a principal point that gains less is not worth its freedom
FEWEST_VIEWS = 8  # With fewer, a shift of the principal point cannot be told from a turn of each view.
_SOLVES = 16  # This bounds the time. More intrinsics than this share solves, with random signs.
_CORRECTIONS = 12  # Without them, a metric with groups makes even a hidden intrinsic look well seen.


@dataclass(frozen=True)
class Holding:
    """Which intrinsics are pinned to their expected values from now on."""

    held: Flags  # (C, LENS_SIZE)
    freed_principals_in_vain: bool  # whether some principal point is held, and none was found to be off centre
    decisions: tuple[Decision, ...]


def with_free_principals(scene: Scene) -> Scene:
    """Frees the principal points for the first pass, which shows whether they are observable."""
    is_shared = posed_view_counts(scene) >= FEWEST_VIEWS
    return replace(scene, cameras=replace(scene.cameras, principal_free=scene.cameras.principal_free | is_shared))


def posed_view_counts(scene: Scene) -> Ints:
    """(C,) the number of each camera's views that have a pose."""
    return np.bincount(scene.camera_rows[scene.posed], minlength=len(scene.cameras))


def judge_intrinsics(blocks: Blocks[Points], outcome: Outcome, goal: Goal, expected: Cameras) -> Holding:
    """Holds each known focal length, and each principal point that was freed on trial, that the views cannot see."""
    scene = outcome.scene
    cameras = scene.cameras
    judged = np.zeros((len(cameras), LENS_SIZE), bool)
    judged[:, FX] = cameras.focal_known
    judged[:, _PRINCIPAL] = ~expected.principal_free[:, None]
    curvatures = relative_curvatures(blocks, outcome, goal, judged)
    moved_px = np.abs(cameras.lenses - expected.lenses)

    # A focal length that has run away is judged at its own size, since its curvature falls as it grows.
    focal_changes_px = np.clip(moved_px[:, FX], _FOCAL_CHANGE * expected.lenses[:, FX], np.abs(cameras.lenses[:, FX]))
    focal_rises = curvatures[:, FX] * focal_changes_px**2
    principal_rises = curvatures[:, _PRINCIPAL].min(1) * (_PRINCIPAL_CHANGE * cameras.sizes.max(1)) ** 2
    principal_gains = (curvatures[:, _PRINCIPAL] * moved_px[:, _PRINCIPAL] ** 2).sum(1)

    # What was not judged is NaN, and so is not held.
    holds_focal = focal_rises < _OBSERVABLE_RISE
    holds_principal = (principal_rises < _OBSERVABLE_RISE) | (principal_gains < _LEAST_GAIN)
    moves_principal = np.isfinite(principal_gains) & ~holds_principal
    held = np.zeros_like(judged)
    held[holds_focal, FX : FY + 1] = True
    held[holds_principal, _PRINCIPAL] = True

    decisions = []
    if holds_focal.any():
        evidence = f"another focal length would add only {focal_rises[holds_focal].max():.0%} to the cost"
        decisions.append(Decision.on(scene.image_ids[holds_focal[scene.camera_rows]], FOCAL_HELD, evidence))
    for row in np.flatnonzero(moves_principal):
        distance_px = np.hypot(*moved_px[row, _PRINCIPAL])
        evidence = f"{distance_px:.1f} px from the middle, it lowers the cost by {principal_gains[row]:.1%}"
        decisions.append(Decision.on(scene.image_ids[scene.camera_rows == row], PRINCIPAL_MOVED, evidence))
    return Holding(held, bool(holds_principal.any() and not moves_principal.any()), tuple(decisions))


def relative_curvatures(blocks: Blocks[Points], outcome: Outcome, goal: Goal, judged: Flags) -> Floats:
    """(C, LENS_SIZE) the share of its camera's cost that a change of 1 px adds, once all else has adjusted to it.

    That curvature is one over the intrinsic's diagonal entry of S⁻¹. It is NaN where it is not judged or not known.
    """
    unknowns = outcome.unknowns
    curvatures = np.full(judged.shape, np.nan)
    view_counts = posed_view_counts(outcome.scene)
    places, cameras, columns = unknowns.layout.intrinsics()
    wanted = judged[cameras, columns] & (view_counts[cameras] > 0)
    if not wanted.any():
        return curvatures
    solve = inverse_curvature(blocks, outcome, goal, _CORRECTIONS)
    if solve is None:
        return curvatures
    places, cameras, columns = places[wanted], cameras[wanted], columns[wanted]

    with_prior = 1 / _inverse_diagonal(solve, unknowns.layout.slots, places).clip(1e-300)
    prior = goal.priors.quadratic(unknowns, CoarseSpace.of(unknowns, Grouping.singly(unknowns)))
    of_pictures = (with_prior - np.einsum("nii->ni", prior.diagonal).ravel()[places]).clip(0)
    camera_costs = max(outcome.costs[-1], 1e-300) * view_counts[cameras] / view_counts.sum()
    curvatures[cameras, columns] = of_pictures / camera_costs
    return curvatures


def _inverse_diagonal(solve: Operator, slots: int, places: Ints) -> Floats:
    """Returns the diagonal of S⁻¹ at these places. Places that share a solve get random signs, so that they cancel."""
    probe_of = np.arange(len(places)) % _SOLVES
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(places))
    probes = np.zeros((slots * WIDTH, probe_of.max() + 1))
    probes[places, probe_of] = signs
    steps = solve(probes.reshape(slots, WIDTH, -1)).reshape(probes.shape)
    return np.asarray(np.abs(steps[places, probe_of]))
