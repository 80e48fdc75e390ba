"""Local SfM for each overlapping cluster, largest first."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.geometry.decisions import LENS_REFUTED
from sparkfsm.geometry.numerics.graphs import subgraph
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.projection import LENS_SIZE
from sparkfsm.geometry.scene import Scene
from sparkfsm.mapping.local.lenses import LocalLenses, agree_on_cameras, miscalibrated_clusters
from sparkfsm.mapping.local.reconstruction import Cluster
from sparkfsm.spark.arrow import Rows, column
from sparkfsm.spark.joins import rows_by_id
from sparkfsm.stages.local.local_models import FOUND, decisions_in, reconstruct_clusters, stored_rows
from sparkfsm.stages.local.revisions import revised_rows, revision_notes
from sparkfsm.store.neighbours import match_counts, with_capture_order
from sparkfsm.store.rigs import rig_cameras
from sparkfsm.store.scenes import cameras_are_assumed, given_scene, mapped_clusters, used_images
from sparkfsm.store.schemas import KNOWN_POSES, LOCAL_POSES, REVISED_CAMERAS
from sparkfsm.store.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    """Reconstructs each cluster, agrees on the cameras, and reconstructs again the clusters that had other cameras."""
    scene = with_capture_order(workspace, given_scene(workspace))
    clusters = _clusters(workspace, scene)
    poses = reconstruct_clusters(workspace, clusters)

    lenses = _local_lenses(poses, scene)
    agreed = agree_on_cameras(lenses, scene) if len(lenses.views) else scene
    miscalibrated = miscalibrated_clusters(lenses, agreed).tolist()
    refutations = []
    if miscalibrated:
        is_miscalibrated = pc.field("cluster_id").isin(miscalibrated)
        # The second attempt holds the cameras and does not test them, so this one finding of the first still stands.
        refutations = [each for each in decisions_in(poses.filter(is_miscalibrated)) if each.decision == LENS_REFUTED]
        calibrated = {number: _with_held_cameras(clusters[number], agreed) for number in miscalibrated}
        poses = pa.concat_tables([poses.filter(~is_miscalibrated), reconstruct_clusters(workspace, calibrated)])
    decisions = decisions_in(poses) + refutations

    revised = revised_rows(scene, agreed)
    workspace.write(LOCAL_POSES, stored_rows(_with_lenses_of(revised, poses)))
    workspace.write_if_any(REVISED_CAMERAS, revised)
    return {
        "poses": len(poses) - poses["model_id"].null_count,
        "miscalibrated_clusters": len(miscalibrated),
        "decisions": [vars(each) for each in decisions],
        "in_order": scene.ranks is not None,
        "warnings": revision_notes(revised),
    }


def _clusters(workspace: Workspace, scene: Scene) -> dict[int, Cluster]:
    """Returns the clusters that have a view whose pose is not known, by their ids."""
    members = mapped_clusters(workspace)
    member_views = scene.views_of(column(members, "image_id"))
    is_known = np.isin(scene.image_ids, column(workspace.collect(KNOWN_POSES), "image_id"))
    assumed = cameras_are_assumed(workspace)
    has_rig = rig_cameras(used_images(workspace)).any()
    matches = match_counts(workspace)
    clusters = {}
    for cluster_id, rows in groups(column(members, "cluster_id")):
        views = np.sort(member_views[rows])
        if not is_known[views].all():
            clusters[cluster_id] = Cluster(scene.take(views), subgraph(matches, views), assumed, divisible=not has_rig)
    return clusters


def _with_held_cameras(cluster: Cluster, agreed: Scene) -> Cluster:
    """The cluster with the cameras that all clusters agreed on, which its second reconstruction may not change."""
    own = agreed.take(agreed.views_of(cluster.scene.image_ids))
    return replace(cluster, scene=own.with_fixed_cameras(), assumed=False)


def _local_lenses(poses: pa.Table, scene: Scene) -> LocalLenses:
    """The lens that each cluster has found for each of its posed views."""
    posed = poses.filter(pc.field("model_id").is_valid())
    return LocalLenses(
        clusters=column(posed, "cluster_id").astype(np.int64),
        views=scene.views_of(column(posed, "image_id")),
        cameras=column(posed, "camera"),
        lenses=np.array(pc.list_flatten(posed["lens"])).reshape(-1, LENS_SIZE),
        principal_free=column(posed, "principal_free"),
    )


def _with_lenses_of(revised: Rows, poses: pa.Table) -> pa.Table:
    """Gives each pose of a revised camera that camera's parameters, since a cluster's own may be of another model."""
    camera_rows = pc.list_parent_indices(revised["image_ids"])
    by_image = pa.table(
        {"image_id": pc.list_flatten(revised["image_ids"]), "params": revised["params"].take(camera_rows)}
    )
    revised_params = rows_by_id(by_image, "image_id", poses["image_id"])["params"]
    is_revised = pc.and_(revised_params.is_valid(), poses["model_id"].is_valid())
    params = pc.if_else(is_revised, revised_params, poses["params"])
    return poses.set_column(poses.schema.get_field_index("params"), FOUND.field("params"), params)
