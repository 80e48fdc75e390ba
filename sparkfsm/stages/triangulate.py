"""Points for each independent cluster, from the averaged poses. Left-over images are registered against them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sparkfsm.doubts.splitting import torn_beyond
from sparkfsm.doubts.tears import Neighbours, split_at, split_off
from sparkfsm.errors import NoModelError
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import UNFOLDED, Decision
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations, Triangulation
from sparkfsm.numerics.arrays import Flags, Ints
from sparkfsm.numerics.ragged import groups
from sparkfsm.spark.arrow import Rows, from_columns, unpack_all
from sparkfsm.spark.blocks import block_rows
from sparkfsm.spark.spread import MESSAGES, Record, by_key, map_batches, message, payloads, shared
from sparkfsm.triangulation.registration import loose_error_px, triangulate_and_register
from sparkfsm.workspace import scenes
from sparkfsm.workspace.local_models import moving_tracks
from sparkfsm.workspace.neighbours import read_neighbours
from sparkfsm.workspace.path_models import map_along_path
from sparkfsm.workspace.schemas import AVERAGED_POSES, INITIAL_POINTS, INITIAL_POSES, TRACKS
from sparkfsm.workspace.workspace import Summary, Workspace

Found = tuple[Blocks[Triangulation], Scene, Flags]  # The points, the poses, and the views that lost theirs.
_WIDE = 4  # A fold tears a pair by many times the loose limit. The adjustment closes a smaller gap by itself.
_FEW_VIEWS = 5  # Fewer are strays and not a fold, and the adjustment drops them.


def run(workspace: Workspace) -> Summary:
    tracks, scene = _tracks_by_owner(workspace), scenes.read_scene(workspace, AVERAGED_POSES)
    found = triangulate_and_register(tracks, scene, loose_error_px(scene), workspace.options.triangulate)
    (blocks, scene, dropped), decisions = _unfolded(workspace, tracks, found)
    if not scene.posed.any():
        raise NoModelError("no poses")
    poses = from_columns(INITIAL_POSES.schema, scenes.pose_columns(scene, np.flatnonzero(scene.posed)))
    workspace.write(INITIAL_POSES, poses)
    workspace.write(INITIAL_POINTS, block_rows(blocks, scenes.triangulation_records, INITIAL_POINTS.schema, int))
    blocks.release()
    tracks.release()
    counts = {"images": int(scene.posed.sum()), "dropped_images": int(dropped.sum())}
    return counts | {"decisions": list(map(vars, decisions))}


def _tracks_by_owner(workspace: Workspace) -> Blocks[Triangulation]:
    """Sends each track to the block of its independent cluster."""
    send = shared(workspace.engine.context, partial(_to_owners, moving_tracks(workspace)))
    pieces = map_batches(workspace.read(TRACKS), send, MESSAGES)
    return scenes.keep_blocks(workspace, by_key(pieces, scenes.block_count(workspace)), _gather)


def _unfolded(workspace: Workspace, tracks: Blocks[Triangulation], found: Found) -> tuple[Found, list[Decision]]:
    """If the model tears its trusted pairs apart, the set is mapped along its path, and the better of the two stays."""
    options, neighbours, (blocks, scene, _) = workspace.options.triangulate, read_neighbours(workspace), found
    if not options.unfold or (astray := _astray(blocks, scene, neighbours, options.min_angle_deg)).sum() < _FEW_VIEWS:
        return found, []
    path = map_along_path(workspace, scene, neighbours)
    new_blocks, new_scene, _ = again = triangulate_and_register(tracks, path, loose_error_px(path), options)
    lost = _astray(new_blocks, new_scene, neighbours, options.min_angle_deg) | _left_the_bulk(scene, new_scene)
    if lost.sum() >= astray.sum():
        new_blocks.release()
        return found, []
    blocks.release()
    evidence = f"mapped along their path, {lost.sum()} images are apart from the rest, where {astray.sum()} were"
    return again, [Decision.on(scene.image_ids[astray], UNFOLDED, evidence)]


def _astray(blocks: Blocks[Triangulation], scene: Scene, neighbours: Neighbours, min_angle_deg: float) -> Flags:
    """(N,) flags the views that torn pairs part from the bulk of their model."""
    pairs = neighbours.backbone
    torn = torn_beyond(_WIDE * loose_error_px(scene), blocks, scene, pairs, min_angle_deg)
    return split_off(scene, split_at(scene, neighbours, torn)) if torn.any() else np.zeros(len(scene), bool)


def _left_the_bulk(before: Scene, after: Scene) -> Flags:
    """(N,) flags the views that were in the held model, or else in the largest, and no longer are."""
    was_in, is_in = (scene.models == scene.model_weights().argmax() for scene in (before, after))
    return np.asarray(was_in & ~is_in)


def _to_owners(moving: Ints, rows: Rows) -> Iterator[Record]:
    observations = scenes.observations_from(rows)
    still = np.flatnonzero(~np.isin(observations.track_ids, moving))
    for owner, some in groups(unpack_all(rows, "owners", np.int32)[still]):
        yield message(owner, observations.take(still[some]))


def _gather(rows: Rows) -> Triangulation:
    return Triangulation.without_points(Observations.by_track(payloads(rows)))
