"""What a run takes from its caller, and what it keeps from the runs before it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from sparkfsm.errors import InputError
from sparkfsm.geometry.cameras import parse_camera
from sparkfsm.inputs.source import find_source, read_user_file
from sparkfsm.options.checking import PATH_OPTIONS, changed_options, check_name, flatten, make_options
from sparkfsm.options.limits import FEWER_PAIRS, check_pairs, most_pairs
from sparkfsm.spark.files import absolute, is_within, store_of
from sparkfsm.workspace.layout import RESERVED
from sparkfsm.workspace.workspace import Workspace

_ALL = "all"
_EXTEND = "ingest.extend"
_OF_ONE_INPUT = {"geo.positions", "pairs.file"}  # These files name photos, and another folder may reuse the names.
_NOT_MERGED = {*_OF_ONE_INPUT, _EXTEND, "ingest.poses", "ingest.hold_poses", "ingest.masks", "ingest.rig_config"}


@dataclass(frozen=True)
class Request:
    source: str | None = None  # None keeps the workspace's input
    values: Mapping[str, object] = field(default_factory=dict)  # options, by `section.key`
    unset: Collection[str] = ()  # stored options that go back to their defaults, or "all"
    replace: bool = False  # whether another site may take the place of the workspace's, and of its options
    merged: Sequence[str] = ()  # workspaces that are the input, in place of `source`


def merge_request(parts: Sequence[str], values: Mapping[str, object], unset: Collection[str], replace: bool) -> Request:
    if len(set(map(absolute, parts))) < 2:
        raise InputError("merge needs two or more different workspaces, and then the new one: merge A B OUT.")
    return Request(None, values, unset, replace, parts)


def configure(workspace: Workspace, request: Request) -> list[str]:
    """Sets the workspace's input and options, in memory. Returns notes on the stored options."""
    for name in set(request.unset) - {_ALL}:
        check_name(name)
    stored = {name: value for name, value in _stored(workspace, request).items() if name not in request.values}
    dropped = {name for name in stored if request.replace or _ALL in request.unset or name in request.unset}
    if (extends := make_options(request.values).ingest.extend) and request.replace:
        raise InputError("--extend keeps the model, and --replace drops it. Give one of them.")
    if extends and _is_other_folder(workspace, request):
        dropped |= stored.keys() & _OF_ONE_INPUT
    kept = {name: value for name, value in stored.items() if name not in dropped}
    given = flatten(make_options(request.values))
    paths = {name: absolute(given[name]) for name in PATH_OPTIONS if given[name]}
    workspace.options = make_options({**kept, **request.values, **paths})
    if request.source or request.merged:
        workspace.merged = list(map(absolute, request.merged))
        workspace.input = absolute(request.source or request.merged[0])
    workspace.input = absolute(workspace.input)
    workspace.check_can_create()
    if workspace.options.ingest.camera:
        parse_camera(workspace.options.ingest.camera)
    if workspace.options.geo.crs:
        from sparkfsm.geo.frames import check_output_crs

        check_output_crs(workspace.options.geo.crs)
    shown = {name: value for name, value in kept.items() if name != _EXTEND}
    listed = ", ".join(
        f"{name}={str(value).lower() if type(value) is bool else value}" for name, value in shown.items()
    )
    notes = [f"Options kept from an earlier run: {listed}. --unset NAME drops one."] if shown else []
    return notes + ([f"Options dropped: {', '.join(sorted(dropped))}."] if dropped else [])


def _stored(workspace: Workspace, request: Request) -> dict[str, object]:
    """The options that hold unless the request changes them. A new merge starts from those of its first workspace."""
    if request.merged and not workspace.exists:
        first = changed_options(Workspace(request.merged[0], workspace.engine).require().options)
        return {name: value for name, value in first.items() if name not in _NOT_MERGED}
    stored = changed_options(workspace.options)
    # The later jobs of an extension name no input, and must still know that they are part of one.
    return {name: value for name, value in stored.items() if name != _EXTEND or not (request.source or request.merged)}


def _is_other_folder(workspace: Workspace, request: Request) -> bool:
    is_other = absolute(request.source or workspace.input) != workspace.input
    return is_other and not workspace.summary_of("ingest").get("database")


def check_user_files(workspace: Workspace) -> None:
    """Only at the start: a later job may run where these files are not."""
    geo = workspace.options.geo
    _check_not_our_output(workspace)
    check_pairs(most_pairs(len(find_source(workspace).photos), workspace.options.pairs), workspace.input, FEWER_PAIRS)
    _check_sources_of_poses(workspace)
    if path := workspace.options.ingest.rig_config:
        from sparkfsm.formats.rig_config import read_rig_config

        read_rig_config(read_user_file(workspace, path), path)
    if geo.scale_bars:
        from sparkfsm.formats.scale_bars import read_scale_bars

        read_scale_bars(read_user_file(workspace, geo.scale_bars), geo.scale_bars)
    if geo.positions or geo.control_points:
        from sparkfsm.formats.positions import check_point_names, read_marks, read_positions

        if geo.positions:
            read_positions(read_user_file(workspace, geo.positions), geo.positions)
        if geo.control_points:
            marks = read_marks(read_user_file(workspace, geo.control_points), geo.control_points)
            check_point_names(geo.check_points, marks)


def _check_sources_of_poses(workspace: Workspace) -> None:
    options, is_database = workspace.options, find_source(workspace).is_database
    if options.pairs.file and is_database:
        raise InputError("--pairs needs photos: a database has its matches already.")
    if options.pairs.file:
        read_user_file(workspace, options.pairs.file)
    if options.ingest.poses and not options.ingest.extend:
        from sparkfsm.inputs.given_poses import read_given_model

        read_given_model(workspace)
    if options.ingest.extend and workspace.merged:
        raise InputError("--extend adds photos to a model. To add a workspace, merge all of them again.")
    if options.ingest.extend and workspace.summary_of("ingest").get("database", is_database) != is_database:
        raise InputError("--extend cannot mix photos and a database. Give the kind of input that the model came from.")


def check_has_photos(workspace: Workspace, is_ingested: bool) -> None:
    if workspace.summary_of("ingest").get("database") if is_ingested else find_source(workspace).is_database:
        raise InputError(
            f"The dense stages need the photos, and the input {workspace.input} is a database. "
            "Run on the folder of photos, or leave out --dense."
        )


def _check_not_our_output(workspace: Workspace) -> None:
    root = workspace.files.resolved(workspace.path)
    for path in filter(None, (workspace.input, workspace.options.ingest.poses, *workspace.merged)):
        if store_of(path)[0] == store_of(workspace.path)[0]:
            source = workspace.engine.files(path).resolved(path)
            is_root = source == root and (workspace.merged or path != workspace.input)
            if is_root or any(is_within(source, f"{root}/{name}") for name in RESERVED):
                raise InputError(f"The input {path} is among the workspace's results. Use another workspace.")
