"""The COLMAP models, and the images that they leave out."""

from sparkfsm.exports.colmap import write_models
from sparkfsm.exports.left_out import left_out
from sparkfsm.workspace.scenes import final_scene
from sparkfsm.workspace.schemas import LEFT_OUT, TABLES
from sparkfsm.workspace.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    scene, staged = final_scene(workspace), f"{workspace.path}/scratch/sparse"
    workspace.files.delete(staged)
    workspace.write(LEFT_OUT, left_out(workspace, set(scene.image_ids.tolist()), set(TABLES)))
    models = write_models(workspace, scene, workspace.files, lambda model: f"{staged}/{model}")
    workspace.files.delete(f"{workspace.path}/sparse")
    workspace.files.rename(staged, f"{workspace.path}/sparse")
    return {"models": models}
