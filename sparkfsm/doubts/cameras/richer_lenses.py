"""With precise keypoints, the lens becomes the limit. It gets more freedom where points that were held out fit better.

Each candidate is fitted to a sample of the points, and judged by the cost of another sample. The simplest one that
comes near the richest is taken. As in `holding`, what counts is a share of the cost, since errors are not independent.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparkfsm.adjustment.choice import Solver
from sparkfsm.adjustment.prior_terms import LensPrior
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.residuals import make_problem, settle
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.adjustment.statistics import Noise
from sparkfsm.adjustment.terms import Term
from sparkfsm.doubts.cameras.holding import FEWEST_VIEWS
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME, CAMERA_MODELS
from sparkfsm.geometry.decisions import LENS_REVISED, PRINCIPAL_MOVED, Decision
from sparkfsm.geometry.projection import CAMERA_MODEL, CX, CY, undistorted
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.numerics.arrays import Flags

# Each model's terms are the first of the next one's, so a lens keeps its values as it moves on.
_NEXT_MODEL = dict.fromkeys(("SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL"), "OPENCV")
_NEXT_MODEL |= dict.fromkeys(("SIMPLE_FISHEYE", "FISHEYE", "SIMPLE_RADIAL_FISHEYE", "RADIAL_FISHEYE"), "OPENCV_FISHEYE")
_NEXT_MODEL |= {"OPENCV": "FULL_OPENCV"}
_NEXT_ID = np.array([CAMERA_MODEL_BY_NAME[_NEXT_MODEL.get(each.name, each.name)].id for each in CAMERA_MODELS])
_MOST_STEPS = 2  # This leads from any model to the last of its line.
_LEAST_GAIN = 0.05  # of the held-out cost: a shutter or moving leaves let any new freedom gain a few hundredths
_REFERENCES_RISE = 1.1  # The errors of GPS drift together, so its cost differs this much between equally good models.
_SAMPLE_PER_VIEW = 500  # observations: this many fix a pose far better than a lens's flaws bend it
_TRIAL_ROUNDS = 6  # A trial starts near its optimum.


@dataclass(frozen=True)
class _Trial:
    scene: Scene
    priors: Priors
    held_out_cost: float
    reference_cost: float


def with_richer_lenses(
    solver: Solver, points: Blocks[Points], scene: Scene, goal: Goal, noise: Noise, may_move_principal: bool
) -> tuple[Scene, Priors, list[Decision]]:
    """The scene and the priors to go on with, and the reasons if they are new."""
    cameras = scene.cameras
    open_cameras = ~cameras.fixed & (np.bincount(scene.camera_rows, scene.posed, len(cameras)) >= FEWEST_VIEWS)
    if not (candidates := list(_candidates(cameras, goal.priors, open_cameras, may_move_principal))):
        return scene, goal.priors, []
    stride = max(2, noise.observations // (_SAMPLE_PER_VIEW * int(scene.posed.sum())))
    fitted, held_out = (points.map(partial(_every, stride, first)).keep() for first in (0, 1))
    goal = replace(goal, max_rounds=min(goal.max_rounds, _TRIAL_ROUNDS), small_step=noise.harmless_step() / stride)
    plain = _try(solver, fitted, held_out, scene, goal)

    def attempt(steps: int, moves_principal: bool) -> _Trial:
        freed, priors = _freed(plain.scene.cameras, goal.priors, open_cameras, steps, moves_principal)
        return _try(solver, fitted, held_out, replace(plain.scene, cameras=freed), replace(goal, priors=priors))

    richest, chosen = attempt(*candidates[-1]), None
    if _clearly_beats(richest, plain):
        trials = (richest if each == candidates[-1] else attempt(*each) for each in candidates)
        near = (each for each in trials if _clearly_beats(each, plain) and not _clearly_beats(richest, each))
        chosen = next((each for each in near if _is_borne_out(each, plain)), None)
    fitted.release()
    held_out.release()
    if chosen is None:
        return scene, goal.priors, []
    return chosen.scene, chosen.priors, list(_decisions(plain, chosen))


def _candidates(cameras: Cameras, priors: Priors, open_cameras: Flags, may_move: bool) -> Iterator[tuple[int, bool]]:
    """Steps to richer models, and whether the principal point is freed: each that is new, the simplest first."""
    can_move = may_move and (open_cameras & ~_moving_principals(cameras, priors)).any()
    models = cameras.lenses[open_cameras, CAMERA_MODEL].astype(int)
    for steps in range(_MOST_STEPS + 1):
        if steps:
            yield steps, False
        if can_move:
            yield steps, True
        if (_NEXT_ID[models] == models).all():
            return
        models = _NEXT_ID[models]


def _moving_principals(cameras: Cameras, priors: Priors) -> Flags:
    """(C,) flags the cameras whose principal point is free, and not pinned either."""
    pinned = [term.pinned[:, CX] for term in priors.terms if isinstance(term, LensPrior) and term.pinned is not None]
    return np.asarray(cameras.principal_free & ~np.any(pinned, axis=0))


def _freed(
    cameras: Cameras, priors: Priors, open_cameras: Flags, steps: int, moves_principal: bool
) -> tuple[Cameras, Priors]:
    lenses, moving, terms = cameras.lenses.copy(), open_cameras & moves_principal, list[Term]()
    for _ in range(steps):
        lenses[open_cameras, CAMERA_MODEL] = _NEXT_ID[lenses[open_cameras, CAMERA_MODEL].astype(int)]
    for term in priors.terms:
        if isinstance(term, LensPrior) and term.pinned is not None:
            pinned = term.pinned.copy()
            pinned[moving, CX : CY + 1] = False
            terms.append(replace(term, pinned=pinned))
        else:
            terms.append(term)
    return replace(cameras, lenses=lenses, principal_free=cameras.principal_free | moving), Priors(*terms)


def _every(stride: int, first: int, points: Points) -> Points:
    return points.keeping(points.point_rows % stride == first)


def _try(solver: Solver, fitted: Blocks[Points], held_out: Blocks[Points], scene: Scene, goal: Goal) -> _Trial:
    outcome = solver.adjust(fitted, scene, goal)
    costs = held_out.map(partial(_cost, goal.loss_scale_px), held_out.scenes(outcome.scene))
    cost = sum(each for _, each in costs.collect())
    return _Trial(outcome.scene, goal.priors, cost, goal.priors.reference_cost(outcome.unknowns))


def _cost(loss_scale_px: float, points: Points, scene: Scene) -> float:
    return settle(make_problem(points, scene, loss_scale_px), points.xyz)[1]


def _clearly_beats(trial: _Trial, other: _Trial) -> bool:
    return trial.held_out_cost < (1 - _LEAST_GAIN) * other.held_out_cost


def _is_borne_out(trial: _Trial, plain: _Trial) -> bool:
    """Whether the references agree, and the new terms leave the corners sound, where few keypoints hold them."""
    # One σ more is no evidence, however well the references fitted before.
    agrees = trial.reference_cost <= _REFERENCES_RISE * plain.reference_cost + 1
    return bool(agrees and (_maps_corners(trial.scene.cameras) >= _maps_corners(plain.scene.cameras)).all())


def _maps_corners(cameras: Cameras) -> Flags:
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * cameras.sizes[:, None]
    return np.array([np.isfinite(undistorted(*each)).all() for each in zip(corners, cameras.lenses, strict=True)])


def _decisions(plain: _Trial, chosen: _Trial) -> Iterator[Decision]:
    scene, before, after = chosen.scene, plain.scene.cameras, chosen.scene.cameras
    gain = f"the cost of held-out points falls by {1 - chosen.held_out_cost / plain.held_out_cost:.0%}"
    for row in np.flatnonzero(after.lenses[:, CAMERA_MODEL] != before.lenses[:, CAMERA_MODEL]).tolist():
        evidence = f"with {after[row].model.name} for {before[row].model.name}, {gain}"
        yield Decision.on(scene.image_ids[scene.camera_rows == row], LENS_REVISED, evidence)
    is_freed = _moving_principals(after, chosen.priors) & ~_moving_principals(before, plain.priors)
    for row in np.flatnonzero(is_freed).tolist():
        moved_px = np.hypot(*(after.lenses - before.lenses)[row, CX : CY + 1])
        evidence = f"{moved_px:.1f} px from where it was, {gain}"
        yield Decision.on(scene.image_ids[scene.camera_rows == row], PRINCIPAL_MOVED, evidence)
