"""Compares the stored captures with what a command asks: which ones the input holds, and where new photos go."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from sparkfsm.errors import InputError
from sparkfsm.records import Ingested
from sparkfsm.spark.spread import Record
from sparkfsm.stages.ingest.recognition import Recognised
from sparkfsm.store.captures import (
    FILE_COLUMNS,
    MASKS,
    RIG,
    Capture,
    TextFile,
    file_of,
    free_name,
    read_if_there,
    read_user_file,
)
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import is_within

_SAME_SITE = 0.5  # Two sets are of one site if they share this much. Two sites may have a logo or a chart in common.


@dataclass(frozen=True)
class Arrangement:
    captures: list[Capture]  # All of them, as they will be.
    listed: set[int]  # The ids of those that the input holds.
    addressed: set[int]  # The ids of those that the command's own files and masks are for.
    # For each file of the input, the id of its capture, and the name that it has among the images.
    places: dict[str, tuple[int, str]]
    keeps_images: bool  # Whether images stay when their files leave the folder.


def arrange(
    workspace: Workspace, captures: list[Capture], images: list[Record], found: Recognised, shared: int
) -> Arrangement:
    """`shared` counts the files that the workspace and the input have in common."""
    intake = workspace.intake
    if intake.replace or not captures:
        return _as_one_capture(workspace, Capture(1, free_name(workspace.input, ()), workspace.input), found)
    if images and (intake.extend or len(captures) > 1 or workspace.told(Ingested).extends):
        if not shared and not intake.extend:
            raise _other_images(workspace, captures)
        return _among_captures(workspace, captures, images, found)
    (capture,) = captures
    if workspace.record("adjust") or workspace.record("export"):
        _check_same_site(workspace, capture, images, found, shared)
    if not shared:
        capture = replace(capture, name=free_name(workspace.input, ()))
    return _as_one_capture(workspace, refreshed(workspace, _moved(workspace, capture), []), found)


def _as_one_capture(workspace: Workspace, capture: Capture, found: Recognised) -> Arrangement:
    """The capture is what the input holds now, so photos may come and go."""
    places = {name: (capture.id, capture.prefix + name) for name in found.names}
    capture = with_given(workspace, capture, workspace.intake.given)
    return Arrangement([capture], {capture.id}, {capture.id}, places, keeps_images=False)


def _check_same_site(
    workspace: Workspace, capture: Capture, images: list[Record], found: Recognised, shared: int
) -> None:
    stored = set(map(file_of, images))
    enough = _SAME_SITE * min(len(stored), len(found.names))
    if workspace.input == capture.path:
        # An editor may have rewritten all the photos under their names.
        shared = max(shared, len(stored & {capture.prefix + name for name in found.names}))
    if shared < enough or (not stored and workspace.input != capture.path):
        raise _other_images(workspace, [capture])
    if workspace.input != capture.path and shared < _SAME_SITE * len(stored):
        raise InputError(
            f"{workspace.input} has only {shared} of the {len(stored)} images of the model in {workspace.path}, which "
            f"came from {capture.path}. Give the folder with all of them, or pass --replace to keep only these."
        )


def _other_images(workspace: Workspace, captures: list[Capture]) -> InputError:
    return InputError(
        f"{workspace.path} holds the model of other images, from {captures[-1].path}. Choose another workspace for "
        f"{workspace.input}, pass --extend to add its photos, or pass --replace to replace that model and its options."
    )


def _among_captures(
    workspace: Workspace, captures: list[Capture], images: list[Record], found: Recognised
) -> Arrangement:
    """No image leaves, and new photos become a new capture."""
    capture_of = {file_of(image): image["capture_id"] for image in images}
    sizes = Counter(capture_of.values())
    shares = Counter(image["capture_id"] for image in found.stored.values())
    held = [
        capture
        for capture in captures
        if shares[capture.id]
        and (capture.path == workspace.input or shares[capture.id] >= _SAME_SITE * sizes[capture.id])
    ]
    places = {name: (image["capture_id"], file_of(image)) for name, image in found.stored.items()}
    # A file that has taken the place of one of their files is that file, changed.
    vacant = {file_of(image) for image in images if not image["absent"]} - {file for _, file in places.values()}
    for capture in held:
        for name in found.names:
            if name not in places and (file := capture.prefix + name) in vacant and capture_of[file] == capture.id:
                places[name] = capture.id, file

    listed = {capture.id for capture in held}
    others = [capture for capture in captures if capture.id not in listed]
    captures = [
        refreshed(workspace, _moved(workspace, each), others) if each.id in listed else each for each in captures
    ]
    if new := [name for name in found.names if name not in places]:
        if not held and not workspace.intake.extend:
            raise _other_images(workspace, captures)
        captures.append(added := _new_capture(workspace, captures, listed, places, new, set(capture_of)))
        places |= {name: (added.id, added.prefix + name) for name in new}
        listed.add(added.id)
    addressed = set(sorted(listed)[-1:]) if workspace.intake.extend else listed
    if workspace.intake.given and not addressed:
        raise InputError(f"{workspace.input} holds no whole capture, so {min(workspace.intake.given)} fits none.")
    captures = [
        with_given(workspace, each, workspace.intake.given) if each.id in addressed else each for each in captures
    ]
    return Arrangement(_with_found_files(captures, addressed), listed, addressed, places, keeps_images=True)


def _with_found_files(captures: list[Capture], addressed: set[int]) -> list[Capture]:
    """Formats 1 to 3 had one file of a kind for all captures. If it was gone, its new place need be given only once."""
    found = {option: file for each in captures if each.id in addressed for option, file in each.files.items()}
    return [
        replace(
            each,
            files={
                option: found.get(option, file) if file.stored is None else file for option, file in each.files.items()
            },
        )
        for each in captures
    ]


def _new_capture(
    workspace: Workspace,
    captures: list[Capture],
    listed: set[int],
    places: dict[str, tuple[int, str]],
    new: list[str],
    taken: set[str],
) -> Capture:
    """Photos that have joined a capture's folder come with that capture's files. Those of another folder do not."""
    by_id = {capture.id: capture for capture in captures}
    folders = {name.partition("/")[0] for name in taken}
    name = free_name(workspace.input, [capture.name for capture in captures])
    grown = {
        number for own, (number, file) in places.items() if number in listed and file == by_id[number].prefix + own
    }
    capture = by_id[max(grown)] if grown else Capture(0, "", "")
    prefix = capture.prefix
    if any(prefix + each in taken for each in new):
        prefix = f"{free_name(name, folders)}/"
    return replace(capture, id=max(by_id) + 1, name=name, path=workspace.input, prefix=prefix)


def _moved(workspace: Workspace, capture: Capture) -> Capture:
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
    files, reused = dict(capture.files), paths_of_later(capture, others)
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


def without_dropped(workspace: Workspace, captures: list[Capture]) -> list[Capture]:
    """A name that the last command dropped is no fault, since that command may be run again to resume."""
    names, dropped = [capture.name for capture in captures], set(workspace.intake.drop)
    if unknown := dropped - {*names, *workspace.told(Ingested).dropped}:
        raise InputError(f"--drop names {min(unknown)}, but the captures are: {', '.join(names) or 'none'}.")
    if dropped and dropped >= set(names):
        raise InputError("--drop would leave no capture. To start anew with other photos, pass --replace.")
    return [capture for capture in captures if capture.name not in dropped]
