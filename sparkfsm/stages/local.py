"""Local SfM for each overlapping cluster, largest first."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.geometry.projection import LENS_SIZE
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.local.lenses import LocalLenses, agree_on_cameras, miscalibrated_clusters
from sparkfsm.mapping.local.reconstruction import Cluster, reconstruct_cluster
from sparkfsm.numerics.graphs import subgraph
from sparkfsm.numerics.ragged import groups
from sparkfsm.options.declarations import Options
from sparkfsm.spark.arrow import Rows, column
from sparkfsm.spark.spread import Record, map_items, shared
from sparkfsm.system.isolation import Crash, isolated
from sparkfsm.workspace.neighbours import match_counts, read_neighbours
from sparkfsm.workspace.parquet import Lookup
from sparkfsm.workspace.revisions import revised_rows, revision_notes
from sparkfsm.workspace.rigs import rig_cameras
from sparkfsm.workspace.scenes import bare_scene, observations_from, pose_columns, used_images
from sparkfsm.workspace.schemas import BOOL, CLUSTERS, DOUBLES, INT, LOCAL_POSES, REVISED_CAMERAS, TRACKS
from sparkfsm.workspace.workspace import Summary, Workspace

_NO_POSE = "it shares too few well-spread points with the other images"
_FOUND = pa.schema([*LOCAL_POSES.schema, ("camera", INT), ("lens", DOUBLES), ("principal_free", BOOL)])


def run(workspace: Workspace) -> Summary:
    scene, members, matches = bare_scene(workspace), workspace.collect(CLUSTERS), match_counts(workspace)
    views, neighbours = scene.views_of(column(members, "image_id")), read_neighbours(workspace, matches)
    views_of = {cluster: np.sort(views[rows]) for cluster, rows in groups(column(members, "cluster_id"))}
    lone = not rig_cameras(used_images(workspace)).any()

    def reconstruct(clusters: Iterable[int], start: Scene, assumed: bool) -> pa.Table:
        own = ((cluster, views_of[cluster]) for cluster in clusters)
        work = {n: Cluster(start.take(v), subgraph(matches, v) > 0, neighbours.take(v), assumed, lone) for n, v in own}
        return _reconstruct(workspace, work)

    told = workspace.options.ingest.camera or workspace.options.ingest.fix_intrinsics
    poses = reconstruct(views_of, scene, not told and not workspace.summary_of("ingest")["database"])
    local = _local_lenses(poses.filter(pc.field("model_id").is_valid()), scene)
    agreed = agree_on_cameras(local, scene) if len(local.views) else scene
    if len(miscalibrated := miscalibrated_clusters(local, agreed)):
        held = replace(agreed, cameras=replace(agreed.cameras, fixed=np.ones(len(agreed.cameras), bool)))
        again = reconstruct(miscalibrated.tolist(), held, False)
        poses = pa.concat_tables([poses.filter(~pc.field("cluster_id").isin(miscalibrated)), again])
    revised = revised_rows(scene, agreed)
    poses = _with_lenses_of(revised, poses).sort_by([("cluster_id", "ascending"), ("image_id", "ascending")])
    workspace.write(LOCAL_POSES, poses.select(LOCAL_POSES.schema.names))
    workspace.write_if_any(REVISED_CAMERAS, revised)
    counts = {"poses": len(poses) - poses["model_id"].null_count, "miscalibrated_clusters": len(miscalibrated)}
    return counts | {"in_order": neighbours.ranks is not None, "warnings": revision_notes(revised)}


def _local_lenses(posed: Rows, scene: Scene) -> LocalLenses:
    clusters, views = column(posed, "cluster_id").astype(np.int64), scene.views_of(column(posed, "image_id"))
    lenses = np.array(pc.list_flatten(posed["lens"])).reshape(-1, LENS_SIZE)
    return LocalLenses(clusters, views, column(posed, "camera"), lenses, column(posed, "principal_free"))


def _with_lenses_of(revised: Rows, poses: pa.Table) -> pa.Table:
    """A revised camera's poses all get its parameters: a cluster's own may be of another model."""
    places = pc.index_in(poses["image_id"], pc.list_flatten(revised["image_ids"]))
    theirs = revised["params"].take(pc.list_parent_indices(revised["image_ids"]).take(places))
    params = pc.if_else(pc.and_(theirs.is_valid(), poses["model_id"].is_valid()), theirs, poses["params"])
    return poses.set_column(poses.schema.get_field_index("params"), _FOUND.field("params"), params)


def _reconstruct(workspace: Workspace, clusters: dict[int, Cluster]) -> pa.Table:
    queue = sorted(clusters.items(), key=lambda item: -len(item[1].scene))
    context, images = workspace.engine.context, sum(len(cluster.scene) for cluster in clusters.values())
    tracks = workspace.lookup(TRACKS, *(name for name in TRACKS.schema.names if name != "owners"))
    solve = workspace.counted(shared(context, partial(_solve_cluster, workspace.options, tracks)), images, "images")
    return map_items(context, queue, solve, _FOUND).collect()


def _solve_cluster(options: Options, stored: Lookup, work: tuple[int, Cluster]) -> Iterator[Record]:
    cluster_id, cluster = work
    tracks = Observations.by_track([observations_from(stored.rows(cluster.scene.image_ids))])
    result = isolated(reconstruct_cluster, tracks, cluster, options)
    if isinstance(result, Crash):
        scene, reason = cluster.scene, f"its cluster crashed the local mapper ({result.cause})"
    else:
        scene, reason = result.scene, _NO_POSE
        views = np.flatnonzero(scene.posed)
        poses, cameras = pose_columns(scene, views), scene.camera_rows[views]
        poses |= {"camera": cameras, "lens": scene.cameras.lenses[cameras]}
        poses |= {"principal_free": scene.cameras.principal_free[cameras].tolist()}
        for nth, view in enumerate(views):
            later = view + np.flatnonzero(result.shared_points[view, view:])
            links = {"partners": scene.image_ids[later], "shared_points": result.shared_points[view, later]}
            links["conflicts"] = scene.image_ids[view:][result.conflicts[view, view:]]
            yield {"cluster_id": cluster_id, **links, **{name: values[nth] for name, values in poses.items()}}
    for image_id in scene.image_ids[~scene.posed]:
        yield {"cluster_id": cluster_id, "image_id": image_id, "reason": reason}
