"""When to model vibration (`geometry/vibration.py`), and what follows from it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sparkfsm.adjustment.choice import Solver
from sparkfsm.adjustment.prior_terms import VibrationPrior
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.adjustment.statistics import measure_noise
from sparkfsm.checks.names import VIBRATION, Doubt
from sparkfsm.checks.shape import look_one_way
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import POSES_DROPPED, VIBRATION_MODELLED, Decision
from sparkfsm.geometry.georeferencing.anchoring import anchor
from sparkfsm.geometry.georeferencing.survey import Survey
from sparkfsm.geometry.numerics.arrays import Flags, Floats
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.geometry.tracks import Points, Triangulation
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.geometry.triangulation.registration import loose_error_px
from sparkfsm.geometry.vibration import Vibration
from sparkfsm.options import GeoOptions

_HIGH_ERROR = 0.375  # of the limit, so 1.5 px of 4: the median errors of sound models are below 1 px
_EXPLAINED = 0.5  # of the cost: six more unknowns for each view absorb less than this of a fault that is not theirs
_TRIAL_ROUNDS = 8  # The turns start from zero and can be tens of pixels, which takes a few rounds.
# What six turns miss of a shake moves the poses of a flight by 20 σ or more. With a σ of this share of the depth,
# that is about half a metre in a hundred.
_OPEN_SIGMA = 0.0002


def has_high_errors(median_px: float, scene: Scene) -> bool:
    """Whether a median reprojection error is well above that of a sound model."""
    return bool(median_px > _HIGH_ERROR * np.median(scene.limits_px()))


def try_vibration(
    solver: Solver, tracks: Blocks[Triangulation], scene: Scene, goal: Goal, min_angle_deg: float
) -> tuple[Scene, Decision] | None:
    """Adjusts loosely triangulated points without, and then with, a turn of each camera during its read-out.

    Returns the scene with those turns, or None unless they halve the cost and the references fit no worse.
    """
    points = tracks.map(partial(_loose_points, min_angle_deg), tracks.scenes(scene)).keep()
    goal = replace(goal, loss_scale_px=measure_noise(points, scene).loss_scale_px, max_rounds=_TRIAL_ROUNDS)
    steady = solver.adjust(points, scene, goal)

    no_turns = Vibration(np.zeros((len(scene), 6)), scene.sizes, scene.focals_px, np.zeros(len(scene), bool))
    goal = replace(goal, priors=Priors(*goal.priors.terms, VibrationPrior()))
    shaking = solver.adjust(points, replace(steady.scene, vibration=no_turns), goal)
    points.release()

    share = shaking.costs[-1] / steady.costs[-1]
    references_fit_worse = goal.priors.reference_cost(shaking.unknowns) > goal.priors.reference_cost(steady.unknowns)
    if share >= _EXPLAINED or references_fit_worse:
        return None
    evidence = f"a turn of each camera during its read-out lowers the cost to {share:.0%}"
    return shaking.scene, Decision.on(scene.image_ids[scene.posed], VIBRATION_MODELLED, evidence)


def without_outvoted_views(scene: Scene, survey: Survey, options: GeoOptions) -> tuple[Scene, list[Decision]]:
    """Drops the views that are far from their GPS fixes.

    Over flat ground, a tilt, a shift and a turn during the read-out can cancel. So the pictures of a shaking camera
    cannot show that the fix is wrong and the pose right.
    """
    anchored = anchor(scene, survey, options)
    has_fix = np.isfinite(anchored.places[:, 0]) & ~anchored.frozen & np.isin(scene.models, list(anchored.gps))
    outvoted = has_fix & ~anchored.gps_used
    if not outvoted.any():
        return scene, []
    evidence = "the camera shook, so the pictures cannot uphold a pose that is far from its GPS fix"
    return scene.without(outvoted), [Decision.on(scene.image_ids[outvoted], POSES_DROPPED, evidence)]


def open_poses(scene: Scene, position_sigmas: Floats, depths: Floats, gps_used: Flags) -> Iterator[Doubt]:
    """Doubts each model whose poses the turns leave open. The largest is refuted then, unless GPS upholds it.

    In views that look one way, a tilt, a shift and a turn during the read-out can cancel. Whether they do depends on
    the relief and the overlap, and shows in the uncertainty of the positions.
    """
    if scene.vibration is None:
        return
    for model, views in groups(np.where(scene.free, scene.models, NO_MODEL)):
        if model == NO_MODEL or not look_one_way(scene.rotations[views, 2]):
            continue
        share = np.median(position_sigmas[views]) / np.median(depths[views])
        if share <= _OPEN_SIGMA:  # An uncertainty that could not be measured is NaN, and clears nothing.
            continue
        shift_px = np.median(np.linalg.norm(scene.vibration.turns[views], axis=1) * scene.focals_px[views])
        uncertain = f"uncertain by {share:.2%} of the depth" if np.isfinite(share) else "of unknown uncertainty"
        evidence = f"the camera shook by about {shift_px:.0f} px during its read-out, and its positions are {uncertain}"
        yield Doubt(VIBRATION, views, evidence, refutes=model == 0 and not gps_used[scene.models == model].any())


def _loose_points(min_angle_deg: float, block: Triangulation, scene: Scene) -> Points:
    return triangulate(block.tracks, scene, loose_error_px(scene), min_angle_deg).points()
