"""An export is of a finished model that still fits its photos."""

import pyarrow.compute as pc

from sparkfsm.errors import InputError, NoModelError
from sparkfsm.plan import DENSE_STAGE_NAMES, STAGE_NAMES
from sparkfsm.store.freshness import first_stale
from sparkfsm.store.layout import SUMMARY
from sparkfsm.store.photos import changed_photo, has_digest
from sparkfsm.store.pictures import PICTURE_COLUMNS, Pictures, located_images
from sparkfsm.store.schemas import POSES
from sparkfsm.store.workspace import Summary, Workspace
from sparkfsm.system.files import LocalFiles, is_remote


def finished_summary(workspace: Workspace) -> Summary:
    """The run's summary. Raises `NoModelError` if the model is unfinished or stale.

    The stages' records decide that, so a table that was deleted to save room does not stand in the way.
    """
    summary = workspace.read_json(SUMMARY)
    if not summary or not summary["models"] or not all(map(workspace.record, ("adjust", "export"))):
        raise NoModelError(f"{workspace.path} has no finished model. `sparkfsm status` shows what is left to run.")
    if name := first_stale(workspace, STAGE_NAMES):
        raise NoModelError(
            f"{workspace.path} has no finished model for its present input and options: the stage {name} is "
            f"stale. Finish it with `sparkfsm run`, or with the jobs from jobs/{name}.py on, then export."
        )
    return summary


def check_model(summary: Summary, model: int) -> None:
    if not 0 <= model < len(summary["models"]):
        raise InputError(f"There is no model {model}: the workspace has {len(summary['models'])}, numbered from 0.")


def check_dense(workspace: Workspace, last: str) -> None:
    """Raises `NoModelError` unless the dense stages up to `last` have run on this very model."""
    names = DENSE_STAGE_NAMES[: DENSE_STAGE_NAMES.index(last) + 1]
    missing = next((name for name in names if not workspace.record(name)), None)
    if name := first_stale(workspace, names) or missing:
        state = "has not run" if name == missing else "is stale: it ran on an earlier model, or with other options"
        raise NoModelError(
            f"{workspace.path} has no dense result to export, since the stage {name} {state}. Finish it with "
            f"`sparkfsm run --dense`, or with the jobs from jobs/{name}.py on, then export."
        )


def check_photos(workspace: Workspace) -> None:
    """Raises if a registered photo has other content than the model was made from.

    Only photos whose size or time has changed are read. Those that are gone, or on a remote store, are not checked.
    """
    pictures = Pictures.of(workspace)
    images = located_images(workspace)
    files = LocalFiles()
    registered = workspace.collect(POSES, "image_id")["image_id"].combine_chunks()
    photos = images.filter(pc.field("image_id").isin(registered) & pc.field("source").is_null())
    photos = photos.filter(pc.invert(photos["absent"].fill_null(False)))  # Other photos may have taken their paths.
    photos = photos.filter(pc.field("digest").is_valid())
    for image in photos.select([*PICTURE_COLUMNS, "digest", "file_bytes", "modified_ns"]).to_pylist():
        path = pictures.path(image)
        entry = None if is_remote(path) else files.entry(path)
        stamp = image["file_bytes"], image["modified_ns"]
        changed = entry and not entry.is_folder and (entry.size, entry.modified_ns) != stamp
        if changed and not has_digest(files.read(path), image["digest"]):
            raise changed_photo(path)
