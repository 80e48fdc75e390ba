"""Verify, cut, regrow: what the judge cuts off is grown on again by resection, in the order of trust."""

from dataclasses import replace

from sparkfsm.checks.judge import cut_model
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import MODEL_SPLIT, POSES_DROPPED, Decision
from sparkfsm.geometry.tracks import Triangulation
from sparkfsm.geometry.triangulation.registration import (
    loose_error_px,
    resect_strays,
    triangulate_and_register,
    triangulate_blocks,
)
from sparkfsm.mapping.refinement.state import Job, State

_MOST_REGROWTHS = 2  # The first may only move a tear from a few strays to their neighbours.


def cut_and_regrow(job: Job, state: State, blocks: Blocks[Triangulation]) -> State | None:
    """Returns None for a sound model. If it does not grow together, or the fault keeps coming back, it stays cut."""
    options = job.options.triangulate
    if state.is_split or not job.options.adjust.split or not state.scene.posed.any():
        return None
    if not (cut := cut_model(blocks, state.scene, job.neighbours, options.min_angle_deg, job.has_scale)):
        return None
    ids = state.scene.image_ids
    sound = cut.parts.without(cut.beside)
    if state.regrowths < _MOST_REGROWTHS:
        sound = sound.without(cut.astray)
        points, scene, _ = triangulate_and_register(blocks, sound, loose_error_px(sound), options)
        points.release()
        scene = scene.largest_first()
        is_whole = scene.models.max() <= state.scene.models.max()
        decision = Decision.on(ids[cut.parted], POSES_DROPPED if is_whole else MODEL_SPLIT, cut.evidence)
        # A torn model's cost hid what the pictures tell of the intrinsics, so the next pass judges them anew.
        return replace(state, scene=scene, regrowths=state.regrowths + 1, holding=None).logging(decision)
    points = triangulate_blocks(blocks, sound, sound.limits_px(), options.min_angle_deg)
    scene = resect_strays(points, sound, sound.limits_px(), options)[0].largest_first()
    return replace(state, scene=scene, is_split=True).logging(Decision.on(ids[cut.parted], MODEL_SPLIT, cut.evidence))
