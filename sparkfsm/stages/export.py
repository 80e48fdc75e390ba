"""The COLMAP models, and the images that they leave out. The run publishes the models with its summary."""

from sparkfsm.exports.colmap import write_models
from sparkfsm.exports.left_out import left_out
from sparkfsm.store.coordinates import coordinate_frames
from sparkfsm.store.decisions import decision_rows
from sparkfsm.store.layout import MODELS
from sparkfsm.store.scenes import final_scene
from sparkfsm.store.schemas import COORDINATE_FRAMES, DECISIONS, LEFT_OUT, TABLES
from sparkfsm.store.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    """Writes the last small tables, and the models into the scratch folder."""
    scene = final_scene(workspace)
    workspace.files.delete(workspace.scratch)
    registered = set(scene.image_ids.tolist())
    workspace.write(LEFT_OUT, left_out(workspace, registered, reached=set(TABLES)))
    workspace.write_if_any(DECISIONS, decision_rows(workspace))
    workspace.write(COORDINATE_FRAMES, coordinate_frames(workspace))
    folder = f"{workspace.scratch}/{MODELS}"
    return {"models": write_models(workspace, scene, workspace.files, lambda model: f"{folder}/{model}")}
