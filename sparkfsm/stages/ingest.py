"""Lists the input, and groups its images into cameras."""

import math
from typing import Any

from sparkfsm.errors import InputError
from sparkfsm.formats.positions import NameFinder, read_positions
from sparkfsm.inputs.database import ingest_database
from sparkfsm.inputs.photos import ingest_photos
from sparkfsm.inputs.source import find_source, read_user_file
from sparkfsm.photos.grouping import check_cameras
from sparkfsm.spark.arrow import from_records
from sparkfsm.workspace.schemas import CAMERAS, IMAGES
from sparkfsm.workspace.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    source, options = find_source(workspace), workspace.options
    images, cameras = ingest_database(workspace) if source.is_database else ingest_photos(workspace, source)
    check_cameras(list(cameras.values()), options.ingest)
    warnings = source.warnings + (_apply_positions(workspace, images) if options.geo.positions else [])
    camera_rows = [
        camera.to_row(number) | {"fixed": options.ingest.fix_intrinsics} for number, camera in cameras.items()
    ]
    with workspace.writing(IMAGES, from_records(IMAGES.schema, images)):
        workspace.write(CAMERAS, from_records(CAMERAS.schema, camera_rows))
    return {"images": len(images), "cameras": len(cameras), "database": source.is_database, "warnings": warnings}


def _apply_positions(workspace: Workspace, images: list[dict[str, Any]]) -> list[str]:
    path = workspace.options.geo.positions
    positions, finder = read_positions(read_user_file(workspace, path), path), NameFinder(i["name"] for i in images)
    rows = {name: finder.find(name) for name in positions}
    unknown = [name for name, row in rows.items() if row is None]
    if len(unknown) == len(positions):
        raise InputError(
            f"{path} names none of the images: it has {unknown[0]}, and they are named like {images[0]['name']}."
        )
    # The file replaces all other GPS: mixing two sources would mix their height datums.
    for image in images:
        image.update(longitude_deg=None, latitude_deg=None, altitude_m=None, gps_source=None)
    for name, row in rows.items():
        longitude, latitude, altitude = positions[name]
        if row is not None and not math.isnan(longitude) and (longitude or latitude):
            images[row].update(longitude_deg=longitude, latitude_deg=latitude, altitude_m=altitude, gps_source="geo")
    return [f"{len(unknown)} names in {path} fit no single image: {', '.join(unknown[:5])}."] if unknown else []
