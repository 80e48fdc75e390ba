"""What can be refused in a command before any photo is read."""

from sparkfsm.errors import InputError
from sparkfsm.formats.limits import FEWER_PAIRS, check_pairs, most_pairs
from sparkfsm.plan import STAGE_NAMES
from sparkfsm.records import Adjusted, Ingested
from sparkfsm.stages.ingest.source import find_source, with_masks
from sparkfsm.store import captures
from sparkfsm.store.captures import read_user_file
from sparkfsm.store.layout import RESERVED
from sparkfsm.store.stored_captures import read_images
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import is_within, store_of


def check_user_files(workspace: Workspace) -> None:
    """Only where the input is read: a later job may run where these files are not."""
    _check_not_our_output(workspace)
    source = find_source(workspace)
    given = workspace.intake.given
    check_pairs(most_pairs(len(source.photos), workspace.options.pairs), workspace.input, FEWER_PAIRS)
    if given.get(captures.PAIRS) and source.is_database:
        raise InputError("--pairs needs photos: a database has its matches already.")
    if given.get(captures.TARGETS) and source.is_database:
        raise InputError("--targets needs photos, and the input is a database. Mark the points for --gcp instead.")
    if workspace.merged and any(map(given.get, (captures.MASKS, captures.RIG, captures.RIG_CONFIG))):
        raise InputError("A merge takes its parts' masks and rigs. Give them to `sparkfsm run` of each part.")
    if not workspace.exists:
        # Nothing is stored that could stand in for a file, and Spark need not start for a mistyped one.
        with_masks(workspace, source, given.get(captures.MASKS, ""), must_fit=True)
        for option in filter(given.get, captures.FILE_COLUMNS):
            _parse(workspace, option, given[option])
    if workspace.options.ingest.poses and not _holds_model(workspace):
        from sparkfsm.stages.ingest.given_poses import read_given_model

        read_given_model(workspace)


def _parse(workspace: Workspace, option: str, path: str) -> None:
    from sparkfsm.formats.areas import read_areas
    from sparkfsm.formats.positions import check_point_names, read_marks, read_positions
    from sparkfsm.formats.rig_config import read_rig_config
    from sparkfsm.formats.scale_bars import read_scale_bars
    from sparkfsm.formats.targets import read_targets

    data = read_user_file(workspace, path)
    if option == captures.RIG_CONFIG:
        read_rig_config(data, path)
    elif option == captures.SCALE_BARS:
        read_scale_bars(data, path)
    elif option == captures.POSITIONS:
        read_positions(data, path)
    elif option == captures.BOUNDARY:
        read_areas(data, path)
    elif option == captures.TARGETS:
        read_targets(data, path)
    elif option == captures.CONTROL_POINTS:
        # With targets too, a check point may be one of those.
        names = "" if workspace.intake.given.get(captures.TARGETS) else workspace.options.geo.check_points
        check_point_names(names, read_marks(data, path))


def _holds_model(workspace: Workspace) -> bool:
    """Whether the command leaves the poses of an earlier model as they are."""
    intake = workspace.intake
    if intake.readjust or intake.replace or workspace.merged or not workspace.record("adjust"):
        return False
    return bool(intake.extend or intake.drop or workspace.told(Ingested).extends)


def check_held_model(workspace: Workspace) -> list[str]:
    """A held model cannot follow new options. Refuses another coordinate system, and returns a note of the others."""
    if not _holds_model(workspace):
        return []
    record = workspace.record("adjust") or {}
    systems = {frame.crs for frame in workspace.told(Adjusted).frames if frame.crs}
    if (crs := workspace.options.geo.crs) and systems and crs != record["options"].get("geo.crs"):
        from sparkfsm.geometry.georeferencing.systems import name_of, output_crs

        if name_of(output_crs(crs)) not in systems:
            raise InputError(
                f"geo.crs is {crs}, but the model is in {min(systems)}, and an extended model does not move. "
                "Add --readjust to adjust all of it in the new system."
            )
    stages = (name for name in STAGE_NAMES if workspace.record(name))
    if all(map(workspace.options_unchanged, stages)):
        return []
    return ["The model that was extended does not move for new options. --readjust applies them to all of it."]


def check_has_photos(workspace: Workspace, is_ingested: bool) -> None:
    if workspace.told(Ingested).database if is_ingested else find_source(workspace).is_database:
        raise InputError(
            f"The dense stages need the photos, and the input {workspace.input} is a database. "
            "Run on the folder of photos, or leave out --dense."
        )


def check_photos_at_hand(workspace: Workspace) -> None:
    """Refuses the dense stages before any other work, if a capture's folder has moved. One photo stands for each."""
    photos = (image for image in read_images(workspace) if not (image["absent"] or image["source"] or image["reason"]))
    for path in {image["capture_id"]: image["origin"] for image in photos}.values():
        if workspace.engine.files(path).entry(path) is None:
            raise InputError(
                f"{path} is gone, and the dense stages need it. If its folder has moved, first give the new place to "
                "`sparkfsm run` without --dense."
            )


def _check_not_our_output(workspace: Workspace) -> None:
    root = workspace.files.resolved(workspace.path)
    for path in filter(None, (workspace.input, workspace.options.ingest.poses, *workspace.merged)):
        if store_of(path)[0] == store_of(workspace.path)[0]:
            source = workspace.engine.files(path).resolved(path)
            is_root = source == root and (workspace.merged or path != workspace.input)
            if is_root or any(is_within(source, f"{root}/{name}") for name in RESERVED):
                raise InputError(f"The input {path} is among the workspace's results. Use another workspace.")
