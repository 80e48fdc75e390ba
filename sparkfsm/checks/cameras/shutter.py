"""A rolling shutter reads its rows one after another, while the camera travels. `vibration` has its turns.

A view's velocity comes from the centres before and after it, and is held during a pass.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from sparkfsm.adjustment.choice import Solver
from sparkfsm.adjustment.rounds import Goal, Outcome
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import SHUTTER_MODELLED, Decision
from sparkfsm.geometry.georeferencing.anchoring import Anchored
from sparkfsm.geometry.georeferencing.survey import Survey
from sparkfsm.geometry.numerics.arrays import Floats, Positions, unit_vectors
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.projection import READOUT
from sparkfsm.geometry.scene import NO_MODEL, Cameras, Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.options import AdjustOptions

_WINDOW = 9  # A velocity is averaged over this many steps, because EXIF's times are whole seconds.
_STRAIGHT = np.cos(np.radians(15))  # Headings that differ by more than this belong to different strips.
_PAUSE = 3.0  # An interval this many times the usual one is a pause, and tells no speed.
_FURTHEST_TRAVEL_M = 1.0  # A camera at 30 m/s travels this far in a read-out of 33 ms.
_EXPLAINED = 0.5  # of the references' cost: one more parameter does not remove so much by chance
_TRIAL_ROUNDS = 4  # The trial starts from an optimum, so a few rounds show what it gains.


def with_shutter(survey: Survey, in_metres: set[int], options: AdjustOptions, scene: Scene) -> Scene:
    """Returns the scene with a velocity for each view, and a given or free read-out time for each sensor.

    `in_metres` are the models whose unit is the metre, so that a given speed applies to them.
    """
    return _with_velocities(replace(scene, cameras=_with_readout(scene.cameras, options)), survey, in_metres, options)


def may_show_shutter(anchored: Anchored) -> bool:
    """Whether any reference is precise enough. In the pictures alone, wrong poses absorb most of a shutter."""
    return any(site.accuracy_m < _FURTHEST_TRAVEL_M for site in anchored.sites.values())


def try_shutter(
    solver: Solver, points: Blocks[Points], outcome: Outcome, goal: Goal, rolling: Scene
) -> tuple[Scene, Decision] | None:
    """Adjusts `rolling`, which is from `with_shutter`. Returns None unless references and pictures both fit better."""
    trial = solver.adjust(points, rolling, replace(goal, max_rounds=_TRIAL_ROUNDS))
    references_before = goal.priors.reference_cost(outcome.unknowns)
    references_after = goal.priors.reference_cost(trial.unknowns)
    pictures_before = outcome.costs[-1] - references_before
    pictures_after = trial.costs[-1] - references_after
    if references_after >= _EXPLAINED * references_before or pictures_after > pictures_before:
        return None
    evidence = f"a read-out time lowers the cost of the references to {references_after / references_before:.0%}"
    return trial.scene, Decision.on(rolling.image_ids[rolling.posed], SHUTTER_MODELLED, evidence)


def _with_readout(cameras: Cameras, options: AdjustOptions) -> Cameras:
    """The cameras with the given read-out time, or with a free one that starts where it is."""
    lenses = cameras.lenses.copy()
    lenses[:, READOUT] = options.readout_ms or lenses[:, READOUT]
    return replace(cameras, lenses=lenses, readout_free=np.full(len(cameras), not options.readout_ms))


def _with_velocities(scene: Scene, survey: Survey, in_metres: set[int], options: AdjustOptions) -> Scene:
    """Without times or a speed, photos are taken to be a second apart. An estimated read-out makes up for that."""
    velocities = np.zeros((len(scene), 3))
    for model, views in groups(scene.models):
        if model != NO_MODEL and len(views) >= 3:
            views = views[np.argsort(survey.ranks[views])]
            speeds = _speeds(scene.centers[views], None if survey.times_s is None else survey.times_s[views])
            if options.speed_m_s and model in in_metres:
                speeds[:] = options.speed_m_s
            velocities[views] = _headings(scene.centers[views]) * speeds[:, None] / 1000
    return replace(scene, velocities=velocities)


def _headings(centers: Positions) -> Floats:
    """(n, 3) unit headings, each along the straightest three views around it, so a strip's end ignores the turn."""
    steps = np.diff(centers, axis=0)
    bends = np.pad(np.linalg.norm(np.diff(steps, axis=0), axis=1), 2, constant_values=np.inf)
    firsts = np.arange(len(centers)) - 2 + sliding_window_view(bends, 3).argmin(1)
    chords = unit_vectors(centers[firsts + 2] - centers[firsts])
    # Noise in a heading makes an estimated read-out too short, so it is averaged along the straight stretch around it.
    around = sliding_window_view(np.pad(chords, [(_WINDOW // 2, _WINDOW // 2), (0, 0)]), _WINDOW, axis=0)
    is_straight_on = np.einsum("nik,ni->nk", around, chords) > _STRAIGHT
    return unit_vectors(np.einsum("nik,nk->ni", around, is_straight_on))


def _speeds(centers: Positions, times_s: Floats | None) -> Floats:
    """(n,) the distance that each view travels in a second, averaged over the regular steps around it."""
    lengths = np.linalg.norm(np.diff(centers, axis=0), axis=1)
    seconds = np.ones(len(lengths)) if times_s is None else np.diff(times_s)
    is_regular = seconds <= _PAUSE * max(float(np.median(seconds)), 1.0)
    is_regular &= np.abs(lengths / ndimage.median_filter(lengths, _WINDOW).clip(1e-300) - 1) < 0.5
    mean_lengths = ndimage.uniform_filter1d(lengths * is_regular, _WINDOW)
    mean_seconds = ndimage.uniform_filter1d(seconds * is_regular, _WINDOW)
    speeds = np.where(mean_seconds > 1e-9, mean_lengths / mean_seconds.clip(1e-9), 0.0)
    return np.r_[speeds, speeds[-1]]
