"""Points for each independent cluster, from the averaged poses. Left-over images are registered against them."""

import pickle
from collections.abc import Iterator
from typing import Any

import numpy as np

from sparkfsm.geometry.tracks import Block, Observations
from sparkfsm.mapping.refinement.registration import loose_error_px, triangulate_and_register
from sparkfsm.runs import groups
from sparkfsm.stages.diagnosis import no_poses
from sparkfsm.tables.engine.arrow import Rows, from_columns, unpack_all
from sparkfsm.tables.engine.blocks import BlocksOnSpark
from sparkfsm.tables.engine.spread import PARCELS, Record, map_batches, parcel
from sparkfsm.tables.scenes import (
    block_records,
    cluster_tasks,
    gather_blocks,
    observations_from,
    pose_columns,
    read_scene,
)
from sparkfsm.tables.schemas import AVERAGED_POSES, INITIAL_POINTS, INITIAL_POSES, TRACKS
from sparkfsm.tables.workspace import Json, Workspace


def run(workspace: Workspace) -> Json:
    scene = read_scene(workspace, AVERAGED_POSES)
    pieces = map_batches(workspace.read(TRACKS), _to_owners, PARCELS)
    tracks = gather_blocks(workspace, pieces, _gather)
    blocks, scene, dropped = triangulate_and_register(
        tracks, scene, loose_error_px(scene), workspace.options.triangulate
    )
    if not scene.posed.any():
        raise no_poses(workspace)
    assert isinstance(blocks, BlocksOnSpark)
    poses = from_columns(INITIAL_POSES.schema, pose_columns(scene, np.flatnonzero(scene.posed)))
    with workspace.writing(INITIAL_POSES, poses):
        rows = blocks.rows(block_records, INITIAL_POINTS.schema, int)
        workspace.write(INITIAL_POINTS, rows.coalesce(cluster_tasks(workspace)))
    blocks.release()
    tracks.release()
    return {"images": int(scene.posed.sum()), "dropped_images": int(dropped.sum())}


def _to_owners(rows: Rows) -> Iterator[Record]:
    observations = observations_from(rows)
    for owner, some in groups(unpack_all(rows, "owners", np.int32)):
        yield parcel(owner, observations.take(some))


def _gather(rows: list[Any]) -> Block:
    return Block.without_points(Observations.by_track([pickle.loads(row.parcel) for row in rows]))
