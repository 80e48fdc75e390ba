"""Motion averaging, on the driver."""

import numpy as np
import pyarrow.compute as pc

from sparkfsm.errors import NoModelError
from sparkfsm.mapping.averaging.known import in_known_frames, with_known_motions
from sparkfsm.mapping.averaging.poses import MAX_STEPS, average_motions
from sparkfsm.spark.arrow import from_columns
from sparkfsm.workspace.local_models import local_poses_from
from sparkfsm.workspace.scenes import calibrated_scene, pose_columns, with_known_poses
from sparkfsm.workspace.schemas import AVERAGED_POSES, LOCAL_POSES
from sparkfsm.workspace.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    """Averages the local models' motions. Known poses count as one more local model, and give the frame."""
    scene, rows = calibrated_scene(workspace), workspace.collect(LOCAL_POSES).filter(pc.field("model_id").is_valid())
    known, motions, used = with_known_poses(workspace, scene), len(pc.list_flatten(rows["partners"])), 0
    if motions:
        local = with_known_motions(local_poses_from(rows, scene), known)
        averaged = average_motions(
            local, scene, workspace.options.average, workspace.progress.counter(MAX_STEPS, "steps")
        )
        scene, motions, used = averaged.scene, len(local.pairs), averaged.motions
    scene = in_known_frames(scene, known)
    if not scene.posed.any():
        raise NoModelError("no poses")
    workspace.write(
        AVERAGED_POSES, from_columns(AVERAGED_POSES.schema, pose_columns(scene, np.flatnonzero(scene.posed)))
    )
    counts = {"images": int(scene.posed.sum()), "models": int(scene.models.max()) + 1}
    return counts | {"motions": motions, "dropped_motions": motions - used}
