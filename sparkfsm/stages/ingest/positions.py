"""The positions of `--geo`, which take the place of the images' own GPS."""

import math

import numpy as np

from sparkfsm.errors import InputError
from sparkfsm.formats.photos.exif import NO_HEMISPHERE
from sparkfsm.formats.positions import Fix, ToPlaces, read_positions, read_system, rough_places, unit_warnings
from sparkfsm.geometry.georeferencing.consistency import SAME_SITE_M, distance_m, reading_that_fits
from sparkfsm.geometry.georeferencing.systems import datum_of_heights, kind_of_datum
from sparkfsm.spark.spread import Record
from sparkfsm.stages.ingest.naming import ImageFinder
from sparkfsm.store.captures import POSITIONS, Capture, TextFile, distinct_files

FIX_COLUMNS = (
    *("longitude_deg", "latitude_deg", "altitude_m"),
    *("gps_sigma_horizontal_m", "gps_sigma_vertical_m", "height_datum", "gps_source"),
)


def apply_positions(captures: list[Capture], images: list[Record], must_fit: bool) -> list[str]:
    """Writes each capture's positions into the rows of its images, and returns warnings.

    A file that this command gives `must_fit` at least one of them.
    """
    warnings = []
    for file, owners in distinct_files(captures, POSITIONS):
        warnings += apply_file(file, owners, images, must_fit)
    return warnings


def apply_file(
    file: TextFile, owners: list[Capture], all_images: list[Record], must_fit: bool, convert: ToPlaces = rough_places
) -> list[str]:
    path = file.path
    data = file.content
    # A panorama's position is that of all its faces, so one face stands for each.
    pictures = list({_picture(image)["name"]: _picture(image) for image in all_images}.values())
    positions = read_positions(data, path, convert)
    finder = ImageFinder(pictures, owners)
    ids = {each.id for each in owners}
    rows = {name: finder.find(name) for name in positions}
    unknown = [name for name, row in rows.items() if row is None]
    fixes = {pictures[row]["name"]: positions[name] for name, row in rows.items() if row is not None}
    images = [image for image in all_images if image["capture_id"] in ids]
    names = [_picture(image)["name"] for image in images]
    if not any(name in fixes for name in names):
        if not must_fit:
            return []
        raise InputError(
            f"{path} names none of the images: it has {next(iter(positions))}, and they are named like "
            f"{images[0]['first_name']}."
        )
    crs = read_system(data, path)
    datum = datum_of_heights(crs) and kind_of_datum(datum_of_heights(crs))
    warnings = unit_warnings(crs, path)
    warnings += _check_site(path, data, [fixes.get(name) for name in names], images)
    # The file replaces all other GPS, because mixing two sources would mix their height datums.
    for image, name in zip(images, names, strict=True):
        image.update(dict.fromkeys(FIX_COLUMNS))
        if (fix := fixes.get(name)) and not math.isnan(fix.place[0]) and any(fix.place[:2]):
            values = *fix.place, fix.sigma_horizontal_m, fix.sigma_vertical_m, datum, "geo"
            image.update(zip(FIX_COLUMNS, values, strict=True))
    if unknown:
        warnings.append(f"{len(unknown)} names in {path} fit no single image: {', '.join(unknown[:5])}.")
    return warnings


def _picture(image: Record) -> Record:
    """The image, under the names of its panorama if it is a face of one."""
    if not image.get("face"):
        return image
    return image | {"name": image["frame"], "first_name": image["first_name"].rpartition("/")[0]}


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
