"""Checks an export, and hands it to its format."""

from collections.abc import Callable

from sparkfsm.errors import InputError, NoModelError
from sparkfsm.exports import accuracy, clouds, cluster_models, geojson, undistorted
from sparkfsm.exports.target import Target
from sparkfsm.formats import colmap_text
from sparkfsm.spark.files import absolute
from sparkfsm.workspace.schemas import POINTS
from sparkfsm.workspace.workspace import Workspace


def _copy_model(workspace: Workspace, target: Target) -> None:
    target.copy_model(workspace.files, f"{workspace.path}/sparse/{target.model}")


def _model_as_text(workspace: Workspace, target: Target) -> None:
    for name, lines in colmap_text.CONVERTERS.items():
        source = workspace.files.local_copy(f"{workspace.path}/sparse/{target.model}/{name}.bin")
        with source as path, path.open("rb") as stored, target.files.writing(f"{target.path}/{name}.txt") as stream:
            stream.writelines(f"{line}\n".encode() for line in lines(stored))
    target.drop_other_models(target.path, ".txt")


_Writer = Callable[[Workspace, Target], None]
_FOLDERS: dict[str, _Writer] = {
    "colmap": _copy_model,
    "colmap-text": _model_as_text,
    "colmap-clusters": cluster_models.write,
    "undistorted": undistorted.write_colmap,
    "nerfstudio": undistorted.write_nerfstudio,
}
_FILES: dict[str, _Writer] = {
    "ply": clouds.write_ply,
    "laz": clouds.write_laz,
    "geojson": geojson.write,
    "accuracy": accuracy.write,
}


def export(workspace: Workspace, out: str, kind: str, model: int, overwrite: bool) -> None:
    writers, path = _FOLDERS | _FILES, absolute(out)
    if kind not in writers:
        raise InputError(f"The format is {kind!r}, but must be one of {', '.join(writers)}.")
    summary, record = workspace.read_json("summary.json"), workspace.record("export")
    if not summary or not record or record["inputs"]["points"] != workspace.output(POINTS):
        raise NoModelError(f"{workspace.path} has no finished model. `sparkfsm status` shows what is left to run.")
    if not 0 <= model < len(summary["models"]):
        raise InputError(f"There is no model {model}: the workspace has {len(summary['models'])}, numbered from 0.")
    if path == workspace.path or f"{path}/".startswith((f"{workspace.path}/sparse/", f"{workspace.path}/tables/")):
        raise InputError(f"{path} belongs to the workspace. Export to another place.")
    if kind in ("undistorted", "nerfstudio") and workspace.input in (path, f"{path}/images"):
        raise InputError(f"The export would write among the photos in {workspace.input}. Export to another place.")

    files = workspace.engine.files(path)
    if entry := files.entry(path):
        if entry.is_folder != (kind in _FOLDERS):
            raise InputError(
                f"{path} exists, and {kind} needs the name of a {'folder' if kind in _FOLDERS else 'file'}."
            )
        if not overwrite and (not entry.is_folder or files.entries(path)):
            raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
    frame = summary["frame"]
    place = (frame["crs"], frame["origin"]) if model in frame["models_on_map"] else (None, [0.0, 0.0, 0.0])
    writers[kind](workspace, Target(files, path, model, summary["models"][model]["points"], *place))
