"""Motion averaging, on the driver."""

import pyarrow.compute as pc

from sparkfsm.errors import NoModelError
from sparkfsm.mapping.averaging.poses import MAX_STEPS, average_motions
from sparkfsm.stages.local.local_models import local_poses_from, pose_rows
from sparkfsm.store.neighbours import with_capture_order
from sparkfsm.store.scenes import calibrated_scene, with_known_poses
from sparkfsm.store.schemas import AVERAGED_POSES, LOCAL_POSES
from sparkfsm.store.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    """Averages the local models' motions. Known poses count as one more local model, and give the frame."""
    scene = with_known_poses(workspace, calibrated_scene(workspace))
    scene = with_capture_order(workspace, scene) if workspace.options.triangulate.unfold else scene
    rows = workspace.collect(LOCAL_POSES).filter(pc.field("model_id").is_valid())
    counts: Summary = {"motions": 0, "dropped_motions": 0}
    if len(pc.list_flatten(rows["partners"])):
        step_counter = workspace.progress.counter(MAX_STEPS, "steps")
        averaged = average_motions(local_poses_from(rows, scene), scene, workspace.options.average, step_counter)
        scene = averaged.scene
        counts = {"motions": averaged.motions + averaged.dropped_motions, "dropped_motions": averaged.dropped_motions}
        counts["decisions"] = [vars(each) for each in averaged.decisions]
    if not scene.posed.any():
        raise NoModelError("no poses")
    workspace.write(AVERAGED_POSES, pose_rows(AVERAGED_POSES, scene))
    return {"images": int(scene.posed.sum()), "models": int(scene.models.max()) + 1} | counts
