"""Lists the input, and groups its images into cameras."""

import math
from typing import Any

from sparkfsm.errors import InputError
from sparkfsm.formats.positions import NameFinder, read_height_system, read_positions
from sparkfsm.inputs.cameras import assign_cameras
from sparkfsm.inputs.database import ingest_database
from sparkfsm.inputs.photos import ingest_folder
from sparkfsm.inputs.source import find_source, read_user_file
from sparkfsm.photos.exif import NO_HEMISPHERE
from sparkfsm.photos.grouping import check_cameras
from sparkfsm.spark.arrow import from_records
from sparkfsm.workspace.schemas import CAMERAS, IMAGES
from sparkfsm.workspace.workspace import Summary, Workspace

_FIX_COLUMNS = (
    *("longitude_deg", "latitude_deg", "altitude_m"),
    *("gps_sigma_horizontal_m", "gps_sigma_vertical_m", "height_datum", "gps_source"),
)


def run(workspace: Workspace) -> Summary:
    source, options = find_source(workspace), workspace.options
    if source.is_database:
        images, cameras, mounts = ingest_database(workspace)
        warnings = list[str]()
    else:
        images, warnings = ingest_folder(workspace, source)
        cameras, mounts = assign_cameras(workspace, images)
    check_cameras(list(cameras.values()), options.ingest)
    warnings += source.warnings + (_apply_positions(workspace, images) if options.geo.positions else [])
    warnings += _assumed_hemispheres(images)
    camera_rows = [
        camera.to_row(number) | {"fixed": camera.fixed or options.ingest.fix_intrinsics} | mounts.get(number, {})
        for number, camera in cameras.items()
    ]
    workspace.write(IMAGES, from_records(IMAGES.schema, images))
    workspace.write(CAMERAS, from_records(CAMERAS.schema, camera_rows))
    cut = sum(bool(image.get("source")) and not image["reason"] for image in images)
    return {
        "images": len(images),
        "cameras": len(cameras),
        "cut_frames": cut,
        "database": source.is_database,
        "warnings": warnings,
    }


def _apply_positions(workspace: Workspace, images: list[dict[str, Any]]) -> list[str]:
    path = workspace.options.geo.positions
    data = read_user_file(workspace, path)
    # A panorama's position is that of all its faces.
    names = [image["frame"] if image.get("face") else image["name"] for image in images]
    distinct = list(dict.fromkeys(names))
    positions, finder = read_positions(data, path), NameFinder(distinct)
    rows = {name: finder.find(name) for name in positions}
    unknown = [name for name, row in rows.items() if row is None]
    if len(unknown) == len(positions):
        raise InputError(
            f"{path} names none of the images: it has {unknown[0]}, and they are named like {images[0]['name']}."
        )
    # The file replaces all other GPS: mixing two sources would mix their height datums.
    datum, warnings = read_height_system(data, path)
    fixes = {distinct[row]: positions[name] for name, row in rows.items() if row is not None}
    for image, name in zip(images, names, strict=True):
        image.update(dict.fromkeys(_FIX_COLUMNS))
        if (fix := fixes.get(name)) and not math.isnan(fix.place[0]) and any(fix.place[:2]):
            values = *fix.place, fix.sigma_horizontal_m, fix.sigma_vertical_m, datum, "geo"
            image.update(zip(_FIX_COLUMNS, values, strict=True))
    if unknown:
        warnings.append(f"{len(unknown)} names in {path} fit no single image: {', '.join(unknown[:5])}.")
    return warnings


def _assumed_hemispheres(images: list[dict[str, Any]]) -> list[str]:
    unsure = [image for image in images if image.get("gps_source") == NO_HEMISPHERE]
    return [
        f"The GPS of {len(unsure)} photo(s) names no hemisphere, so north and east were assumed: {first['name']} is "
        f"put at latitude {first['latitude_deg']:.4f}, longitude {first['longitude_deg']:.4f}. If that is wrong, so "
        "are the model's place and heading. Give the positions with --geo, or set geo.use_gps=false."
        for first in unsure[:1]
    ]
