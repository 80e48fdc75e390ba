"""Local models: made on executors, a task for each cluster, and read back from their rows."""

import json
from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.geometry.decisions import Decision
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.averaging.motions import LocalPoses
from sparkfsm.mapping.local.reconstruction import Cluster, reconstruct_cluster
from sparkfsm.numerics.arrays import Ints
from sparkfsm.options.declarations import Options
from sparkfsm.spark.arrow import Rows, column
from sparkfsm.spark.spread import Record, map_items, shared
from sparkfsm.system.isolation import LIMIT_S, Crash, isolated
from sparkfsm.workspace.parquet import Lookup
from sparkfsm.workspace.scenes import lenses_from, observations_from, pose_columns, poses_from
from sparkfsm.workspace.schemas import BOOL, DOUBLES, INT, LOCAL_POSES, TEXT, TRACKS
from sparkfsm.workspace.workspace import Workspace

_SECONDS_PER_IMAGE = 60  # A mapper that takes longer hangs. The slowest clusters take about one.
_NO_POSE = "it shares too few well-spread points with the other images"
_ONLY_TURNED = "the camera turned without moving, so it shows no depth"
# A cluster's decisions travel with its first row, as JSON.
FOUND = pa.schema(
    [*LOCAL_POSES.schema, ("camera", INT), ("lens", DOUBLES), ("principal_free", BOOL), ("decisions", TEXT)]
)


def reconstruct_clusters(workspace: Workspace, clusters: dict[int, Cluster]) -> pa.Table:
    queue = sorted(clusters.items(), key=lambda item: -len(item[1].scene))
    context, images = workspace.engine.context, sum(len(cluster.scene) for cluster in clusters.values())
    tracks = workspace.lookup(TRACKS, *(name for name in TRACKS.schema.names if name != "owners"))
    solve = workspace.counted(shared(context, partial(_solve_cluster, workspace.options, tracks)), images, "images")
    return map_items(context, queue, solve, FOUND).collect()


def decisions_in(found: Rows) -> list[Decision]:
    return [Decision(**each) for text in found["decisions"].drop_null().to_pylist() for each in json.loads(text)]


def moving_tracks(workspace: Workspace) -> Ints:
    """The ids of the tracks that any cluster found to have moved."""
    return np.unique(pc.list_flatten(workspace.collect(LOCAL_POSES, "moving_tracks")["moving_tracks"]))


def local_poses_from(rows: Rows, scene: Scene) -> LocalPoses:
    rows = rows.filter(pc.field("model_id").is_valid()).sort_by(
        [("cluster_id", "ascending"), ("image_id", "ascending")]
    )
    clusters, image_ids = column(rows, "cluster_id").astype(np.int64) << 32, column(rows, "image_id")
    models = np.unique(clusters | column(rows, "model_id"), return_inverse=True)[1]
    first = np.array(pc.list_parent_indices(rows["partners"]))
    second = np.searchsorted(clusters | image_ids, clusters[first] | np.array(pc.list_flatten(rows["partners"])))
    shared, lenses = np.array(pc.list_flatten(rows["shared_points"])), lenses_from(rows, scene)
    return LocalPoses(models, scene.views_of(image_ids), *poses_from(rows), lenses, np.c_[first, second], shared)


def _solve_cluster(options: Options, stored: Lookup, work: tuple[int, Cluster]) -> Iterator[Record]:
    cluster_id, cluster = work
    tracks = Observations.by_track([observations_from(stored.rows(cluster.scene.image_ids))])
    limit_s = LIMIT_S + _SECONDS_PER_IMAGE * len(cluster.scene)
    result = isolated(reconstruct_cluster, tracks, cluster, options, limit_s=limit_s)
    if isinstance(result, Crash):
        reason = f"its cluster crashed the local mapper ({result.cause})"
        yield from ({"cluster_id": cluster_id, "image_id": each, "reason": reason} for each in cluster.scene.image_ids)
        return
    scene, views = result.scene, np.flatnonzero(result.scene.posed)
    poses, cameras = pose_columns(scene, views), scene.camera_rows[views]
    poses |= {"camera": cameras, "lens": scene.cameras.lenses[cameras]}
    poses |= {"principal_free": scene.cameras.principal_free[cameras].tolist()}
    for nth, view in enumerate(views):
        later = view + np.flatnonzero(result.shared_points[view, view:])
        links = {"partners": scene.image_ids[later], "shared_points": result.shared_points[view, later]}
        links["conflicts"] = scene.image_ids[view:][result.conflicts[view, view:]]
        if nth == 0:
            links |= {"decisions": json.dumps(list(map(vars, result.decisions))), "moving_tracks": result.moving_tracks}
        yield {"cluster_id": cluster_id, **links, **{name: values[nth] for name, values in poses.items()}}
    for view in np.flatnonzero(~scene.posed):
        reason = _ONLY_TURNED if result.only_turned[view] else _NO_POSE
        yield {"cluster_id": cluster_id, "image_id": scene.image_ids[view], "reason": reason}
