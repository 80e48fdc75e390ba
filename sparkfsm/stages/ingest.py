"""Lists the input, and groups its images into cameras."""

from sparkfsm.inputs.cameras import assign_cameras, camera_rows
from sparkfsm.inputs.database import ingest_database
from sparkfsm.inputs.photos import ingest_folder, last_image_id
from sparkfsm.inputs.positions import apply_positions
from sparkfsm.inputs.source import find_source
from sparkfsm.photos.grouping import check_cameras
from sparkfsm.spark.arrow import from_records
from sparkfsm.workspace.schemas import CAMERAS, IMAGES
from sparkfsm.workspace.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    """Gives each image an id, a camera with a prior calibration, and its position if one is known."""
    source, options = find_source(workspace), workspace.options.ingest
    last_id = last_image_id(workspace)
    if source.is_database:
        images, cameras, mounts = ingest_database(workspace)
        warnings = list[str]()
    else:
        images, warnings = ingest_folder(workspace, source, last_id)
        cameras, mounts = assign_cameras(workspace, images)
    check_cameras(list(cameras.values()), options)
    warnings += source.warnings + apply_positions(workspace, images)
    workspace.write(IMAGES, from_records(IMAGES.schema, images))
    workspace.write(CAMERAS, from_records(CAMERAS.schema, camera_rows(cameras, mounts, options)))
    return {
        "images": len(images),
        "cameras": len(cameras),
        "cut_frames": sum(bool(image.get("source")) and not image["reason"] for image in images),
        "database": source.is_database,
        "last_image_id": max(last_id, max(image["image_id"] for image in images)),
        "warnings": warnings,
    }
