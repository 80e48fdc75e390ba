"""Lists the input, groups its images into cameras, and notes the poses that are known."""

from sparkfsm.inputs.cameras import assign_cameras, camera_rows
from sparkfsm.inputs.database import ingest_database
from sparkfsm.inputs.known import known_rows, read_earlier_model, write_known
from sparkfsm.inputs.photos import ingest_folder, last_image_id
from sparkfsm.inputs.positions import apply_positions
from sparkfsm.inputs.source import Source, find_source
from sparkfsm.inputs.workspaces import ingest_workspaces
from sparkfsm.photos.grouping import check_cameras
from sparkfsm.spark.arrow import from_records
from sparkfsm.spark.spread import Record
from sparkfsm.workspace.schemas import CAMERAS, IMAGES
from sparkfsm.workspace.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    """Gives each image an id, a camera with a prior calibration, and its position or its pose if one is known."""
    source, last_id, earlier = find_source(workspace), last_image_id(workspace), read_earlier_model(workspace)
    if workspace.merged:
        images, cameras = ingest_workspaces(workspace, last_id)
        warnings = apply_positions(workspace, images)
    else:
        images, cameras, warnings = _read_input(workspace, source, last_id)
        _number_runs(workspace, images)
    known_poses, known_cameras, more_warnings = known_rows(workspace, earlier, images)
    workspace.write(IMAGES, from_records(IMAGES.schema, images))
    workspace.write(CAMERAS, from_records(CAMERAS.schema, cameras))
    return write_known(workspace, earlier, known_poses, known_cameras) | {
        "images": len(images),
        "cameras": len(cameras),
        "cut_frames": sum(bool(image.get("source")) and not image["reason"] for image in images),
        "database": source.is_database,
        "last_image_id": max(last_id, max(image["image_id"] for image in images)),
        "warnings": warnings + more_warnings,
    }


def _read_input(workspace: Workspace, source: Source, last_id: int) -> tuple[list[Record], list[Record], list[str]]:
    """The rows of `images` and `cameras`, and warnings."""
    if source.is_database:
        images, cameras, mounts = ingest_database(workspace)
        warnings = apply_positions(workspace, images)
    else:
        images, warnings = ingest_folder(workspace, source, last_id)
        cameras, mounts = assign_cameras(workspace, images, source.folder)
    check_cameras(list(cameras.values()), workspace.options.ingest)
    return images, camera_rows(cameras, mounts, workspace.options.ingest), warnings


def _number_runs(workspace: Workspace, images: list[Record]) -> None:
    """An image of an earlier release, which counted no runs, is of the first."""
    before = workspace.collect_latest(IMAGES, "name", "added_in_run").to_pydict()
    runs = {name: run or 1 for name, run in zip(*before.values(), strict=True)}
    this_run = max((runs.get(image["name"], 0) for image in images), default=0) + 1
    for image in images:
        image["added_in_run"] = runs.get(image["name"], this_run)
