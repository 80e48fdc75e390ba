"""What is tried on a model whose cost has settled. Each revision that the evidence bears out earns another pass."""

from dataclasses import replace

from sparkfsm.checks.cameras.shutter import may_show_shutter, try_shutter, with_shutter
from sparkfsm.checks.cameras.vibration import has_high_errors, try_vibration
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.tracks import Triangulation
from sparkfsm.mapping.refinement.adjusting import models_shutter
from sparkfsm.mapping.refinement.loops import close_loops
from sparkfsm.mapping.refinement.regrowth import cut_and_regrow
from sparkfsm.mapping.refinement.state import Adjustment, Job, State


def revise_model(
    job: Job, state: State, blocks: Blocks[Triangulation], adjustment: Adjustment, has_lost_many: bool
) -> State | None:
    """Returns the state after the first revision that helps, or None if none does."""
    return (
        _model_vibration(job, state, blocks, adjustment, has_lost_many)
        or cut_and_regrow(job, state, blocks)
        or close_loops(job, state, blocks, adjustment)
        or _model_shutter(job, state, adjustment)
    )


def _model_vibration(
    job: Job, state: State, blocks: Blocks[Triangulation], adjustment: Adjustment, has_lost_many: bool
) -> State | None:
    """A model that fits badly may come from a camera that shook while its rows were read out."""
    if not job.options.adjust.detect_shutter or state.scene.vibration:
        return None
    if not has_lost_many and not has_high_errors(adjustment.noise.median_px, state.scene):
        return None
    # If the views fitted well while the first pass left them free, the fault is in their rig, and they did not shake.
    if job.survey.rigs is not None and not has_high_errors(state.passes[0].noise.median_px, state.scene):
        return None
    found = try_vibration(job.solver, blocks, state.scene, adjustment.goal, job.options.triangulate.min_angle_deg)
    if found is None:
        return None
    scene, decision = found
    return replace(state, scene=scene).logging(decision)


def _model_shutter(job: Job, state: State, adjustment: Adjustment) -> State | None:
    """Precise references can show that the camera travelled while its rows were read out."""
    anchored = adjustment.anchored
    if not job.options.adjust.detect_shutter or models_shutter(job, state) or not may_show_shutter(anchored):
        return None
    rolling = with_shutter(job.survey, set(anchored.sites), job.options.adjust, state.scene)
    found = try_shutter(job.solver, adjustment.points, adjustment.outcome, adjustment.goal, rolling)
    if found is None:
        return None
    scene, decision = found
    return replace(state, scene=scene, has_found_shutter=True).logging(decision)
