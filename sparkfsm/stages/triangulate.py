"""Points for each independent cluster, from the averaged poses. Left-over images are registered against them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sparkfsm.errors import NoModelError
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.tracks import Observations, Triangulation
from sparkfsm.geometry.triangulation.registration import loose_error_px, triangulate_and_register
from sparkfsm.spark.arrow import Rows, unpack_all
from sparkfsm.spark.blocks import block_rows
from sparkfsm.spark.spread import MESSAGES, Record, by_key, map_batches, message, payloads, shared
from sparkfsm.stages.local.local_models import moving_tracks, pose_rows
from sparkfsm.store import scenes
from sparkfsm.store.neighbours import with_capture_order
from sparkfsm.store.schemas import (
    AVERAGED_POSES,
    INITIAL_POINTS,
    INITIAL_POSES,
    TRACKS,
    UNFOLDED_LOCAL_POSES,
    UNFOLDED_POSES,
)
from sparkfsm.store.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    """Triangulates from the averaged poses, registers the images that have none, and joins models where it can."""
    scene = with_capture_order(workspace, scenes.read_scene(workspace, AVERAGED_POSES))
    tracks = _tracks_by_owner(workspace)
    blocks, scene, dropped = triangulate_and_register(
        tracks, scene, loose_error_px(scene), workspace.options.triangulate
    )
    if not scene.posed.any():
        raise NoModelError("no poses")

    for table in UNFOLDED_LOCAL_POSES, UNFOLDED_POSES:  # They would describe the model that this one replaces.
        workspace.write_if_any(table, table.schema.empty_table())
    workspace.write(INITIAL_POSES, pose_rows(INITIAL_POSES, scene))
    workspace.write(
        INITIAL_POINTS, block_rows(blocks, scenes.triangulation_records, INITIAL_POINTS.schema, _cluster_id)
    )
    blocks.release()
    tracks.release()
    return {"images": int(scene.posed.sum()), "dropped_images": int(dropped.sum())}


def _tracks_by_owner(workspace: Workspace) -> Blocks[Triangulation]:
    """Sends each track to the block of its independent cluster."""
    send = shared(workspace.engine.context, partial(_to_owners, moving_tracks(workspace)))
    pieces = map_batches(workspace.read(TRACKS), send, MESSAGES)
    return scenes.keep_blocks(workspace, by_key(pieces, scenes.block_count(workspace)), _gather)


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
