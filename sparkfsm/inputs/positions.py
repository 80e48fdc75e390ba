"""The positions of `--geo`, which take the place of the images' own GPS."""

import math

import numpy as np

from sparkfsm.errors import InputError
from sparkfsm.formats.positions import Fix, NameFinder, read_height_system, read_positions, read_system
from sparkfsm.geo.consistency import SAME_SITE_M, distance_m, reading_that_fits
from sparkfsm.inputs.source import read_user_file
from sparkfsm.photos.exif import NO_HEMISPHERE
from sparkfsm.spark.spread import Record
from sparkfsm.workspace.workspace import Workspace

_FIX_COLUMNS = (
    *("longitude_deg", "latitude_deg", "altitude_m"),
    *("gps_sigma_horizontal_m", "gps_sigma_vertical_m", "height_datum", "gps_source"),
)


def apply_positions(workspace: Workspace, images: list[Record]) -> list[str]:
    """Writes the file's positions into the rows, and returns warnings."""
    path = workspace.options.geo.positions
    if not path:
        return []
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
    datum, warnings = read_height_system(data, path)
    fixes = {distinct[row]: positions[name] for name, row in rows.items() if row is not None}
    warnings += _check_site(path, data, [fixes.get(name) for name in names], images)
    # The file replaces all other GPS, because mixing two sources would mix their height datums.
    for image, name in zip(images, names, strict=True):
        image.update(dict.fromkeys(_FIX_COLUMNS))
        if (fix := fixes.get(name)) and not math.isnan(fix.place[0]) and any(fix.place[:2]):
            values = *fix.place, fix.sigma_horizontal_m, fix.sigma_vertical_m, datum, "geo"
            image.update(zip(_FIX_COLUMNS, values, strict=True))
    if unknown:
        warnings.append(f"{len(unknown)} names in {path} fit no single image: {', '.join(unknown[:5])}.")
    return warnings


def _check_site(path: str, data: bytes, fixes: list[Fix | None], images: list[Record]) -> list[str]:
    """Refuses a file that meets the images' own GPS only if it is read another way. Returns a warning if it never does.

    Such a file may well have been written to replace wrong GPS.
    """
    given = np.array([fix.place for fix in fixes if fix and any(fix.place[:2])]).reshape(-1, 3)
    tagged = (image for image in images if image.get("gps_source") != NO_HEMISPHERE)
    own = np.array([(image.get("longitude_deg"), image.get("latitude_deg"), 0) for image in tagged], float).reshape(
        -1, 3
    )
    if (apart_m := distance_m(given, own)) <= SAME_SITE_M:
        return []
    problem = f"The positions in {path} lie {apart_m / 1000:,.0f} km from the photos' own GPS."
    if cure := reading_that_fits(given, read_system(data, path), own):
        raise InputError(f"{problem} {cure}")
    return [f"{problem} They replace it; if that is not meant, check the coordinate system on the first line."]
