"""The COLMAP models, and the images that they leave out."""

from sparkfsm.exports.colmap import write_models
from sparkfsm.stages.diagnosis import left_out
from sparkfsm.tables.scenes import final_scene
from sparkfsm.tables.schemas import LEFT_OUT, TABLES
from sparkfsm.tables.workspace import Json, Workspace


def run(workspace: Workspace) -> Json:
    scene, staged = final_scene(workspace), f"{workspace.path}/scratch/sparse"
    workspace.files.delete(staged)
    with workspace.writing(LEFT_OUT, left_out(workspace, set(scene.image_ids.tolist()), set(TABLES))):
        models = write_models(workspace, scene, workspace.files, lambda model: f"{staged}/{model}")
    workspace.files.delete(f"{workspace.path}/sparse")
    workspace.files.rename(staged, f"{workspace.path}/sparse")
    return {"models": models}
