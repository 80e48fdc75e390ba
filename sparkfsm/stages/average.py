"""Motion averaging, on the driver."""

import numpy as np
import pyarrow.compute as pc

from sparkfsm.errors import NoModelError
from sparkfsm.geometry.scene import Scene
from sparkfsm.mapping.averaging.motions import LocalPoses
from sparkfsm.mapping.averaging.poses import MAX_STEPS, average_motions
from sparkfsm.spark.arrow import Rows, column, from_columns
from sparkfsm.workspace.neighbours import read_neighbours
from sparkfsm.workspace.scenes import calibrated_scene, lenses_from, pose_columns, poses_from
from sparkfsm.workspace.schemas import AVERAGED_POSES, LOCAL_POSES
from sparkfsm.workspace.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    scene, rows = calibrated_scene(workspace), workspace.collect(LOCAL_POSES).filter(pc.field("model_id").is_valid())
    if not len(pc.list_flatten(rows["partners"])):
        raise NoModelError("no poses")
    local, on_step = _local_poses(rows, scene), workspace.progress.counter(MAX_STEPS, "steps")
    averaged = average_motions(local, scene, workspace.options.average, on_step, read_neighbours(workspace).ranks)
    scene = averaged.scene
    workspace.write(
        AVERAGED_POSES, from_columns(AVERAGED_POSES.schema, pose_columns(scene, np.flatnonzero(scene.posed)))
    )
    counts = {"images": int(scene.posed.sum()), "models": int(scene.models.max()) + 1}
    return counts | {"motions": len(local.pairs), "dropped_motions": len(local.pairs) - averaged.motions}


def _local_poses(rows: Rows, scene: Scene) -> LocalPoses:
    rows = rows.sort_by([("cluster_id", "ascending"), ("image_id", "ascending")])
    clusters, image_ids = column(rows, "cluster_id").astype(np.int64) << 32, column(rows, "image_id")
    models = np.unique(clusters | column(rows, "model_id"), return_inverse=True)[1]
    first = np.array(pc.list_parent_indices(rows["partners"]))
    second = np.searchsorted(clusters | image_ids, clusters[first] | np.array(pc.list_flatten(rows["partners"])))
    shared, lenses = np.array(pc.list_flatten(rows["shared_points"])), lenses_from(rows, scene)
    return LocalPoses(models, scene.views_of(image_ids), *poses_from(rows), lenses, np.c_[first, second], shared)
