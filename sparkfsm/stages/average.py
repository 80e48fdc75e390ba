"""Motion averaging, on the driver."""

import numpy as np
import pyarrow.compute as pc

from sparkfsm.errors import NoModelError
from sparkfsm.mapping.averaging.poses import MAX_STEPS, average_motions
from sparkfsm.spark.arrow import from_columns
from sparkfsm.workspace.local_models import local_poses_from
from sparkfsm.workspace.scenes import calibrated_scene, pose_columns
from sparkfsm.workspace.schemas import AVERAGED_POSES, LOCAL_POSES
from sparkfsm.workspace.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    scene, rows = calibrated_scene(workspace), workspace.collect(LOCAL_POSES).filter(pc.field("model_id").is_valid())
    if not len(pc.list_flatten(rows["partners"])):
        raise NoModelError("no poses")
    local, on_step = local_poses_from(rows, scene), workspace.progress.counter(MAX_STEPS, "steps")
    averaged = average_motions(local, scene, workspace.options.average, on_step)
    scene = averaged.scene
    workspace.write(
        AVERAGED_POSES, from_columns(AVERAGED_POSES.schema, pose_columns(scene, np.flatnonzero(scene.posed)))
    )
    counts = {"images": int(scene.posed.sum()), "models": int(scene.models.max()) + 1}
    return counts | {"motions": len(local.pairs), "dropped_motions": len(local.pairs) - averaged.motions}
