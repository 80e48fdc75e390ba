"""A capture's masks and text files: how they follow its folder, their edits, and those that a command gives."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sparkfsm.spark.spread import Record
from sparkfsm.store.captures import (
    FILE_COLUMNS,
    MASKS,
    NEED_NO_PHOTOS,
    RIG,
    Capture,
    TextFile,
    read_if_there,
    read_user_file,
)
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import is_within


def moved_to_input(workspace: Workspace, capture: Capture) -> Capture:
    """The capture at the input's place. What lay inside its folder is looked for inside the new one."""

    def moved(path: str) -> str:
        inside = workspace.input + path.removeprefix(capture.path)
        return inside if is_within(path, capture.path) and workspace.engine.files(inside).entry(inside) else path

    files = {option: replace(file, path=moved(file.path)) for option, file in capture.files.items()}
    return replace(capture, path=workspace.input, masks=capture.masks and moved(capture.masks), files=files)


def paths_of_later(capture: Capture, others: list[Capture]) -> set[str]:
    """Where a later capture came with a path again, what lies there now is that capture's."""
    return {value for other in others if other.id > capture.id for value in other.options.values()}


def refreshed(workspace: Workspace, capture: Capture, others: list[Capture]) -> Capture:
    """With the edits that its files have had. A file that is gone keeps its stored content."""
    files = dict(capture.files)
    reused = paths_of_later(capture, others)
    for option, file in capture.files.items():
        if file.path not in reused and (content := read_if_there(workspace, file.path)) is not None:
            files[option] = TextFile(file.path, content)
    return replace(capture, files=files)


def with_given(workspace: Workspace, capture: Capture, given: Mapping[str, Any]) -> Capture:
    """With the options that the command gives or drops."""
    files = dict(capture.files)
    for option in FILE_COLUMNS.keys() & given.keys():
        if not (path := given[option]):
            files.pop(option, None)
        elif option not in files or files[option].path != path:
            files[option] = TextFile(path, read_user_file(workspace, path))
    return replace(capture, masks=given.get(MASKS, capture.masks), rig=given.get(RIG, capture.rig), files=files)


def current_captures(workspace: Workspace, captures: list[Capture], images: list[Record]) -> list[Capture]:
    """Those that a command without an input means: all of a merge, or else those that the last input held."""
    present = {image["capture_id"] for image in images if not image["absent"]}
    here = [capture for capture in captures if capture.path == workspace.input and capture.id in present]
    return captures if workspace.merged else here or captures[-1:]


def without_input(workspace: Workspace, captures: list[Capture], images: list[Record]) -> list[Capture]:
    """The captures as a command leaves them that reads no photos: with their files' edits, and its own files."""
    current = current_captures(workspace, captures, images)
    others = [capture for capture in captures if capture not in current]
    return [
        with_given(workspace, refreshed(workspace, capture, others), workspace.intake.given)
        if capture in current
        else capture
        for capture in captures
    ]


def with_later_files(stored: Capture, wanted: Capture) -> Capture:
    """The stored capture with those of the wanted files that need no photos. The others wait until photos are read."""
    files = {option: file for option, file in stored.files.items() if option not in NEED_NO_PHOTOS}
    files |= {option: file for option, file in wanted.files.items() if option in NEED_NO_PHOTOS}
    return replace(stored, files=files)


def with_found_files(captures: list[Capture], addressed: set[int]) -> list[Capture]:
    """Formats 1 to 3 had one file of a kind for all captures. If it was gone, its new place need be given only once."""
    found = {option: file for each in captures if each.id in addressed for option, file in each.files.items()}

    def completed(capture: Capture) -> Capture:
        gone = [option for option, file in capture.files.items() if file.stored is None and option in found]
        return replace(capture, files={**capture.files, **{option: found[option] for option in gone}})

    return list(map(completed, captures))
