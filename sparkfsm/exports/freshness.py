"""An export is of a finished model that still fits its photos."""

import hashlib

import pyarrow.compute as pc

from sparkfsm.errors import InputError, NoModelError
from sparkfsm.plan import STAGE_NAMES, WRITER_OF
from sparkfsm.spark.files import LocalFiles, is_remote
from sparkfsm.workspace.layout import SUMMARY
from sparkfsm.workspace.pictures import PICTURE_COLUMNS, Pictures
from sparkfsm.workspace.schemas import IMAGES, POSES
from sparkfsm.workspace.workspace import Summary, Workspace


def finished_summary(workspace: Workspace) -> Summary:
    """It goes by the stages' records, so a table that was deleted to save room does not stand in the way."""
    summary = workspace.read_json(SUMMARY)
    records = {name: record for name in STAGE_NAMES if (record := workspace.record(name))}
    if not summary or not summary["models"] or not {"adjust", "export"} <= records.keys():
        raise NoModelError(f"{workspace.path} has no finished model. `sparkfsm status` shows what is left to run.")
    for name, record in records.items():
        writers = {table: records.get(WRITER_OF[table].name) for table in record["inputs"]}
        remade = any(each and each["outputs"].get(table) != record["inputs"][table] for table, each in writers.items())
        if remade or not workspace.options_unchanged(name):
            raise NoModelError(
                f"{workspace.path} has no finished model for its present input and options: the stage {name} is "
                f"stale. Finish it with `sparkfsm run`, or with the jobs from jobs/{name}.py on, then export."
            )
    return summary


def check_photos(workspace: Workspace) -> None:
    """Reads those whose size or time has changed. Photos that are gone, or on a remote store, contradict nothing."""
    pictures, images, files = Pictures.of(workspace), workspace.collect(IMAGES), LocalFiles()
    registered = workspace.collect(POSES, "image_id")["image_id"].combine_chunks()
    photos = images.filter(pc.field("image_id").isin(registered) & pc.field("source").is_null())
    columns = photos.filter(pc.field("digest").is_valid()).select(
        [*PICTURE_COLUMNS, "digest", "file_bytes", "modified_ns"]
    )
    for image in columns.to_pylist():
        entry = None if is_remote(path := pictures.path(image)) else files.entry(path)
        stamp = image["file_bytes"], image["modified_ns"]
        changed = entry and not entry.is_folder and (entry.size, entry.modified_ns) != stamp
        if changed and not has_digest(files.read(path), image["digest"]):
            raise changed_photo(path)


def has_digest(photo: bytes, digest: str) -> bool:
    return hashlib.sha256(photo).hexdigest() == digest


def changed_photo(path: str) -> InputError:
    return InputError(
        f"{path} has changed since the model was made, so the model is stale. "
        "Put the original photos back, or run again on these."
    )
