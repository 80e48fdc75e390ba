"""Points for each independent cluster, from the averaged poses. Left-over images are registered against them."""

from collections.abc import Iterator

import numpy as np

from sparkfsm.errors import NoModelError
from sparkfsm.geometry.tracks import Observations, Triangulation
from sparkfsm.numerics.ragged import groups
from sparkfsm.spark.arrow import Rows, from_columns, unpack_all
from sparkfsm.spark.blocks import block_rows
from sparkfsm.spark.spread import MESSAGES, Record, by_key, map_batches, message, payloads
from sparkfsm.triangulation.registration import loose_error_px, triangulate_and_register
from sparkfsm.workspace import scenes
from sparkfsm.workspace.schemas import AVERAGED_POSES, INITIAL_POINTS, INITIAL_POSES, TRACKS
from sparkfsm.workspace.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    scene = scenes.read_scene(workspace, AVERAGED_POSES)
    pieces = map_batches(workspace.read(TRACKS), _to_owners, MESSAGES)
    tracks = scenes.keep_blocks(workspace, by_key(pieces, scenes.cluster_tasks(workspace)), _gather)
    blocks, scene, dropped = triangulate_and_register(
        tracks, scene, loose_error_px(scene), workspace.options.triangulate
    )
    if not scene.posed.any():
        raise NoModelError("no poses")
    poses = from_columns(INITIAL_POSES.schema, scenes.pose_columns(scene, np.flatnonzero(scene.posed)))
    workspace.write(INITIAL_POSES, poses)
    workspace.write(INITIAL_POINTS, block_rows(blocks, scenes.triangulation_records, INITIAL_POINTS.schema, int))
    blocks.release()
    tracks.release()
    return {"images": int(scene.posed.sum()), "dropped_images": int(dropped.sum())}


def _to_owners(rows: Rows) -> Iterator[Record]:
    observations = scenes.observations_from(rows)
    for owner, some in groups(unpack_all(rows, "owners", np.int32)):
        yield message(owner, observations.take(some))


def _gather(rows: Rows) -> Triangulation:
    return Triangulation.without_points(Observations.by_track(payloads(rows)))
