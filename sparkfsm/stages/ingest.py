"""Lists the input, and groups its images into cameras."""

from typing import Any

from sparkfsm.inputs.cameras import assign_cameras, camera_rows
from sparkfsm.inputs.database import ingest_database
from sparkfsm.inputs.photos import ingest_folder, last_image_id
from sparkfsm.inputs.positions import apply_positions
from sparkfsm.inputs.source import find_source
from sparkfsm.photos.exif import NO_HEMISPHERE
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
    warnings += source.warnings + apply_positions(workspace, images) + _assumed_hemispheres(images)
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


def _assumed_hemispheres(images: list[dict[str, Any]]) -> list[str]:
    unsure = [image for image in images if image.get("gps_source") == NO_HEMISPHERE]
    return [
        f"The GPS of {len(unsure)} photo(s) names no hemisphere, so north and east were assumed: {first['name']} is "
        f"put at latitude {first['latitude_deg']:.4f}, longitude {first['longitude_deg']:.4f}. If that is wrong, so "
        "are the model's place and heading. Give the positions with --geo, or set geo.use_gps=false."
        for first in unsure[:1]
    ]
