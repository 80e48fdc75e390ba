"""The adjustment of one pass: its frame, its priors, its loss, and when it stops."""

from functools import partial

import numpy as np

from sparkfsm.adjustment.gps_terms import gps_terms
from sparkfsm.adjustment.points import move_points
from sparkfsm.adjustment.prior_terms import ControlPrior, LensPrior, RotationPrior, VibrationPrior
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.adjustment.statistics import measure_noise
from sparkfsm.adjustment.terms import Term
from sparkfsm.checks.cameras.shutter import with_shutter
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.georeferencing.anchoring import Anchored, anchor
from sparkfsm.geometry.georeferencing.instruments import gimbal_rotations
from sparkfsm.geometry.rigs import snapped_to_rigs
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.similarity import Similarity
from sparkfsm.geometry.tracks import Points, Triangulation
from sparkfsm.mapping.refinement.state import Adjustment, Job, State


def adjust_with_priors(job: Job, blocks: Blocks[Triangulation], state: State) -> Adjustment:
    """Moves each model into the frame of its references, and minimises the cost there."""
    options = job.options
    is_first = not state.passes
    anchored = anchor(state.scene, job.survey, options.geo)
    points = blocks.map(partial(_moved_points, anchored.moves), blocks.scenes(state.scene)).keep()

    # The first pass leaves each view free: poses that are still far from their rig would lose their points to it.
    rigs = None if is_first else job.survey.rigs
    scene = snapped_to_rigs(anchored.scene, rigs) if rigs else anchored.scene
    if models_shutter(job, state):
        scene = with_shutter(job.survey, set(anchored.sites), options.adjust, scene)

    noise = measure_noise(points, scene)
    small_step = noise.harmless_step() if is_first else noise.small_step(scene)
    priors = _priors(job, state, anchored)
    goal = Goal(priors, noise.loss_scale_px, options.adjust.max_rounds, small_step, job.round_counter, rigs)
    return Adjustment(anchored, points, noise, goal, job.solver.adjust(points, scene, goal))


def models_shutter(job: Job, state: State) -> bool:
    """Whether the user has asked for a rolling shutter, or the references have shown one."""
    return job.options.adjust.rolling_shutter or state.has_found_shutter


def _priors(job: Job, state: State, anchored: Anchored) -> Priors:
    """Returns the prior on the lenses, and one for each kind of measurement that the set has."""
    terms: list[Term] = [LensPrior(job.expected, state.holding.held if state.holding else None)]
    terms += gps_terms(anchored.gps.values())
    if anchored.control and anchored.weights is not None:
        terms.append(ControlPrior(anchored.control, anchored.weights))
    if job.survey.gimbals_deg is not None:
        rotations, sigmas_rad = gimbal_rotations(anchored.scene, set(anchored.sites), job.survey.gimbals_deg)
        if np.isfinite(rotations).any():
            terms.append(RotationPrior(rotations, sigmas_rad))
    if state.scene.vibration:
        terms.append(VibrationPrior())
    return Priors(*terms)


def _moved_points(moves: dict[int, Similarity], block: Triangulation, scene: Scene) -> Points:
    return move_points(block.points(), scene, {model: move.apply for model, move in moves.items()})
