"""A pass starts with new points. They drop the outliers, and take back the observations that the drift had cost."""

from dataclasses import replace

from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Triangulation
from sparkfsm.geometry.triangulation.registration import loose_error_px, resect_strays, triangulate_and_register
from sparkfsm.geometry.triangulation.rig_joining import join_by_rigs
from sparkfsm.mapping.refinement.state import Job, State


def triangulate_anew(job: Job, state: State) -> tuple[Blocks[Triangulation], State]:
    """Returns new points, and the state with the views that were registered against them, or that lost their pose."""
    if not state.passes:
        return job.tracks, state  # The first pass takes the points of the stage `triangulate`.
    limits_px = _limits_px(job, state)
    scene = join_by_rigs(state.scene, job.survey.rigs) if job.survey.rigs else state.scene
    tracks = job.tracks.map(_with_steady_pixels, job.tracks.scenes(scene)) if scene.vibration else job.tracks
    # The repeated structure that a split has parted would join the parts again.
    may_grow = not state.is_split
    blocks, scene, _ = triangulate_and_register(tracks, scene, limits_px, job.options.triangulate, may_grow)
    state = replace(state, scene=scene)
    if may_grow and job.options.adjust.resect_strays:
        blocks, state = _with_strays_resected(job, blocks, state, limits_px)
    if state.scene.vibration:
        blocks = _without_steadying(blocks, job.tracks)
    return blocks, state


def _limits_px(job: Job, state: State) -> Floats:
    """(N,) the largest error of an observation. It is loose when the views first move on to their rigs."""
    if job.survey.rigs and len(state.passes) == 1:
        return loose_error_px(state.scene)
    return state.scene.limits_px(job.options.adjust.max_error_px)


def _with_strays_resected(
    job: Job, blocks: Blocks[Triangulation], state: State, limits_px: Floats
) -> tuple[Blocks[Triangulation], State]:
    """Poses again the views that fit badly or have no pose, and triangulates their tracks once more."""
    resected, resections = resect_strays(blocks, state.scene, limits_px, job.options.triangulate)
    if not resections:
        return blocks, state
    moved = (resected.centers != state.scene.centers).any(1)
    new_blocks, scene, _ = triangulate_and_register(blocks, resected, limits_px, job.options.triangulate, moved=moved)
    blocks.release()
    return new_blocks, replace(state, scene=scene).logging(*resections)


def _with_steady_pixels(block: Triangulation, scene: Scene) -> Triangulation:
    """Takes the vibration out of the keypoints, since the triangulation knows only steady cameras."""
    return replace(block, tracks=replace(block.tracks, pixels=scene.steady_pixels(block.tracks)))


def _without_steadying(steady: Blocks[Triangulation], measured: Blocks[Triangulation]) -> Blocks[Triangulation]:
    """Returns the points of `steady` with the keypoints of `measured`, since the adjustment models the vibration."""
    blocks = steady.map(_with_tracks_of, measured).keep()
    # Executors keep blocks only once they are used, which must happen before their source is released.
    list(blocks.map(bool).collect())
    steady.release()
    return blocks


def _with_tracks_of(block: Triangulation, other: Triangulation) -> Triangulation:
    return replace(block, tracks=other.tracks)
