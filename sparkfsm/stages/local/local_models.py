"""Local models: made on executors, a task for each cluster, and read back from their rows."""

import json
from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.geometry.decisions import Decision
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.averaging.motions import LocalPoses
from sparkfsm.mapping.local.reconstruction import Cluster, LocalResult, reconstruct_cluster
from sparkfsm.options import Options
from sparkfsm.spark.arrow import Rows, column, from_columns
from sparkfsm.spark.spread import Record, map_items, shared
from sparkfsm.store.parquet import Lookup
from sparkfsm.store.scenes import lenses_from, observations_from, pose_columns, poses_from
from sparkfsm.store.schemas import BOOL, DOUBLES, INT, LOCAL_POSES, TEXT, TRACKS, Table
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.isolation import LIMIT_S, Crash, isolated

_SECONDS_PER_IMAGE = 60  # A mapper that takes longer hangs. The slowest clusters take about one.
_NO_POSE = "it shares too few well-spread points with the other images"
_ONLY_TURNED = "the camera turned without moving, so it shows no depth"
# A task gives the columns of `local_poses`, what it made of the cameras, and in its first row its decisions as JSON.
FOUND = pa.schema(
    [*LOCAL_POSES.schema, ("camera", INT), ("lens", DOUBLES), ("principal_free", BOOL), ("decisions", TEXT)]
)
_STORED_ORDER = [("cluster_id", "ascending"), ("image_id", "ascending")]


def reconstruct_clusters(workspace: Workspace, clusters: dict[int, Cluster]) -> pa.Table:
    """Returns a row of `FOUND` for each image of each cluster. The largest start first, so that none ends alone."""
    context = workspace.engine.context
    queue = sorted(clusters.items(), key=lambda item: -len(item[1].scene))
    images = sum(len(cluster.scene) for cluster in clusters.values())
    tracks = workspace.lookup(TRACKS, *(name for name in TRACKS.schema.names if name != "owners"))
    solve = shared(context, partial(_solve_cluster, workspace.options, tracks))
    return map_items(context, queue, workspace.counted(solve, images, "images"), FOUND).collect()


def stored_rows(found: pa.Table) -> pa.Table:
    """Returns rows of `FOUND` as rows of `local_poses`."""
    return found.sort_by(_STORED_ORDER).select(LOCAL_POSES.schema.names)


def pose_rows(table: Table, scene: Scene) -> pa.Table:
    """Returns the posed views as rows of `averaged_poses`, or of a table with its columns."""
    return from_columns(table.schema, pose_columns(scene, np.flatnonzero(scene.posed)))


def decisions_in(found: Rows) -> list[Decision]:
    """Returns the decisions of all clusters in these rows of `FOUND`."""
    return [Decision(**each) for text in found["decisions"].drop_null().to_pylist() for each in json.loads(text)]


def moving_tracks(workspace: Workspace) -> Ints:
    """Returns the ids of the tracks that any cluster found to have moved."""
    return np.unique(pc.list_flatten(workspace.collect(LOCAL_POSES, "moving_tracks")["moving_tracks"]))


def local_poses_from(rows: Rows, scene: Scene) -> LocalPoses:
    """Reads the rows of `local_poses` that have a pose. Each local model of each cluster gets a number of its own."""
    rows = rows.filter(pc.field("model_id").is_valid()).sort_by(_STORED_ORDER)
    image_ids = column(rows, "image_id")
    clusters = column(rows, "cluster_id").astype(np.int64) << 32  # The low half of a key holds a model or an image.
    models = np.unique(clusters | column(rows, "model_id"), return_inverse=True)[1]
    # A pair is a row, and the row of its partner in the same cluster.
    first = np.array(pc.list_parent_indices(rows["partners"]))
    partner_keys = clusters[first] | np.array(pc.list_flatten(rows["partners"]))
    pairs = np.c_[first, np.searchsorted(clusters | image_ids, partner_keys)]
    shared_points = np.array(pc.list_flatten(rows["shared_points"]))
    lenses = lenses_from(rows, scene)
    return LocalPoses(models, scene.views_of(image_ids), *poses_from(rows), lenses, pairs, shared_points)


def _solve_cluster(options: Options, stored: Lookup, work: tuple[int, Cluster]) -> Iterator[Record]:
    """Runs in a process of its own, so that a crash of native code costs only this cluster."""
    cluster_id, cluster = work
    tracks = Observations.by_track([observations_from(stored.rows(cluster.scene.image_ids))])
    limit_s = LIMIT_S + _SECONDS_PER_IMAGE * len(cluster.scene)
    result = isolated(reconstruct_cluster, tracks, cluster, options, limit_s=limit_s)
    if isinstance(result, Crash):
        reason = f"its cluster crashed the local mapper ({result.cause})"
        yield from ({"cluster_id": cluster_id, "image_id": each, "reason": reason} for each in cluster.scene.image_ids)
        return
    yield from _posed_records(cluster_id, result)
    for view in np.flatnonzero(~result.scene.posed):
        reason = _ONLY_TURNED if result.only_turned[view] else _NO_POSE
        yield {"cluster_id": cluster_id, "image_id": result.scene.image_ids[view], "reason": reason}


def _posed_records(cluster_id: int, result: LocalResult) -> Iterator[Record]:
    """A pair is listed with its earlier view. What concerns the whole cluster is in the first record."""
    scene = result.scene
    views = np.flatnonzero(scene.posed)
    cameras = scene.camera_rows[views]
    poses = pose_columns(scene, views) | {
        "camera": cameras,
        "lens": scene.cameras.lenses[cameras],
        "principal_free": scene.cameras.principal_free[cameras].tolist(),
    }
    for nth, view in enumerate(views):
        partners = view + np.flatnonzero(result.shared_points[view, view:])
        record = {name: values[nth] for name, values in poses.items()} | {
            "cluster_id": cluster_id,
            "partners": scene.image_ids[partners],
            "shared_points": result.shared_points[view, partners],
            "conflicts": scene.image_ids[view:][result.conflicts[view, view:]],
        }
        if nth == 0:
            record["decisions"] = json.dumps([vars(each) for each in result.decisions])
            record["moving_tracks"] = result.moving_tracks
        yield record
