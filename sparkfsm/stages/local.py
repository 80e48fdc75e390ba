"""Local SfM for each overlapping cluster, largest first."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.doubts.tears import Neighbours
from sparkfsm.geometry.projection import LENS_SIZE
from sparkfsm.geometry.scene import Scene
from sparkfsm.mapping.local.lenses import LocalLenses, agree_on_cameras, miscalibrated_clusters
from sparkfsm.mapping.local.reconstruction import Cluster
from sparkfsm.numerics.ragged import groups
from sparkfsm.spark.arrow import Rows, column
from sparkfsm.workspace.local_models import FOUND, decisions_in, reconstruct_clusters
from sparkfsm.workspace.neighbours import read_neighbours
from sparkfsm.workspace.revisions import revised_rows, revision_notes
from sparkfsm.workspace.rigs import rig_cameras
from sparkfsm.workspace.scenes import cameras_are_assumed, given_scene, mapped_clusters, used_images
from sparkfsm.workspace.schemas import KNOWN_POSES, LOCAL_POSES, REVISED_CAMERAS
from sparkfsm.workspace.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    """Reconstruct each cluster, agree on the cameras, and reconstruct again those that had other cameras."""
    scene, neighbours = given_scene(workspace), read_neighbours(workspace)
    clusters = _clusters(workspace, scene, neighbours)
    poses = reconstruct_clusters(workspace, clusters)
    decisions = decisions_in(poses)
    local = _local_lenses(poses.filter(pc.field("model_id").is_valid()), scene)
    agreed = agree_on_cameras(local, scene) if len(local.views) else scene
    if miscalibrated := miscalibrated_clusters(local, agreed).tolist():
        again = reconstruct_clusters(workspace, {n: _with_held_cameras(clusters[n], agreed) for n in miscalibrated})
        poses = pa.concat_tables([poses.filter(~pc.field("cluster_id").isin(miscalibrated)), again])
    revised = revised_rows(scene, agreed)
    poses = _with_lenses_of(revised, poses).sort_by([("cluster_id", "ascending"), ("image_id", "ascending")])
    workspace.write(LOCAL_POSES, poses.select(LOCAL_POSES.schema.names))
    workspace.write_if_any(REVISED_CAMERAS, revised)
    return {
        "poses": len(poses) - poses["model_id"].null_count,
        "miscalibrated_clusters": len(miscalibrated),
        "decisions": list(map(vars, decisions)),
        "in_order": neighbours.ranks is not None,
        "warnings": revision_notes(revised),
    }


def _clusters(workspace: Workspace, scene: Scene, neighbours: Neighbours) -> dict[int, Cluster]:
    """Those with a view whose pose is not known."""
    members, assumed = mapped_clusters(workspace), cameras_are_assumed(workspace)
    views, divisible = scene.views_of(column(members, "image_id")), not rig_cameras(used_images(workspace)).any()
    views_of = {number: np.sort(views[rows]) for number, rows in groups(column(members, "cluster_id"))}
    is_known = np.isin(scene.image_ids, column(workspace.collect(KNOWN_POSES), "image_id"))
    views_of = {number: own for number, own in views_of.items() if not is_known[own].all()}
    return {n: Cluster(scene.take(own), neighbours.take(own), assumed, divisible) for n, own in views_of.items()}


def _with_held_cameras(cluster: Cluster, agreed: Scene) -> Cluster:
    own = agreed.take(agreed.views_of(cluster.scene.image_ids))
    return replace(cluster, scene=own.with_held_cameras(), assumed=False)


def _local_lenses(posed: Rows, scene: Scene) -> LocalLenses:
    clusters, views = column(posed, "cluster_id").astype(np.int64), scene.views_of(column(posed, "image_id"))
    lenses = np.array(pc.list_flatten(posed["lens"])).reshape(-1, LENS_SIZE)
    return LocalLenses(clusters, views, column(posed, "camera"), lenses, column(posed, "principal_free"))


def _with_lenses_of(revised: Rows, poses: pa.Table) -> pa.Table:
    """A revised camera's poses all get its parameters: a cluster's own may be of another model."""
    places = pc.index_in(poses["image_id"], pc.list_flatten(revised["image_ids"]))
    theirs = revised["params"].take(pc.list_parent_indices(revised["image_ids"]).take(places))
    params = pc.if_else(pc.and_(theirs.is_valid(), poses["model_id"].is_valid()), theirs, poses["params"])
    return poses.set_column(poses.schema.get_field_index("params"), FOUND.field("params"), params)
