"""How a workspace's results take the place of earlier ones: whole, and never that of a file of the user's."""

import filecmp
from collections.abc import Sequence
from functools import partial

from sparkfsm.formats.colmap_model import MODEL_FILES, POINTS
from sparkfsm.spark.arrow import Rows
from sparkfsm.store.input_files import is_input
from sparkfsm.store.layout import CUT_FRAMES, EARLIER_MODELS, MODELS, REPORT, SUMMARY
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import copy_file, walk
from sparkfsm.system.own_files import OwnFiles, is_listed, read_ledger


def publish(
    workspace: Workspace, files: OwnFiles, draft: str, supersedes: tuple[str, ...], models: Sequence[str]
) -> None:
    """`models` are the folders, as prefixes from the root of `files`, in which no other COLMAP model may remain."""
    workspace.check_lock()
    rivals = [[folder + name for name in MODEL_FILES] for folder in models]
    if note := files.publish(draft, partial(is_input, workspace, files), supersedes, rivals):
        workspace.progress.note(note)


def publish_models(workspace: Workspace, draft: str) -> None:
    """The draft has the summary, the report and any models. No earlier model is left to pass for one of them."""
    _keep_as_earlier(workspace, draft)
    numbers = {entry.name for root in (draft, workspace.path) for entry in workspace.files.entries(f"{root}/{MODELS}")}
    folders = [f"{MODELS}/{number}/" for number in numbers if number.isdecimal()]
    publish(workspace, workspace.files, draft, (f"{MODELS}/",), folders)


def publish_summary(workspace: Workspace, draft: str) -> None:
    """The draft has a new summary and report of the same models."""
    publish(workspace, workspace.files, draft, (), [])


def _keep_as_earlier(workspace: Workspace, new: str) -> None:
    """Copies the models to `sparse.earlier`, unless the draft `new` has the very same."""
    files = workspace.files
    names = workspace.files.unchanged(f"{MODELS}/")
    if not all(_is_same(files, f"{workspace.path}/{name}", f"{new}/{name}") for name in names):
        with files.drafting("earlier") as draft:
            for name in names:
                copy = f"{draft}/{EARLIER_MODELS}{name.removeprefix(MODELS)}"
                copy_file(files, f"{workspace.path}/{name}", files, copy)
            publish(workspace, files, draft, (f"{EARLIER_MODELS}/",), [])
        workspace.progress.note(f"The model is replaced. The one before is kept in {workspace.path}/{EARLIER_MODELS}.")


def _is_same(files: OwnFiles, path: str, other: str) -> bool:
    entry = files.entry(path)
    other_entry = files.entry(other)
    if not (entry and other_entry and entry.size == other_entry.size):
        return False
    with files.local_copy(path) as first, files.local_copy(other) as second:
        return filecmp.cmp(first, second, shallow=False)


def damaged_result(workspace: Workspace) -> str | None:
    """Names a published file that is gone or cut short. A model that a tool has edited is neither, and is left alone.

    Such a tool changes several of a model's files, so a shorter file counts as cut only if the others are as they were.
    """
    files = workspace.files
    ledger = read_ledger(workspace.files, workspace.path)
    models = [name for name in ledger if name.startswith(f"{MODELS}/")] or [f"{MODELS}/0/{POINTS}"]
    for name in *models, SUMMARY, REPORT:
        if (entry := files.entry(f"{workspace.path}/{name}")) is None:
            return f"{name} is gone"
        if name in ledger and all(entry.size < int(fingerprint.partition(":")[0]) for fingerprint in ledger[name]):
            folder = f"{name.rpartition('/')[0]}/"
            if {each for each in models if each.startswith(folder)} - {name} <= set(files.unchanged(folder)):
                return f"{name} is cut short"
    return None


def lost_frames(workspace: Workspace, images: Rows) -> dict[str, str]:
    """For each video or panorama that lacks a whole file for one of these rows of `images`, the first such name."""
    cut = images.filter(images["source"].is_valid()).select(["name", "source", "reason"]).to_pylist()
    if not cut:
        return {}
    sizes = {entry.name: entry.size for entry in walk(workspace.files, f"{workspace.path}/{CUT_FRAMES}")}
    ledger = read_ledger(workspace.files, workspace.path)

    def is_whole(name: str) -> bool:
        path = f"{CUT_FRAMES}/{name}"
        return name in sizes and (path not in ledger or is_listed(ledger, path, sizes[name]))

    return {row["source"]: row["name"] for row in reversed(cut) if not row["reason"] and not is_whole(row["name"])}
