"""Motion averaging, on the driver."""

import numpy as np
import pyarrow.compute as pc

from sparkfsm.errors import NoModelError
from sparkfsm.mapping.averaging.poses import MAX_STEPS, average_motions
from sparkfsm.spark.arrow import from_columns
from sparkfsm.workspace.local_models import local_poses_from
from sparkfsm.workspace.scenes import calibrated_scene, pose_columns, with_known_poses
from sparkfsm.workspace.schemas import AVERAGED_POSES, LOCAL_POSES
from sparkfsm.workspace.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    """Averages the local models' motions. Known poses count as one more local model, and give the frame."""
    scene, counts = with_known_poses(workspace, calibrated_scene(workspace)), {"motions": 0, "dropped_motions": 0}
    rows = workspace.collect(LOCAL_POSES).filter(pc.field("model_id").is_valid())
    if len(pc.list_flatten(rows["partners"])):
        on_step = workspace.progress.counter(MAX_STEPS, "steps")
        averaged = average_motions(local_poses_from(rows, scene), scene, workspace.options.average, on_step)
        scene, dropped = averaged.scene, averaged.dropped_motions
        counts = {"motions": averaged.motions + dropped, "dropped_motions": dropped}
    if not scene.posed.any():
        raise NoModelError("no poses")
    workspace.write(
        AVERAGED_POSES, from_columns(AVERAGED_POSES.schema, pose_columns(scene, np.flatnonzero(scene.posed)))
    )
    return {"images": int(scene.posed.sum()), "models": int(scene.models.max()) + 1} | counts
