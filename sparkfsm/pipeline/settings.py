"""What a run takes from its caller, and what it keeps from the runs before it."""

from collections.abc import Collection, Mapping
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


@dataclass(frozen=True)
class Request:
    source: str | None = None  # None keeps the workspace's input
    values: Mapping[str, object] = field(default_factory=dict)  # options, by `section.key`
    unset: Collection[str] = ()  # stored options that go back to their defaults, or "all"
    replace: bool = False  # whether another site may take the place of the workspace's, and of its options


def configure(workspace: Workspace, request: Request) -> list[str]:
    """Sets the workspace's input and options, in memory. Returns notes on the stored options."""
    for name in set(request.unset) - {_ALL}:
        check_name(name)
    stored = {name: value for name, value in changed_options(workspace.options).items() if name not in request.values}
    dropped = {name for name in stored if request.replace or _ALL in request.unset or name in request.unset}
    kept = {name: value for name, value in stored.items() if name not in dropped}
    given = flatten(make_options(request.values))
    paths = {name: absolute(given[name]) for name in PATH_OPTIONS if given[name]}
    workspace.options = make_options({**kept, **request.values, **paths})
    workspace.input = absolute(request.source or workspace.input)
    workspace.check_can_create()
    if workspace.options.ingest.camera:
        parse_camera(workspace.options.ingest.camera)
    if workspace.options.geo.crs:
        from sparkfsm.geo.frames import check_output_crs

        check_output_crs(workspace.options.geo.crs)
    listed = ", ".join(f"{name}={str(value).lower() if type(value) is bool else value}" for name, value in kept.items())
    notes = [f"Options kept from an earlier run: {listed}. --unset NAME drops one."] if kept else []
    return notes + ([f"Options dropped: {', '.join(sorted(dropped))}."] if dropped else [])


def check_user_files(workspace: Workspace) -> None:
    """Only at the start: a later job may run where these files are not."""
    geo = workspace.options.geo
    _check_not_our_output(workspace)
    check_pairs(most_pairs(len(find_source(workspace).photos), workspace.options.pairs), workspace.input, FEWER_PAIRS)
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


def _check_not_our_output(workspace: Workspace) -> None:
    if store_of(workspace.input)[0] == store_of(workspace.path)[0]:
        source = workspace.engine.files(workspace.input).resolved(workspace.input)
        root = workspace.files.resolved(workspace.path)
        if any(is_within(source, f"{root}/{name}") for name in RESERVED):
            raise InputError(f"The input {workspace.input} is among the workspace's results. Use another workspace.")
