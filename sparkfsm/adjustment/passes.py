"""Bundle adjustment (paper 4.4) in passes. Between them, tracks are triangulated anew from the better poses,
which drops outliers and takes back observations that the drift had cost."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparkfsm.adjustment.choice import Solver
from sparkfsm.adjustment.holding import unseen_intrinsics
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.residuals import reprojection_errors, settled_points
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.adjustment.shutter import may_show_shutter, try_shutter, with_shutter
from sparkfsm.adjustment.statistics import measure_noise
from sparkfsm.adjustment.uncertainty import Uncertainty, measure_uncertainty
from sparkfsm.geo.anchoring import Survey, anchor
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import MODEL_SPLIT, POSES_DROPPED, PRINCIPAL_MOVED, SHUTTER_MODELLED, Decision
from sparkfsm.geometry.projection import CX
from sparkfsm.geometry.rigs import Rigs, completed
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.tracks import Points, Triangulation
from sparkfsm.numerics.arrays import Flags, Ints, Positions
from sparkfsm.options.declarations import Options
from sparkfsm.triangulation.registration import loose_error_px, triangulate_and_register
from sparkfsm.triangulation.rig_joining import assemble

Split = Callable[[Blocks[Triangulation], Scene, bool], tuple[Scene, list[Decision]]]  # as `split_models`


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
) -> Refined:
    """Once the passes have settled, a model that does not hold together, or shows a shutter, gets one more."""
    if options.adjust.max_rounds == 0:
        return Refined(state, initial, initial.map(Triangulation.points).keep(), Uncertainty.unknown(state.scene))
    while True:
        # The first pass leaves each view free: poses that far from their rig would lose their points to it.
        rigs = survey.rigs if state.passes else None
        blocks, state = _triangulated_anew(initial, state, rigs, options) if state.passes else (initial, state)
        anchored = anchor(state.scene, survey, options.geo)
        points = blocks.map(partial(_moved_points, anchored.moves), blocks.scenes(state.scene)).keep()
        scene = completed(anchored.scene, rigs) if rigs else anchored.scene
        rolling = partial(with_shutter, survey, set(anchored.sites), options.adjust)
        is_rolling = options.adjust.rolling_shutter or state.has(SHUTTER_MODELLED)
        scene = rolling(scene) if is_rolling else scene
        noise = measure_noise(points, scene)
        references = anchored.positions, anchored.position_sigmas, anchored.control, anchored.weights
        small_step = noise.small_step(scene) if state.passes else noise.harmless_step()
        priors = Priors(expected, *references, state.held)
        goal = Goal(priors, noise.loss_scale_px, options.adjust.max_rounds, small_step, on_round, rigs)
        outcome = solver.adjust(points, scene, goal)
        record = {"rounds": [vars(each) for each in outcome.rounds], "stopped": str(outcome.stopped), **vars(noise)}
        start, state = state, replace(state, scene=outcome.scene, passes=[*state.passes, record])
        # Control points tell the focal length where the pictures do not.
        if state.held is None and options.adjust.hold_unseen and not anchored.control:
            held, decisions = unseen_intrinsics(outcome, priors, expected)
            state = replace(state, held=held, decisions=(*state.decisions, *decisions))
            if held[:, CX].any() and not state.has(PRINCIPAL_MOVED):  # a freedom that was refused leaves no trace
                state = replace(state, scene=start.scene, passes=[])
        if len(state.passes) >= options.adjust.max_passes or _settled(state.passes[bool(rigs) :]):
            scene, decisions = state.scene, []
            if not state.has(MODEL_SPLIT):
                scene, decisions = split(blocks, scene, not state.has(POSES_DROPPED))
            if not decisions and not is_rolling and options.adjust.detect_shutter and may_show_shutter(anchored):
                scene, decisions = try_shutter(solver, points, outcome, goal, rolling(scene))
            if not decisions:
                filtered = partial(_filtered, noise.loss_scale_px, options.adjust.max_error_px)
                final = points.map(filtered, points.scenes(outcome.scene)).keep()
                return Refined(state, blocks, final, measure_uncertainty(points, outcome, goal))
            state = replace(state, scene=scene, decisions=(*state.decisions, *decisions))
        del outcome  # its curvature is the driver's largest array
        points.release()
        if blocks is not initial:
            blocks.release()
        if state.passes:
            on_pass(state)


def _triangulated_anew(
    initial: Blocks[Triangulation], state: State, rigs: Rigs | None, options: Options
) -> tuple[Blocks[Triangulation], State]:
    scene, limit_px = state.scene, state.scene.limits_px(options.adjust.max_error_px)
    if rigs:
        scene, limit_px = assemble(scene, rigs), loose_error_px(scene) if len(state.passes) == 1 else limit_px
    # The look-alikes that a split has parted would join the parts again.
    blocks, scene, lost = triangulate_and_register(
        initial, scene, limit_px, options.triangulate, not state.has(MODEL_SPLIT)
    )
    return blocks, replace(state, scene=scene, dropped=(state.dropped | lost) & ~scene.posed)


def _settled(passes: list[dict[str, Any]]) -> bool:
    """Another pass pays only if the last one started far from where it ended."""
    return len(passes) >= 2 and passes[-1]["rounds"][-1]["cost"] > 0.9 * passes[-1]["rounds"][0]["cost"]


def _moved_points(moves: dict[int, Any], block: Triangulation, scene: Scene) -> Points:
    return move_points(block.points(), scene, {model: move.apply for model, move in moves.items()})


def point_models(points: Points, scene: Scene) -> Ints:
    return scene.models[scene.views_of(points.observations.image_ids[points.starts[:-1]])]


def move_points(points: Points, scene: Scene, moves: dict[int, Callable[[Positions], Positions]]) -> Points:
    """Each model's points by that model's function."""
    models, xyz = point_models(points, scene), points.xyz.copy()
    for model in np.unique(models):
        xyz[models == model] = moves[model](xyz[models == model])
    return replace(points, xyz=xyz)


def _filtered(loss_scale_px: float, max_error_px: float, points: Points, scene: Scene) -> Points:
    points = settled_points(points, scene, loss_scale_px)
    limits_px = scene.limits_px(max_error_px)[scene.views_of(points.observations.image_ids)]
    return points.keeping(reprojection_errors(points, scene) <= limits_px)
