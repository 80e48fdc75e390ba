"""Points for each independent cluster, from the averaged poses. Left-over images are registered against them."""

from collections.abc import Iterator

import numpy as np

from sparkfsm.doubts.tears import Neighbours, split_at, split_off, sum_agreement, torn_pairs
from sparkfsm.errors import NoModelError
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import UNFOLDED, Decision
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations, Triangulation
from sparkfsm.numerics.arrays import Flags
from sparkfsm.numerics.ragged import groups
from sparkfsm.spark.arrow import Rows, from_columns, unpack_all
from sparkfsm.spark.blocks import block_rows
from sparkfsm.spark.spread import MESSAGES, Record, by_key, map_batches, message, payloads
from sparkfsm.triangulation.registration import loose_error_px, triangulate_and_register
from sparkfsm.workspace import scenes
from sparkfsm.workspace.neighbours import read_neighbours
from sparkfsm.workspace.path_models import map_along_path
from sparkfsm.workspace.schemas import AVERAGED_POSES, INITIAL_POINTS, INITIAL_POSES, TRACKS
from sparkfsm.workspace.workspace import Summary, Workspace

_FEW_VIEWS = 5  # fewer are strays and no fold, and the adjustment drops them


def run(workspace: Workspace) -> Summary:
    scene = scenes.read_scene(workspace, AVERAGED_POSES)
    pieces = map_batches(workspace.read(TRACKS), _to_owners, MESSAGES)
    tracks = scenes.keep_blocks(workspace, by_key(pieces, scenes.cluster_tasks(workspace)), _gather)
    options, neighbours, decisions = workspace.options.triangulate, read_neighbours(workspace), []
    blocks, scene, dropped = triangulate_and_register(tracks, scene, loose_error_px(scene), options)
    if options.unfold and (astray := _astray(blocks, scene, neighbours)).sum() >= _FEW_VIEWS:
        path = map_along_path(workspace, scene, neighbours)
        again = triangulate_and_register(tracks, path, loose_error_px(path), options)
        lost = _astray(*again[:2], neighbours) | (again[1].models != 0) & (scene.models == 0)
        if lost.sum() < astray.sum():
            evidence = (
                f"mapped along their path, {lost.sum()} images are apart from the rest, where {astray.sum()} were"
            )
            decisions.append(vars(Decision.on(scene.image_ids[astray], UNFOLDED, evidence)))
            (blocks, scene, dropped), again = again, (blocks, scene, dropped)
        again[0].release()
    if not scene.posed.any():
        raise NoModelError("no poses")
    poses = from_columns(INITIAL_POSES.schema, scenes.pose_columns(scene, np.flatnonzero(scene.posed)))
    workspace.write(INITIAL_POSES, poses)
    workspace.write(INITIAL_POINTS, block_rows(blocks, scenes.triangulation_records, INITIAL_POINTS.schema, int))
    blocks.release()
    tracks.release()
    return {"images": int(scene.posed.sum()), "dropped_images": int(dropped.sum()), "decisions": decisions}


def _astray(blocks: Blocks[Triangulation], scene: Scene, neighbours: Neighbours) -> Flags:
    """(N,) flags the views that torn pairs part from the bulk of their model."""
    pairs = neighbours.backbone
    torn = torn_pairs(sum_agreement(blocks, scene, pairs), scene, pairs)
    return split_off(scene, split_at(scene, neighbours, torn)) if torn.any() else np.zeros(len(scene), bool)


def _to_owners(rows: Rows) -> Iterator[Record]:
    observations = scenes.observations_from(rows)
    for owner, some in groups(unpack_all(rows, "owners", np.int32)):
        yield message(owner, observations.take(some))


def _gather(rows: Rows) -> Triangulation:
    return Triangulation.without_points(Observations.by_track(payloads(rows)))
