"""Bundle adjustment (paper 4.4) in passes. Between them, tracks are triangulated anew from the better poses,
which drops outliers and takes back observations that the drift had cost."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparkfsm.adjustment.choice import Solver
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.residuals import reprojection_errors, settled_points
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.adjustment.shutter import with_velocities
from sparkfsm.adjustment.statistics import measure_noise
from sparkfsm.adjustment.uncertainty import Uncertainty, measure_uncertainty
from sparkfsm.geo.anchoring import Survey, anchor
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.rigs import completed
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.tracks import Points, Triangulation
from sparkfsm.numerics.arrays import Flags, Ints, Positions
from sparkfsm.options.declarations import Options
from sparkfsm.triangulation.registration import loose_error_px, triangulate_and_register
from sparkfsm.triangulation.rig_joining import assemble


@dataclass(frozen=True)
class State:
    """All that the next pass needs, and so all that a checkpoint holds."""

    scene: Scene
    passes: list[dict[str, Any]]
    dropped: Flags  # (N,) views that lost their pose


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
    options: Options,
    on_round: Callable[[], None],
    on_pass: Callable[[State], None],
) -> Refined:
    if options.adjust.max_rounds == 0:
        return Refined(state, initial, initial.map(Triangulation.points).keep(), Uncertainty.unknown(state.scene))
    while True:
        blocks, scene, dropped = initial, state.scene, state.dropped
        # The first pass leaves each view free: poses that far from their rig would lose their points to it.
        rigs = survey.rigs if state.passes else None
        if state.passes:
            limit_px = scene.limits_px(options.adjust.max_error_px)
            if rigs:
                scene, limit_px = assemble(scene, rigs), loose_error_px(scene) if len(state.passes) == 1 else limit_px
            blocks, scene, lost = triangulate_and_register(initial, scene, limit_px, options.triangulate)
            dropped = (dropped | lost) & ~scene.posed
        anchored = anchor(scene, survey, options.geo)
        points = blocks.map(partial(_moved_points, anchored.moves), blocks.scenes(scene)).keep()
        scene = with_velocities(
            completed(anchored.scene, rigs) if rigs else anchored.scene, survey, set(anchored.sites), options.adjust
        )
        noise = measure_noise(points, scene)
        priors = Priors(expected, anchored.positions, anchored.position_sigmas, anchored.control, anchored.weights)
        small_step = noise.small_step(scene) if state.passes else noise.harmless_step()
        goal = Goal(priors, noise.loss_scale_px, options.adjust.max_rounds, small_step, on_round, rigs)
        outcome = solver.adjust(points, scene, goal)
        record = {"rounds": [vars(each) for each in outcome.rounds], "stopped": str(outcome.stopped), **vars(noise)}
        state = State(outcome.scene, [*state.passes, record], dropped)
        if len(state.passes) >= options.adjust.max_passes or _settled(state.passes[bool(rigs) :]):
            filtered = partial(_filtered, noise.loss_scale_px, options.adjust.max_error_px)
            final = points.map(filtered, points.scenes(outcome.scene)).keep()
            return Refined(state, blocks, final, measure_uncertainty(points, outcome, goal))
        del outcome  # its curvature is the driver's largest array
        points.release()
        if blocks is not initial:
            blocks.release()
        on_pass(state)


def _settled(passes: list[dict[str, Any]]) -> bool:
    """Another pass pays only if the last one started far from where it ended."""
    costs = [each["cost"] for each in passes[-1]["rounds"]]
    return len(passes) >= 2 and costs[-1] > 0.9 * costs[0]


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
