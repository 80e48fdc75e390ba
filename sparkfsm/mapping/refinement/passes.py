"""Bundle adjustment (paper 4.4) in passes. Between them, tracks are triangulated anew from the better poses,
which drops outliers and takes back observations that the drift had cost."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparkfsm.adjustment.choice import Solver
from sparkfsm.adjustment.points import move_points, without_outliers
from sparkfsm.adjustment.prior_terms import (
    ControlPrior,
    HeightPrior,
    LensPrior,
    PositionPrior,
    RotationPrior,
    VibrationPrior,
)
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.residuals import settled_points
from sparkfsm.adjustment.rounds import Goal, Outcome
from sparkfsm.adjustment.statistics import Noise, measure_depths, measure_noise
from sparkfsm.adjustment.terms import Term
from sparkfsm.adjustment.uncertainty import Uncertainty, measure_uncertainty
from sparkfsm.doubts.cameras.holding import unseen_intrinsics
from sparkfsm.doubts.cameras.richer_lenses import with_richer_lenses
from sparkfsm.doubts.cameras.shutter import may_show_shutter, try_shutter, with_shutter
from sparkfsm.doubts.cameras.vibration import (
    has_high_errors,
    steadied,
    try_vibration,
    with_measured_pixels,
    without_outvoted_views,
)
from sparkfsm.doubts.lost_observations import excessive_loss
from sparkfsm.geo.anchoring import Anchored, Survey, anchor
from sparkfsm.geo.instruments import Instruments
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import (
    FOCAL_HELD,
    MODEL_SPLIT,
    POSES_DROPPED,
    PRINCIPAL_MOVED,
    SHUTTER_MODELLED,
    Decision,
)
from sparkfsm.geometry.projection import CX
from sparkfsm.geometry.rigs import Rigs, completed
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.similarity import Similarity
from sparkfsm.geometry.tracks import Points, Triangulation
from sparkfsm.numerics.arrays import Flags, Floats
from sparkfsm.options.declarations import Options
from sparkfsm.triangulation.registration import loose_error_px, triangulate_and_register
from sparkfsm.triangulation.rig_joining import assemble
from sparkfsm.triangulation.strays import resect_strays

Split = Callable[[Blocks[Triangulation], Scene, bool], tuple[Scene, list[Decision]]]  # as `split_models`
_SETTLED = 0.9  # A pass that keeps this share of its cost moved too little for new points to change much.


@dataclass(frozen=True)
class State:
    """All that the next pass needs, and so all that a checkpoint holds."""

    scene: Scene
    passes: list[dict[str, Any]]
    dropped: Flags  # (N,) views that lost their pose
    held: Flags | None = None  # (C, LENS_SIZE) the intrinsics that the first pass could not see
    decisions: tuple[Decision, ...] = ()

    def has(self, decision: str) -> bool:
        return any(each.decision == decision for each in self.decisions)


@dataclass(frozen=True)
class Refined:
    state: State
    blocks: Blocks[Triangulation]  # as the last pass began
    points: Blocks[Points]
    uncertainty: Uncertainty
    excessive_loss: float | None = None  # the share of observations that the passes lost, if it refutes the model
    remeasuring: dict[str, Any] | None = None  # the summary of `Remeasured`
    sigma_px: float = np.nan  # the standard deviation of an observation whose weight is 1


@dataclass(frozen=True)
class Remeasured:
    points: Blocks[Points] | None  # None if the full photos gave nothing better
    summary: dict[str, Any]


@dataclass(frozen=True)
class Remeasuring:
    """How a settled model gets more precise observations for one last pass."""

    measure: Callable[[Blocks[Points], Scene, float], Remeasured]  # from the points, their scene and the loss's scale
    may_revise_lenses: bool
    count_domes: Callable[[Scene, Floats], int]  # from a scene and the depths of its views


@dataclass(frozen=True)
class _Pass:
    """One adjustment of one triangulation."""

    anchored: Anchored
    points: Blocks[Points]
    noise: Noise
    goal: Goal
    outcome: Outcome

    def record(self) -> dict[str, Any]:
        rounds = [vars(each) for each in self.outcome.rounds]
        return {"rounds": rounds, "stopped": str(self.outcome.stopped), **vars(self.noise)}


def refine(
    initial: Blocks[Triangulation],
    state: State,
    expected: Cameras,
    survey: Survey,
    solver: Solver,
    split: Split,
    options: Options,
    on_round: Callable[[], None],
    on_pass: Callable[[State], None],
    remeasuring: Remeasuring | None = None,
) -> Refined:
    """Triangulates and adjusts in turn until the cost settles. A model that is then revised gets another pass."""
    if options.adjust.max_rounds == 0:
        return Refined(state, initial, initial.map(Triangulation.points).keep(), Uncertainty.unknown(state.scene))
    while True:
        # The first pass leaves each view free: poses that far from their rig would lose their points to it.
        rigs = survey.rigs if state.passes else None
        blocks, start = _triangulated_anew(initial, state, rigs, options) if state.passes else (initial, state)
        done = _adjust(blocks, start, rigs, expected, survey, solver, options, on_round)
        state = _state_after(start, done, expected, options)
        if len(state.passes) > len(start.passes) and _is_settled(state, rigs, options):
            # A split is meant to cost the observations of the look-alikes that it parts.
            is_split = state.has(MODEL_SPLIT)
            loss = None if is_split else excessive_loss(initial, blocks, state.scene, state.passes, options)
            scene, decisions = _revised(blocks, state, done, survey, solver, split, options, loss is not None)
            if not decisions:
                summary = None
                if remeasuring and loss is None:
                    state, done, summary = _remeasured(state, done, remeasuring, solver, options)
                finished = _finished(blocks, state, done, survey, options)
                return replace(finished, excessive_loss=loss, remeasuring=summary)
            state = _with_revision(state, scene, decisions)
        done.points.release()
        del done  # Its curvature is the driver's largest array.
        if blocks is not initial:
            blocks.release()
        # A checkpoint has no vibration, so a resumed run finds it again.
        if state.passes and not state.scene.vibration:
            on_pass(state)


def _triangulated_anew(
    initial: Blocks[Triangulation], state: State, rigs: Rigs | None, options: Options
) -> tuple[Blocks[Triangulation], State]:
    scene, limit_px = state.scene, state.scene.limits_px(options.adjust.max_error_px)
    if rigs and len(state.passes) == 1:  # The views are about to be moved on to their rigs for the first time.
        limit_px = loose_error_px(scene)
    scene = assemble(scene, rigs) if rigs else scene
    # The repeated structure that a split has parted would join the parts again.
    may_grow = not state.has(MODEL_SPLIT)
    tracks = initial.map(steadied, initial.scenes(scene)) if scene.vibration else initial
    blocks, scene, lost = triangulate_and_register(tracks, scene, limit_px, options.triangulate, may_grow)
    decisions = list[Decision]()
    if may_grow and options.adjust.resect_strays:
        mended, decisions = resect_strays(blocks, scene, limit_px, options.triangulate)
    if decisions:
        earlier, moved = blocks, (mended.centers != scene.centers).any(1)
        blocks, scene, _ = triangulate_and_register(earlier, mended, limit_px, options.triangulate, moved=moved)
        earlier.release()
    if scene.vibration:
        steady, blocks = blocks, blocks.map(with_measured_pixels, initial).keep()
        list(blocks.map(bool).collect())  # Executors keep the blocks only once they are used.
        steady.release()
    dropped = (state.dropped | lost) & ~scene.posed
    return blocks, replace(state, scene=scene, dropped=dropped, decisions=(*state.decisions, *decisions))


def _adjust(
    blocks: Blocks[Triangulation],
    state: State,
    rigs: Rigs | None,
    expected: Cameras,
    survey: Survey,
    solver: Solver,
    options: Options,
    on_round: Callable[[], None],
) -> _Pass:
    """Moves each model into the frame of its references, and minimises the cost there."""
    anchored = anchor(state.scene, survey, options.geo)
    points = blocks.map(partial(_moved_points, anchored.moves), blocks.scenes(state.scene)).keep()
    scene = completed(anchored.scene, rigs) if rigs else anchored.scene
    if _models_shutter(state, options):
        scene = with_shutter(survey, set(anchored.sites), options.adjust, scene)
    noise = measure_noise(points, scene)
    small_step = noise.small_step(scene) if state.passes else noise.harmless_step()
    priors = Priors(
        LensPrior(expected, state.held),
        *_reference_terms(anchored),
        *(_instrument_terms(survey.instruments(anchored)) if options.geo.use_instruments else []),
        *([VibrationPrior()] if scene.vibration else []),
    )
    goal = Goal(priors, noise.loss_scale_px, options.adjust.max_rounds, small_step, on_round, rigs)
    return _Pass(anchored, points, noise, goal, solver.adjust(points, scene, goal))


def _reference_terms(anchored: Anchored) -> Iterator[Term]:
    """A prior for each kind of reference that the set has."""
    if np.isfinite(anchored.positions).any():
        yield PositionPrior(anchored.positions, anchored.position_sigmas)
    if anchored.control and anchored.weights is not None:
        yield ControlPrior(anchored.control, anchored.weights)


def _instrument_terms(instruments: Instruments) -> Iterator[Term]:
    if np.isfinite(instruments.cam_from_world).any():
        yield RotationPrior(instruments.cam_from_world, instruments.rotation_sigmas_rad)
    if np.isfinite(instruments.heights_m).any():
        yield HeightPrior(instruments.heights_m, instruments.height_sigmas_m)


def _state_after(start: State, done: _Pass, expected: Cameras, options: Options) -> State:
    """Records the pass. Unless that is decided, it also decides which intrinsics the pictures cannot tell."""
    state = replace(start, scene=done.outcome.scene, passes=[*start.passes, done.record()])
    # Control points tell the focal length where the pictures do not.
    if state.held is not None or not options.adjust.hold_unseen or done.anchored.control:
        return state
    held, decisions = unseen_intrinsics(done.points, done.outcome, done.goal, expected)
    state = replace(state, held=held, decisions=(*state.decisions, *decisions))
    if held[:, CX].any() and not state.has(PRINCIPAL_MOVED):
        # The principal points were free in vain, and have bent the poses. The pass is made again without them.
        return replace(state, scene=start.scene, passes=start.passes)
    return state


def _is_settled(state: State, rigs: Rigs | None, options: Options) -> bool:
    """Another pass pays only if the last one started far from where it ended."""
    if len(state.passes) >= options.adjust.max_passes:
        return True
    comparable = state.passes[1:] if rigs else state.passes  # The first pass ignores rigs.
    return (
        len(comparable) >= 2 and comparable[-1]["rounds"][-1]["cost"] > _SETTLED * comparable[-1]["rounds"][0]["cost"]
    )


def _revised(
    blocks: Blocks[Triangulation],
    state: State,
    done: _Pass,
    survey: Survey,
    solver: Solver,
    split: Split,
    options: Options,
    has_lost_many: bool,
) -> tuple[Scene, list[Decision]]:
    """The first revision that the evidence bears out: vibration, a split, or a read-out time. There may be none."""
    fits_badly = has_lost_many or has_high_errors(done.noise.median_px, state.scene)
    # If the views fitted well while the first pass left them free, the fault is in their rig, and they did not shake.
    blames_rig = survey.rigs is not None and not has_high_errors(state.passes[0]["median_px"], state.scene)
    if options.adjust.detect_shutter and fits_badly and not blames_rig and not state.scene.vibration:
        scene, decisions = try_vibration(solver, blocks, state.scene, done.goal, options)
        if decisions:
            return scene, decisions
    if not state.has(MODEL_SPLIT):
        scene, decisions = split(blocks, state.scene, not state.has(POSES_DROPPED))
        if decisions:
            return scene, decisions
    if options.adjust.detect_shutter and not _models_shutter(state, options) and may_show_shutter(done.anchored):
        rolling = with_shutter(survey, set(done.anchored.sites), options.adjust, state.scene)
        return try_shutter(solver, done.points, done.outcome, done.goal, rolling)
    return state.scene, []


def _with_revision(state: State, scene: Scene, decisions: list[Decision]) -> State:
    """A torn model's cost hid what the pictures tell of the intrinsics, so the pass after its mending judges anew."""
    if any(each.decision == POSES_DROPPED for each in decisions):
        others = tuple(each for each in state.decisions if each.decision not in (FOCAL_HELD, PRINCIPAL_MOVED))
        state = replace(state, held=None, decisions=others)
    return replace(state, scene=scene, decisions=(*state.decisions, *decisions))


def _remeasured(
    state: State, done: _Pass, remeasuring: Remeasuring, solver: Solver, options: Options
) -> tuple[State, _Pass, dict[str, Any]]:
    """The last pass again, on the same points as the full photos show them, and with the lenses that those support."""
    scene = state.scene
    found = remeasuring.measure(done.points, scene, done.goal.loss_scale_px)
    if (points := found.points) is None:
        return state, done, found.summary
    done.points.release()
    done.outcome.curvature = None  # It is the driver's largest array.
    noise, last, decisions = measure_noise(points, scene), None, list[Decision]()
    if remeasuring.may_revise_lenses:
        goal = replace(done.goal, loss_scale_px=noise.loss_scale_px)
        richer, priors, decisions = with_richer_lenses(solver, points, scene, goal, noise, options.adjust.hold_unseen)
    if decisions:
        settled = points.map(partial(settled_points, loss_scale_px=noise.loss_scale_px), points.scenes(richer)).keep()
        last = _last_pass(done, settled, richer, measure_noise(settled, richer), priors, solver)
        # Over flat ground, more terms of distortion can buy a lower error with a dome, which is no gain.
        depths = measure_depths(points, scene)
        if remeasuring.count_domes(last.outcome.scene, depths) > remeasuring.count_domes(scene, depths):
            last, decisions = None, []
        (points if last else settled).release()
    last = last or _last_pass(done, points, scene, noise, done.goal.priors, solver)
    state = replace(state, scene=last.outcome.scene, passes=[*state.passes, last.record()])
    return replace(state, decisions=(*state.decisions, *decisions)), last, found.summary


def _last_pass(
    done: _Pass, points: Blocks[Points], scene: Scene, noise: Noise, priors: Priors, solver: Solver
) -> _Pass:
    goal = replace(done.goal, priors=priors, loss_scale_px=noise.loss_scale_px, small_step=noise.small_step(scene))
    return _Pass(done.anchored, points, noise, goal, solver.adjust(points, scene, goal))


def _finished(blocks: Blocks[Triangulation], state: State, done: _Pass, survey: Survey, options: Options) -> Refined:
    if state.scene.vibration:
        scene, decisions = without_outvoted_views(state.scene, survey, options.geo)
        state = replace(state, scene=scene, decisions=(*state.decisions, *decisions))
    inliers = partial(without_outliers, done.noise, options.adjust.max_error_px)
    points = done.points.map(inliers, done.points.scenes(state.scene)).keep()
    uncertainty = measure_uncertainty(done.points, done.outcome, done.goal)
    return Refined(state, blocks, points, uncertainty, sigma_px=done.noise.sigma_px)


def _models_shutter(state: State, options: Options) -> bool:
    return options.adjust.rolling_shutter or state.has(SHUTTER_MODELLED)


def _moved_points(moves: dict[int, Similarity], block: Triangulation, scene: Scene) -> Points:
    return move_points(block.points(), scene, {model: move.apply for model, move in moves.items()})
