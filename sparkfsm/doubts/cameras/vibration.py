"""When to model vibration (`geometry/vibration.py`), and what follows from it."""

from dataclasses import replace
from functools import partial

import numpy as np

from sparkfsm.adjustment.choice import Solver
from sparkfsm.adjustment.prior_terms import VibrationPrior
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.adjustment.statistics import measure_noise
from sparkfsm.geo.anchoring import Survey, anchor
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import POSES_DROPPED, VIBRATION_MODELLED, Decision
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points, Triangulation
from sparkfsm.geometry.vibration import Vibration
from sparkfsm.options.declarations import GeoOptions, Options
from sparkfsm.triangulation.rays import triangulate
from sparkfsm.triangulation.registration import loose_error_px

_HIGH_ERROR = 0.375  # of the limit, so 1.5 px of 4: the median errors of sound models are below 1 px
_EXPLAINED = 0.5  # of the cost: six more unknowns for each view absorb less than this of a fault that is not theirs
_TRIAL_ROUNDS = 8  # The turns start from zero and can be tens of pixels, which takes a few rounds.


def has_high_errors(median_px: float, scene: Scene) -> bool:
    return bool(median_px > _HIGH_ERROR * np.median(scene.limits_px()))


def try_vibration(
    solver: Solver, tracks: Blocks[Triangulation], scene: Scene, goal: Goal, options: Options
) -> tuple[Scene, list[Decision]]:
    """The scene with turns during each read-out, if they explain the loose tracks and the references are no worse."""
    loosely = partial(_loose_points, options.triangulate.min_angle_deg)
    points = tracks.map(loosely, tracks.scenes(scene)).keep()
    goal = replace(goal, loss_scale_px=measure_noise(points, scene).loss_scale_px, max_rounds=_TRIAL_ROUNDS)
    steady = solver.adjust(points, scene, goal)
    vibration = Vibration(np.zeros((len(scene), 6)), scene.cameras.sizes[scene.camera_rows], scene.focals_px)
    goal = replace(goal, priors=Priors(*goal.priors.terms, VibrationPrior()))
    shaking = solver.adjust(points, replace(steady.scene, vibration=vibration), goal)
    points.release()
    before, after = (goal.priors.reference_cost(each.unknowns) for each in (steady, shaking))
    share = shaking.costs[-1] / steady.costs[-1]
    if share >= _EXPLAINED or after > before:
        return scene, []
    evidence = f"a turn of each camera during its read-out lowers the cost to {share:.0%}"
    return shaking.scene, [Decision.on(scene.image_ids[scene.posed], VIBRATION_MODELLED, evidence)]


def without_outvoted_views(scene: Scene, survey: Survey, options: GeoOptions) -> tuple[Scene, list[Decision]]:
    """Drops the views that are far from their GPS fixes.

    Over flat ground, a tilt, a shift and a turn during the read-out can cancel. So the pictures of a shaking camera
    cannot show that the fix is wrong and the pose right.
    """
    anchored = anchor(scene, survey, options)
    has_fix = np.isfinite(survey.places[:, 0]) & np.isin(scene.models, list(anchored.sites))
    outvoted = has_fix & np.isnan(anchored.positions[:, 0])
    if not outvoted.any() or not np.isfinite(anchored.positions).any():
        return scene, []
    evidence = "the camera shook, so the pictures cannot uphold a pose that is far from its GPS fix"
    return scene.without(outvoted), [Decision.on(scene.image_ids[outvoted], POSES_DROPPED, evidence)]


def steadied(block: Triangulation, scene: Scene) -> Triangulation:
    """The block with its cameras' vibration taken out of the keypoints, for a triangulation."""
    return replace(block, tracks=replace(block.tracks, pixels=scene.steady_pixels(block.tracks)))


def with_measured_pixels(block: Triangulation, measured: Triangulation) -> Triangulation:
    """Undoes `steadied`."""
    return replace(block, tracks=measured.tracks)


def _loose_points(min_angle_deg: float, block: Triangulation, scene: Scene) -> Points:
    return triangulate(block.tracks, scene, loose_error_px(scene), min_angle_deg).points()
