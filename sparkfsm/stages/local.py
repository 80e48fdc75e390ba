"""Local SfM for each overlapping cluster, largest first."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as sql

from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.local.lenses import miscalibrated_clusters
from sparkfsm.mapping.local.reconstruction import reconstruct_cluster
from sparkfsm.numerics.ragged import groups
from sparkfsm.options.declarations import Options
from sparkfsm.spark.arrow import Rows, column, from_records
from sparkfsm.spark.spread import MESSAGES, Record, map_groups, message, payloads, union
from sparkfsm.system.isolation import Crash, isolated
from sparkfsm.workspace.scenes import bare_scene, lenses_from, observations_from, pose_columns
from sparkfsm.workspace.schemas import CLUSTERS, LOCAL_POSES, TRACKS
from sparkfsm.workspace.workspace import Summary, Workspace

_NO_POSE = "it shares too few well-spread points with the other images"


def run(workspace: Workspace) -> Summary:
    scene, members = bare_scene(workspace), workspace.collect(CLUSTERS)
    views = scene.views_of(column(members, "image_id"))
    views_of = {cluster: np.sort(views[rows]) for cluster, rows in groups(column(members, "cluster_id"))}
    poses = _reconstruct(workspace, {cluster: scene.take(views) for cluster, views in views_of.items()})

    posed = poses.filter(pc.field("model_id").is_valid())
    miscalibrated, lenses = miscalibrated_clusters(
        column(posed, "cluster_id"), column(posed, "image_id"), lenses_from(posed, scene), scene
    )
    if len(miscalibrated):
        held = replace(scene, cameras=replace(scene.cameras, lenses=lenses, fixed=np.ones(len(lenses), bool)))
        again = _reconstruct(workspace, {cluster: held.take(views_of[cluster]) for cluster in miscalibrated.tolist()})
        poses = pa.concat_tables([poses.filter(~pc.field("cluster_id").isin(miscalibrated)), again])
    workspace.write(LOCAL_POSES, poses.sort_by([("cluster_id", "ascending"), ("image_id", "ascending")]))
    return {"poses": len(poses) - poses["model_id"].null_count, "miscalibrated_clusters": len(miscalibrated)}


def _reconstruct(workspace: Workspace, scenes: dict[int, Scene]) -> pa.Table:
    queue = sorted(scenes.items(), key=lambda item: -len(item[1]))
    keys = np.repeat(np.arange(len(queue), dtype=np.int32), [len(scene) for _, scene in queue])
    members = pa.table({"key": keys, "image_id": np.concatenate([scene.image_ids for _, scene in queue])})
    tracks = workspace.read(TRACKS).drop("owners").join(sql.broadcast(workspace.frame(members)), "image_id")
    work = union(tracks, workspace.frame(from_records(MESSAGES, (message(*item) for item in enumerate(queue)))))
    solve = workspace.counted(partial(_solve_cluster, workspace.options), len(members), "images")
    return map_groups(work, len(queue), solve, LOCAL_POSES.schema).toArrow().cast(LOCAL_POSES.schema)


def _solve_cluster(options: Options, _: int, rows: Rows) -> Iterator[Record]:
    cluster_id, scene = payloads(rows)[0]
    tracks = Observations.by_track([observations_from(rows.filter(pc.field("image_id").is_valid()))])
    result = isolated(reconstruct_cluster, tracks, scene, options)
    if isinstance(result, Crash):
        reason = f"its cluster crashed the local mapper ({result.cause})"
    else:
        scene, reason = result.scene, _NO_POSE
        views = np.flatnonzero(scene.posed)
        poses = pose_columns(scene, views)
        for nth, view in enumerate(views):
            later = view + np.flatnonzero(result.shared_points[view, view:])
            links = {"partners": scene.image_ids[later], "shared_points": result.shared_points[view, later]}
            yield {"cluster_id": cluster_id, **links, **{name: values[nth] for name, values in poses.items()}}
    for image_id in scene.image_ids[~scene.posed]:
        yield {"cluster_id": cluster_id, "image_id": image_id, "reason": reason}
