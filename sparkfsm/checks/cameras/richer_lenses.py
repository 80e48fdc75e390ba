"""With precise keypoints, the lens becomes the limit. It gets more freedom where points that were held out fit better.

Each candidate is fitted to a sample of the points, and judged by the cost of another sample. The simplest one that
comes near the richest is taken. As in `holding`, what counts is a share of the cost, since errors are not independent.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sparkfsm.adjustment.choice import Solver
from sparkfsm.adjustment.prior_terms import LensPrior
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.residuals import make_problem, settle
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.adjustment.statistics import Noise
from sparkfsm.adjustment.terms import Term
from sparkfsm.checks.cameras.coverage import sees_corners
from sparkfsm.checks.cameras.holding import FEWEST_VIEWS, posed_view_counts
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME, CAMERA_MODELS
from sparkfsm.geometry.decisions import LENS_REVISED, PRINCIPAL_MOVED, Decision
from sparkfsm.geometry.numerics.arrays import Flags
from sparkfsm.geometry.projection import CAMERA_MODEL, CX, CY, undistorted
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.tracks import Points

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
class RicherLenses:
    """The scene and the priors to go on with, and the reasons for them."""

    scene: Scene
    priors: Priors
    decisions: list[Decision]


class _Freedom(NamedTuple):
    steps: int  # along `_NEXT_MODEL`
    moves_principal: bool


@dataclass(frozen=True)
class _Trial:
    scene: Scene
    priors: Priors
    held_out_cost: float
    reference_cost: float


def choose_richer_lenses(
    solver: Solver, points: Blocks[Points], scene: Scene, goal: Goal, noise: Noise, may_move_principal: bool
) -> RicherLenses | None:
    """Returns the simplest lenses that fit about as well as the richest, or None if the present ones do."""
    open_cameras = ~scene.cameras.fixed & (posed_view_counts(scene) >= FEWEST_VIEWS)
    may_gain_terms = open_cameras & sees_corners(points, scene)
    freedoms = list(_freedoms(scene.cameras, goal.priors, open_cameras, may_gain_terms, may_move_principal))
    if not freedoms:
        return None
    stride = max(2, noise.observations // (_SAMPLE_PER_VIEW * int(scene.posed.sum())))
    fitted = points.map(partial(_every_nth_point, stride, 0)).keep()
    held_out = points.map(partial(_every_nth_point, stride, 1)).keep()
    goal = replace(goal, max_rounds=min(goal.max_rounds, _TRIAL_ROUNDS), small_step=noise.harmless_step() / stride)
    plain = _fit_and_score(solver, fitted, held_out, scene, goal)

    def trial_with(freedom: _Freedom) -> _Trial:
        cameras, priors = _freed(
            plain.scene.cameras, goal.priors, may_gain_terms, freedom.steps, open_cameras & freedom.moves_principal
        )
        start = replace(plain.scene, cameras=cameras)
        return _fit_and_score(solver, fitted, held_out, start, replace(goal, priors=priors))

    chosen = None
    richest = trial_with(freedoms[-1])
    if _clearly_beats(richest, plain):
        for freedom in freedoms:
            trial = richest if freedom == freedoms[-1] else trial_with(freedom)
            if _clearly_beats(trial, plain) and not _clearly_beats(richest, trial) and _is_borne_out(trial, plain):
                chosen = RicherLenses(trial.scene, trial.priors, list(_decisions(plain, trial)))
                break
    fitted.release()
    held_out.release()
    return chosen


def _freedoms(
    cameras: Cameras, priors: Priors, open_cameras: Flags, may_gain_terms: Flags, may_move_principal: bool
) -> Iterator[_Freedom]:
    """Yields each freedom that some open camera does not have yet, the simplest first."""
    can_move_principal = may_move_principal and (open_cameras & ~_moving_principals(cameras, priors)).any()
    models = cameras.lenses[may_gain_terms, CAMERA_MODEL].astype(int)
    for steps in range(_MOST_STEPS + 1):
        if steps:
            yield _Freedom(steps, moves_principal=False)
        if can_move_principal:
            yield _Freedom(steps, moves_principal=True)
        if (_NEXT_ID[models] == models).all():
            return
        models = _NEXT_ID[models]


def _moving_principals(cameras: Cameras, priors: Priors) -> Flags:
    """(C,) flags the cameras whose principal point is free, and not pinned either."""
    pinned = [term.pinned[:, CX] for term in priors.terms if isinstance(term, LensPrior) and term.pinned is not None]
    return np.asarray(cameras.principal_free & ~np.any(pinned, axis=0))


def _freed(
    cameras: Cameras, priors: Priors, may_gain_terms: Flags, steps: int, moving: Flags
) -> tuple[Cameras, Priors]:
    """Returns the cameras with richer models, and priors that no longer pin the principal points that move."""
    lenses = cameras.lenses.copy()
    for _ in range(steps):
        lenses[may_gain_terms, CAMERA_MODEL] = _NEXT_ID[lenses[may_gain_terms, CAMERA_MODEL].astype(int)]
    terms: list[Term] = []
    for term in priors.terms:
        if isinstance(term, LensPrior) and term.pinned is not None:
            pinned = term.pinned.copy()
            pinned[moving, CX : CY + 1] = False
            terms.append(replace(term, pinned=pinned))
        else:
            terms.append(term)
    return replace(cameras, lenses=lenses, principal_free=cameras.principal_free | moving), Priors(*terms)


def _every_nth_point(stride: int, first: int, points: Points) -> Points:
    return points.keeping(points.point_rows % stride == first)


def _fit_and_score(
    solver: Solver, fitted: Blocks[Points], held_out: Blocks[Points], scene: Scene, goal: Goal
) -> _Trial:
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
    """(C,) flags the lenses whose distortion can be undone in all four corners of the picture."""
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * cameras.sizes[:, None]
    return np.array([np.isfinite(undistorted(*each)).all() for each in zip(corners, cameras.lenses, strict=True)])


def _decisions(plain: _Trial, chosen: _Trial) -> Iterator[Decision]:
    scene = chosen.scene
    before, after = plain.scene.cameras, scene.cameras
    gain = f"the cost of held-out points falls by {1 - chosen.held_out_cost / plain.held_out_cost:.0%}"
    for row in np.flatnonzero(after.lenses[:, CAMERA_MODEL] != before.lenses[:, CAMERA_MODEL]).tolist():
        evidence = f"with {after[row].model.name} for {before[row].model.name}, {gain}"
        yield Decision.on(scene.image_ids[scene.camera_rows == row], LENS_REVISED, evidence)
    is_freed = _moving_principals(after, chosen.priors) & ~_moving_principals(before, plain.priors)
    for row in np.flatnonzero(is_freed).tolist():
        moved_px = np.hypot(*(after.lenses - before.lenses)[row, CX : CY + 1])
        evidence = f"{moved_px:.1f} px from where it was, {gain}"
        yield Decision.on(scene.image_ids[scene.camera_rows == row], PRINCIPAL_MOVED, evidence)
