"""Compares the stored captures with what a command asks: which ones the input holds, and where new photos go."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

from sparkfsm.errors import InputError
from sparkfsm.records import Ingested
from sparkfsm.spark.spread import Record
from sparkfsm.stages.ingest.capture_files import moved_to_input, refreshed, with_found_files, with_given
from sparkfsm.stages.ingest.recognition import Recognised
from sparkfsm.store.captures import (
    Capture,
    file_of,
    free_name,
)
from sparkfsm.store.workspace import Workspace

_SAME_SITE = 0.5  # Two sets are of one site if they share this much. Two sites may have a logo or a chart in common.


class Place(NamedTuple):
    """Where a file of the input belongs."""

    capture_id: int
    file: str  # The name that it has in `images`, as a photo or as a source.


@dataclass(frozen=True)
class Arrangement:
    captures: list[Capture]  # All of them, as they will be.
    listed: set[int]  # The ids of those that the input holds.
    addressed: set[int]  # The ids of those that the command's own files and masks are for.
    places: dict[str, Place]  # By the name of each file of the input.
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
    return _as_one_capture(workspace, refreshed(workspace, moved_to_input(workspace, capture), []), found)


def _as_one_capture(workspace: Workspace, capture: Capture, found: Recognised) -> Arrangement:
    """The capture is what the input holds now, so photos may come and go."""
    places = {name: Place(capture.id, capture.prefix + name) for name in found.names}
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
    listed = _listed_captures(workspace, captures, images, found)
    places = _places_of_known_files([each for each in captures if each.id in listed], images, found)
    others = [capture for capture in captures if capture.id not in listed]
    captures = [
        refreshed(workspace, moved_to_input(workspace, each), others) if each.id in listed else each
        for each in captures
    ]
    if new := [name for name in found.names if name not in places]:
        if not listed and not workspace.intake.extend:
            raise _other_images(workspace, captures)
        added = _new_capture(workspace, captures, _grown_capture(captures, listed, places), new, images)
        captures.append(added)
        listed.add(added.id)
        places |= {name: Place(added.id, added.prefix + name) for name in new}

    given = workspace.intake.given
    addressed = {max(listed)} if listed and workspace.intake.extend else listed
    if not addressed and (option := next(filter(given.get, given), None)):
        raise InputError(f"{workspace.input} holds no whole capture, so {option} fits none.")
    captures = [with_given(workspace, each, given) if each.id in addressed else each for each in captures]
    return Arrangement(with_found_files(captures, addressed), listed, addressed, places, keeps_images=True)


def _listed_captures(
    workspace: Workspace, captures: list[Capture], images: list[Record], found: Recognised
) -> set[int]:
    """The ids of those that have any file in their own folder, or half of their files in another."""
    sizes = Counter({file_of(image): image["capture_id"] for image in images}.values())
    shares = Counter(image["capture_id"] for image in found.stored.values())
    at_input = {capture.id for capture in captures if capture.path == workspace.input}
    return {number for number, share in shares.items() if number in at_input or share >= _SAME_SITE * sizes[number]}


def _places_of_known_files(listed: list[Capture], images: list[Record], found: Recognised) -> dict[str, Place]:
    """Those that are known by their content; and those that have taken the name of a file of a listed capture."""
    places = {name: Place(image["capture_id"], file_of(image)) for name, image in found.stored.items()}
    vacant = {Place(image["capture_id"], file_of(image)) for image in images if not image["absent"]} - {
        *places.values()
    }
    for name in [name for name in found.names if name not in places]:
        for capture in listed:
            if (place := Place(capture.id, capture.prefix + name)) in vacant:
                places[name] = place
    return places


def _grown_capture(captures: list[Capture], listed: set[int], places: dict[str, Place]) -> Capture | None:
    """The newest capture whose own folder is the input, so that its files have the names that they had."""
    by_id = {capture.id: capture for capture in captures if capture.id in listed}
    ids = [number for name, (number, file) in places.items() if number in by_id and file == by_id[number].prefix + name]
    return by_id[max(ids)] if ids else None


def _new_capture(
    workspace: Workspace, captures: list[Capture], grown: Capture | None, new: list[str], images: list[Record]
) -> Capture:
    """Photos that have joined a capture's folder come with that capture's files. Those of another folder do not."""
    name = free_name(workspace.input, [capture.name for capture in captures])
    capture = replace(grown or Capture(0, "", ""), id=captures[-1].id + 1, name=name, path=workspace.input)
    taken = set(map(file_of, images))
    if any(capture.prefix + each in taken for each in new):
        folders = {each.partition("/")[0] for each in taken}
        return replace(capture, prefix=f"{free_name(name, folders)}/")
    return capture


def without_dropped(workspace: Workspace, captures: list[Capture]) -> list[Capture]:
    """A name that the last command dropped is no fault, since that command may be run again to resume."""
    names = [capture.name for capture in captures]
    dropped = set(workspace.intake.drop)
    if unknown := dropped - {*names, *workspace.told(Ingested).dropped}:
        raise InputError(f"--drop names {min(unknown)}, but the captures are: {', '.join(names) or 'none'}.")
    if dropped and dropped >= set(names):
        raise InputError("--drop would leave no capture. To start anew with other photos, pass --replace.")
    return [capture for capture in captures if capture.name not in dropped]
