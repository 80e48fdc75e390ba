"""What a run takes from its caller, and what it keeps from the runs before it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from sparkfsm.errors import InputError
from sparkfsm.geometry.cameras import parse_camera
from sparkfsm.records import Ingested
from sparkfsm.store.captures import options_in
from sparkfsm.store.intake import Intake
from sparkfsm.store.option_values import (
    CAPTURE_OPTIONS,
    DECLARED,
    EXTEND,
    PATH_OPTIONS,
    changed_options,
    check_name,
    flatten,
    make_options,
)
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import absolute

_ALL = "all"
_NOT_MERGED = {"ingest.poses", "ingest.poses_crs", "ingest.hold_poses"}  # A merge has a frame of its own.


@dataclass(frozen=True)
class Request:
    source: str | None = None  # None keeps the workspace's input
    values: Mapping[str, object] = field(default_factory=dict)  # options, by `section.key`
    unset: Collection[str] = ()  # stored options that go back to their defaults, or "all"
    replace: bool = False  # whether another site may take the place of the workspace's, and of its options
    merged: Sequence[str] = ()  # workspaces that are the input, in place of `source`
    readjust: bool = False  # whether all captures are adjusted together, so that held poses move
    drop: Sequence[str] = ()  # the captures that leave the workspace


def merge_request(parts: Sequence[str], values: Mapping[str, object], unset: Collection[str], replace: bool) -> Request:
    if len(set(map(absolute, parts))) < 2:
        raise InputError("merge needs two or more different workspaces, and then the new one: merge A B OUT.")
    return Request(None, values, unset, replace, parts)


def configure(workspace: Workspace, request: Request, reads_input: bool) -> list[str]:
    """Sets the workspace's input, options and intake, in memory. Returns notes on the stored options.

    `reads_input` says whether the command begins with `ingest`.
    """
    for name in set(request.unset) - {_ALL}:
        check_name(name)
    checked = flatten(make_options(request.values))
    given = {
        name: absolute(checked[name]) if name in PATH_OPTIONS and checked[name] else checked[name]
        for name in request.values
    }
    unset = set(DECLARED if _ALL in request.unset else request.unset) - given.keys()
    of_workspace = {name: value for name, value in given.items() if name not in (*CAPTURE_OPTIONS, EXTEND)}
    stored = {name: value for name, value in _stored(workspace, request, given).items() if name not in given}
    kept = {name: value for name, value in stored.items() if name not in unset}
    earlier_options = changed_options(workspace.options)
    earlier_input = workspace.input, workspace.merged
    workspace.options = make_options(kept | of_workspace)
    if request.source or request.merged:
        workspace.merged = list(map(absolute, request.merged))
        workspace.input = absolute(request.source or request.merged[0])
    workspace.input = absolute(workspace.input)

    intake = _intake(workspace, request, given, unset, reads_input)
    is_resumed = earlier_input == (workspace.input, workspace.merged)
    workspace.intake = intake.after(workspace.intake) if is_resumed and reads_input else intake
    workspace.check_can_create()
    _check_values(workspace)
    remembered = _files_of_input(workspace)
    if not request.replace:
        kept |= {name: value for name, value in remembered.items() if name not in given and name not in unset}
    return _notes(kept, {*earlier_options, *remembered} - {*kept, *given})


def _intake(
    workspace: Workspace, request: Request, given: dict[str, Any], unset: set[str], reads_input: bool
) -> Intake:
    extend = reads_input and bool(given.get(EXTEND))
    if request.replace and (extend or request.drop):
        raise InputError(
            f"{'--extend' if extend else '--drop'} keeps the model, and --replace drops it. Give one of them."
        )
    if extend and workspace.merged:
        raise InputError("--extend adds photos to a model. To add a workspace, merge all of them again.")
    if reads_input and (request.readjust or request.drop) and not extend:
        # These need no photos. The input of --drop is not read, since it may well be the folder that is dropped.
        reads_input = bool(request.source and not request.drop) or not workspace.options_unchanged("ingest")
        workspace.merged = []
    if request.replace and not workspace.merged:
        unset = set(CAPTURE_OPTIONS)
    of_captures = {name: DECLARED[name].default for name in CAPTURE_OPTIONS if name in unset}
    of_captures |= {name: value for name, value in given.items() if name in CAPTURE_OPTIONS}
    return Intake(reads_input, of_captures, extend, request.readjust, request.replace, list(request.drop))


def _check_values(workspace: Workspace) -> None:
    if workspace.options.ingest.camera:
        parse_camera(workspace.options.ingest.camera)
    geo = workspace.options.geo
    if geo.crs or geo.heights:
        from sparkfsm.geometry.georeferencing.systems import given_datum, output_crs

        given_datum(geo.heights)
        if geo.crs:
            output_crs(geo.crs)
    if workspace.options.ingest.poses_crs and not workspace.options.ingest.poses:
        raise InputError("--poses-crs names the system of --poses, which is not given.")


def _files_of_input(workspace: Workspace) -> dict[str, Any]:
    """The options that the capture at the input's place came with, as the record of `ingest` has them."""
    rows = [row for row in workspace.told(Ingested).captures if row["path"] == workspace.input]
    return options_in(rows[-1]) if rows and not workspace.intake.extend else {}


def _notes(kept: dict[str, Any], dropped: set[str]) -> list[str]:
    listed = ", ".join(f"{name}={str(value).lower() if type(value) is bool else value}" for name, value in kept.items())
    notes = [f"Options kept from an earlier run: {listed}. --unset NAME drops one."] if kept else []
    return notes + ([f"Options dropped: {', '.join(sorted(dropped))}."] if dropped else [])


def _stored(workspace: Workspace, request: Request, given: dict[str, Any]) -> dict[str, Any]:
    """The options that hold unless the request changes them. A new merge starts from those of its parts."""
    if request.merged and (request.replace or not workspace.exists):
        return _options_of_parts([Workspace(path, workspace.engine).require() for path in request.merged], given)
    return {} if request.replace else changed_options(workspace.options)


def _options_of_parts(parts: list[Workspace], given: dict[str, Any]) -> dict[str, Any]:
    """The first part's options of the method, and what any part says of its references."""
    options = {name: value for name, value in changed_options(parts[0].options).items() if name not in _NOT_MERGED}
    for part in parts[1:]:
        options = {
            name: value for name, value in changed_options(part.options).items() if name.startswith("geo.")
        } | options
    systems = sorted({part.options.geo.crs for part in parts} - {""})
    if len(systems) > 1 and "geo.crs" not in given:
        raise InputError(f"The parts have different values of geo.crs: {', '.join(systems)}. Choose one with --set.")
    options["geo.check_points"] = ",".join(filter(None, dict.fromkeys(part.options.geo.check_points for part in parts)))
    options["geo.use_gps"] = any(part.options.geo.use_gps for part in parts)
    return changed_options(make_options(options))
