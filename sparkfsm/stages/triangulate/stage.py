"""Points for each independent cluster, from the averaged poses. Left-over images are registered against them."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from sparkfsm.checks.splitting import torn_beyond
from sparkfsm.checks.tears import Neighbours, split_at, split_off
from sparkfsm.errors import NoModelError
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import UNFOLDED, Decision
from sparkfsm.geometry.numerics.arrays import Flags, Ints
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations, Triangulation
from sparkfsm.geometry.triangulation.registration import loose_error_px, triangulate_and_register
from sparkfsm.options import TriangulationOptions
from sparkfsm.spark.arrow import Rows, unpack_all
from sparkfsm.spark.blocks import block_rows
from sparkfsm.spark.spread import MESSAGES, Record, by_key, map_batches, message, payloads, shared
from sparkfsm.stages.local.local_models import moving_tracks, pose_rows
from sparkfsm.stages.triangulate.path_models import PathModel, map_along_path
from sparkfsm.store import scenes
from sparkfsm.store.neighbours import read_neighbours
from sparkfsm.store.schemas import (
    AVERAGED_POSES,
    INITIAL_POINTS,
    INITIAL_POSES,
    TRACKS,
    UNFOLDED_LOCAL_POSES,
    UNFOLDED_POSES,
)
from sparkfsm.store.workspace import Summary, Workspace

_WIDE = 4  # A fold tears a pair by many times the loose limit. The adjustment closes a smaller gap by itself.
_FEW_VIEWS = 5  # Fewer are strays and not a fold, and the adjustment drops them.


class _Model(NamedTuple):
    blocks: Blocks[Triangulation]
    scene: Scene
    dropped: Flags  # (N,) the views that lost their pose


class _Unfolded(NamedTuple):
    """A second try that is better than the first."""

    path: PathModel
    model: _Model  # triangulated from its poses
    decision: Decision


def run(workspace: Workspace) -> Summary:
    """Triangulates from the averaged poses. If those are folded, it maps the set again, and keeps the better model."""
    options = workspace.options.triangulate
    tracks = _tracks_by_owner(workspace)
    model = _triangulate(tracks, scenes.read_scene(workspace, AVERAGED_POSES), options)
    unfolded = _unfold(workspace, tracks, model) if options.unfold else None
    decisions = []
    if unfolded:
        model.blocks.release()
        model = unfolded.model
        decisions = [unfolded.decision, *unfolded.path.decisions]
    if not model.scene.posed.any():
        raise NoModelError("no poses")

    _write_second_try(workspace, unfolded.path if unfolded else None)
    workspace.write(INITIAL_POSES, pose_rows(INITIAL_POSES, model.scene))
    points = block_rows(model.blocks, scenes.triangulation_records, INITIAL_POINTS.schema, _cluster_id)
    workspace.write(INITIAL_POINTS, points)
    model.blocks.release()
    tracks.release()
    return {
        "images": int(model.scene.posed.sum()),
        "dropped_images": int(model.dropped.sum()),
        "decisions": [vars(each) for each in decisions],
    }


def _tracks_by_owner(workspace: Workspace) -> Blocks[Triangulation]:
    """Sends each track to the block of its independent cluster."""
    send = shared(workspace.engine.context, partial(_to_owners, moving_tracks(workspace)))
    pieces = map_batches(workspace.read(TRACKS), send, MESSAGES)
    return scenes.keep_blocks(workspace, by_key(pieces, scenes.block_count(workspace)), _gather)


def _triangulate(tracks: Blocks[Triangulation], scene: Scene, options: TriangulationOptions) -> _Model:
    return _Model(*triangulate_and_register(tracks, scene, loose_error_px(scene), options))


def _unfold(workspace: Workspace, tracks: Blocks[Triangulation], first: _Model) -> _Unfolded | None:
    """Maps the set along its path if the first model tears its trusted pairs apart. None if that is no better."""
    options = workspace.options.triangulate
    neighbours = read_neighbours(workspace)
    astray = _astray(first, neighbours, options.min_angle_deg)
    if astray.sum() < _FEW_VIEWS:
        return None
    path = map_along_path(workspace, first.scene, neighbours)
    second = _triangulate(tracks, path.scene, options)
    lost = _astray(second, neighbours, options.min_angle_deg) | _left_the_bulk(first.scene, second.scene)
    if lost.sum() >= astray.sum():
        second.blocks.release()
        return None
    evidence = f"mapped along their path, {lost.sum()} images are apart from the rest, where {astray.sum()} were"
    return _Unfolded(path, second, Decision.on(first.scene.image_ids[astray], UNFOLDED, evidence))


def _astray(model: _Model, neighbours: Neighbours, min_angle_deg: float) -> Flags:
    """(N,) flags the views that torn pairs part from the bulk of their model."""
    scene = model.scene
    torn = torn_beyond(_WIDE * loose_error_px(scene), model.blocks, scene, neighbours.backbone, min_angle_deg)
    return split_off(scene, split_at(scene, neighbours, torn)) if torn.any() else np.zeros(len(scene), bool)


def _left_the_bulk(before: Scene, after: Scene) -> Flags:
    """(N,) flags the views that were in the held model, or else in the largest, and no longer are."""
    was_in = before.models == before.model_weights().argmax()
    is_in = after.models == after.model_weights().argmax()
    return np.asarray(was_in & ~is_in)


def _write_second_try(workspace: Workspace, path: PathModel | None) -> None:
    """Stores what the model was made from, if that is not `local_poses` and `averaged_poses`. Else it clears that."""
    if path is None:
        for table in UNFOLDED_LOCAL_POSES, UNFOLDED_POSES:
            workspace.write_if_any(table, table.schema.empty_table())
    else:
        workspace.write_if_any(UNFOLDED_LOCAL_POSES, path.local_rows)
        workspace.write_if_any(UNFOLDED_POSES, pose_rows(UNFOLDED_POSES, path.scene))


def _cluster_id(block_number: int) -> int:
    """A block has the number of the independent cluster that owns it."""
    return block_number


def _to_owners(moving: Ints, rows: Rows) -> Iterator[Record]:
    """Yields a message for each owner of these rows' tracks, without the `moving` tracks."""
    observations = scenes.observations_from(rows)
    still = np.flatnonzero(~np.isin(observations.track_ids, moving))
    for owner, some in groups(unpack_all(rows, "owners", np.int32)[still]):
        yield message(owner, observations.take(still[some]))


def _gather(rows: Rows) -> Triangulation:
    return Triangulation.without_points(Observations.by_track(payloads(rows)))
