"""OpenDroneMap's `geo.txt` and `gcp_list.txt`: a coordinate system on the first line, then one record a line."""

import math
import re
import unicodedata
from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from pyproj import CRS

from sparkfsm.errors import InputError
from sparkfsm.formats.survey_lines import Line, SurveyFile, is_numeric, number_in, split_name
from sparkfsm.geometry.georeferencing.operations import to_places
from sparkfsm.geometry.georeferencing.systems import units_m
from sparkfsm.geometry.numerics.arrays import Floats

Place = tuple[float, float, float]
ToPlaces = Callable[[CRS, Floats], Floats]  # from rows (n, 3) of a system, with heights in metres


@dataclass(frozen=True, slots=True)
class Fix:
    place: Place  # longitude, latitude and height; NaN if absent
    sigma_horizontal_m: float | None
    sigma_vertical_m: float | None


@dataclass(frozen=True, slots=True)
class Mark:
    line: int
    point: str
    place: Place
    photo: str
    pixel: tuple[float, float]  # in COLMAP's convention


def checked_places(crs: CRS, rows: Floats, line_of: Callable[[int], Line], convert: ToPlaces) -> Iterator[Place]:
    """The coordinates (n, 3) of a file's records, as `convert` gives them."""
    rows = rows * [1, 1, units_m(crs)[2]]
    rows[np.isnan(rows[:, :2]).any(1), :2] = np.nan
    places = rough_places(crs, rows)
    on_earth = (np.abs(places[:, :2]) <= [360, 90]).all(1) | np.isnan(rows[:, 0])
    if not (crs.is_engineering or on_earth.all()):
        raise line_of(int(on_earth.argmin())).error(f"east, then north, in {crs.name}")
    return ((float(x), float(y), float(z)) for x, y, z in (places if convert is rough_places else convert(crs, rows)))


def rough_places(crs: CRS, rows: Floats) -> Floats:
    """Places in WGS 84 that may be metres off, with their heights unchanged. A site's own grid stays so, in metres."""
    if crs.is_engineering:
        return np.asarray(rows * np.r_[units_m(crs)[:2], 1])
    return np.c_[to_places(crs, rows)[:, :2], rows[:, 2]]


def read_positions(data: bytes, file: str, convert: ToPlaces = rough_places) -> dict[str, Fix]:
    """Returns the fixes of a `geo.txt`, by photo name.

    A record is `name x y [z] [yaw pitch roll] [horizontal vertical accuracy] [...]`.
    """
    source = SurveyFile(data, file, starts_with_names=True)
    if (crs := source.crs()).is_engineering:
        raise InputError(
            f"{file}: positions must be on Earth. Give poses in a site's grid with --poses and --poses-crs."
        )
    names = []
    values = array("d")  # Each record adds x, y, z and its two accuracies.
    for line in source.records():
        name, rest = split_name(line.fields)
        numbers = [number for field in rest[:3] if (number := number_in(field or "nan")) is not None]
        # Decimal commas between separating commas leave too many whole numbers.
        torn = len(rest) > 3 and all(re.fullmatch(r"-?\d+", each) for each in rest) and ",".join(rest) in line.text
        if not name or len(numbers) < max(2, len(rest[:3])) or torn:
            raise line.error("a name and 2 or 3 numbers")
        if any("," in field and is_numeric(field) for field in rest[6:8]):
            raise line.error("the accuracy in metres")
        names.append(name)
        values.extend([*numbers, math.nan][:3])
        values.extend([number_in(field) or 0.0 for field in [*rest[6:8], "", ""][:2]])
    rows = np.frombuffer(values).reshape(-1, 5)
    positions: dict[str, Fix] = {}
    for nth, (name, place) in enumerate(
        zip(names, checked_places(crs, rows[:, :3], source.record, convert), strict=True)
    ):
        fix = Fix(place, *(sigma if sigma > 0 else None for sigma in rows[nth, 3:].tolist()))
        first = positions.setdefault(name, fix)
        if first is not fix and repr(first.place) != repr(place):  # As text, NaN equals NaN.
            raise source.record(nth).error(f"one position for {name}, not a second")
    return positions


def read_marks(data: bytes, file: str, convert: ToPlaces = rough_places) -> list[Mark]:
    """Returns the marks of a `gcp_list.txt`, whose records are `x y z pixel_x pixel_y photo [point]`.

    Marks with the same coordinates are of one point. A horizontal point has NaN for z. A vertical one has it for x and
    y, and is told from others by its name.
    """
    source = SurveyFile(data, file)
    crs = source.crs()
    values = array("d")  # Each record adds its five numbers.
    labels = []  # Each record adds its line's number, its photo, and the fields after that.
    for line in source.records():
        numbers = [number for field in line.fields[:5] if (number := number_in(field or "nan")) is not None]
        if len(line.fields) < 6 or len(numbers) < 5 or math.isnan(sum(numbers[3:])):
            raise line.error("x, y, z, two pixel coordinates and a photo's name")
        photo, rest = split_name(line.fields[5:])
        no_x, no_y, no_z = map(math.isnan, numbers[:3])
        if no_x != no_y or (no_x and (no_z or not rest)):
            raise line.error("x and y, or else a height and the point's name")
        values.extend(numbers)
        labels.append((line.number, photo, rest))
    rows = np.frombuffer(values).reshape(-1, 5)
    places = list(checked_places(crs, rows[:, :3], source.record, convert))
    # Marks of one point have the same key: its coordinates and, for a vertical point, its name.
    keys = [repr((place, math.isnan(place[0]) and rest)) for place, (*_, rest) in zip(places, labels, strict=True)]
    # Further columns may follow a name, so it is one field, unless that does not tell the points apart: GCP 1, GCP 2.
    named = {(rest[0], key) for (*_, rest), key in zip(labels, keys, strict=True) if rest}
    first_field_is_unique = len(dict(named)) == len(named)
    marks = []
    names: dict[str, str] = {}
    taken: set[str] = set()
    for nth, (key, place, (number, photo, rest)) in enumerate(zip(keys, places, labels, strict=True)):
        if key not in names:
            name_fields = rest[:1] if first_field_is_unique else rest
            names[key] = " ".join(name_fields) or f"point {len(names) + 1}"
            if names[key] in taken:
                raise source.record(nth).error(f"the same coordinates as before for {names[key]}")
            taken.add(names[key])
        x, y = rows[nth, 3:].tolist()
        # OpenDroneMap puts the first pixel's centre at (0, 0).
        marks.append(Mark(number, names[key], place, photo, (x + 0.5, y + 0.5)))
    return marks


def read_system(data: bytes, file: str) -> CRS:
    """The coordinate system of either kind of file."""
    return SurveyFile(data, file, starts_with_names=True).crs()


def unit_warnings(crs: CRS, file: str) -> list[str]:
    """Warns if the unit of a file's heights is assumed."""
    if len(crs.axis_info) > 2 or not crs.is_projected or units_m(crs)[0] == 1:
        return []
    return [
        f"The heights in {file} are taken in the unit of its east and north ({crs.axis_info[0].unit_name}), where "
        "OpenDroneMap would take metres. To be sure, give a system with a vertical part, such as EPSG:2236+6360."
    ]


def check_point_names(option: str, marks: list[Mark]) -> set[str]:
    """Returns the names of the check points: those in `geo.check_points`, and those that start with CHK."""
    names = {mark.point for mark in marks}
    listed = {name.strip() for name in option.split(",")} - {""}
    if unknown := listed - names:
        raise InputError(f"geo.check_points names {min(unknown)}, but the points are {', '.join(sorted(names)[:20])}.")
    return {name for name in names if is_check_point(option, name)}


def is_check_point(option: str, name: str) -> bool:
    return name.upper().startswith("CHK") or name in map(str.strip, option.split(","))


class NameFinder:
    """Finds a photo by the name that a person typed: in any letter case, and without its folder if that is unique."""

    def __init__(self, names: Iterable[str]) -> None:
        # A key is a spelling with its number. A spelling that several photos share has None for its row.
        self._rows: dict[tuple[int, str], int | None] = {}
        for row, name in enumerate(names):
            for key in enumerate(self._spellings(name)):
                self._rows[key] = None if key in self._rows else row

    @staticmethod
    def _spellings(name: str) -> tuple[str, str, str]:
        """Returns the name as it is; with case, spaces and slashes normalized; and that without its folder."""
        folded = " ".join(unicodedata.normalize("NFC", name).split()).replace("\\", "/").casefold()
        return name, folded, folded.rpartition("/")[2]

    def find(self, name: str) -> int | None:
        return next((self._rows[key] for key in enumerate(self._spellings(name)) if key in self._rows), None)
