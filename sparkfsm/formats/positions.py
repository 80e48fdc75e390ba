"""OpenDroneMap's `geo.txt` and `gcp_list.txt`: a coordinate system on the first line, then one record a line."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from pyproj import CRS

from sparkfsm.errors import InputError
from sparkfsm.formats.text import decode_text
from sparkfsm.geo.frames import WGS84, parse_crs, reproject
from sparkfsm.numerics.arrays import Floats
from sparkfsm.photos.listing import PHOTO_SUFFIXES, suffix

Place = tuple[float, float, float]
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan)", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True)
class Fix:
    place: Place  # longitude, latitude and height; NaN if absent
    sigma_horizontal_m: float | None
    sigma_vertical_m: float | None


@dataclass(frozen=True)
class Mark:
    line: int
    point: str
    place: Place
    photo: str
    pixel: tuple[float, float]  # in COLMAP's convention


@dataclass(frozen=True)
class _Line:
    file: str
    number: int
    text: str
    fields: list[str]

    def error(self, expected: str) -> InputError:
        hint = " Write decimals with a point." if re.search(r"\d,\d", self.text) else ""
        return InputError(f'{self.file} line {self.number}: expected {expected}, found "{self.text[:200]}".{hint}')


def read_positions(data: bytes, file: str) -> dict[str, Fix]:
    """`name x y [z] [yaw pitch roll] [horizontal vertical accuracy] [...]`, by photo name."""
    crs, lines = _read(data, file)
    names, rows, sigmas = [], [], []
    for line in lines:
        name, rest = _split_name(line.fields)
        numbers = [_number(field or "nan") for field in rest[:3]]
        # Decimal commas between separating commas leave too many whole numbers.
        torn = len(rest) > 3 and all(re.fullmatch(r"-?\d+", each) for each in rest) and ",".join(rest) in line.text
        if len(numbers) < 2 or None in numbers or torn:
            raise line.error("a name and 2 or 3 numbers")
        if any("," in field and _is_numeric(field) for field in rest[6:8]):
            raise line.error("the accuracy in metres")
        names.append(name)
        rows.append([*numbers, math.nan][:3])
        sigmas.append([value if (value := _number(field) or 0) > 0 else None for field in [*rest[6:8], "", ""][:2]])
    positions: dict[str, Fix] = {}
    for line, name, place, stated in zip(lines, names, _places(np.array(rows), crs, lines), sigmas, strict=True):
        if not np.array_equal(positions.setdefault(name, Fix(place, *stated)).place, place, equal_nan=True):
            raise line.error(f"one position for {name}, not a second")
    return positions


def read_marks(data: bytes, file: str) -> list[Mark]:
    """`x y z pixel_x pixel_y photo [point]`. Marks with the same coordinates are of one point.

    A horizontal point has NaN for z. A vertical one has it for x and y, and is told from others by its name.
    """
    crs, lines = _read(data, file)
    rows, ends = [], [_split_name(line.fields[5:]) for line in lines]
    for line, (_, rest) in zip(lines, ends, strict=True):
        numbers = np.array([_number(field or "nan") for field in line.fields[:5]])
        if len(line.fields) < 6 or None in numbers or np.isnan(numbers[3:]).any():
            raise line.error("x, y, z, two pixel coordinates and a photo's name")
        no_x, no_y, no_z = np.isnan(numbers[:3])
        if no_x != no_y or (no_x and (no_z or not rest)):
            raise line.error("x and y, or else a height and the point's name")
        rows.append(numbers)
    values, marks = np.array(rows), []
    places, names = _places(values[:, :3], crs, lines), dict[str, str]()
    keys = [repr((place, math.isnan(place[0]) and rest)) for place, (_, rest) in zip(places, ends, strict=True)]
    # Further columns may follow a name, so it is one word, unless that does not tell the points apart: GCP 1, GCP 2.
    named = {(rest[0], key) for (_, rest), key in zip(ends, keys, strict=True) if rest}
    words = 1 if len(dict(named)) == len(named) else None
    for line, key, place, (photo, rest), (x, y) in zip(lines, keys, places, ends, values[:, 3:].tolist(), strict=True):
        name = " ".join(rest[:words]) or f"point {len(names) + 1}"
        if key not in names and name in names.values():
            raise line.error(f"the same coordinates as before for {name}")
        # OpenDroneMap puts the first pixel's centre at (0, 0).
        marks.append(Mark(line.number, names.setdefault(key, name), place, photo, (x + 0.5, y + 0.5)))
    return marks


def read_height_system(data: bytes, file: str) -> tuple[str | None, list[str]]:
    """The datum of either file's heights, if its system names one; and a warning if their unit is assumed."""
    crs = _read(data, file)[0]
    axis, only_units = crs.axis_info[-1], "+vunits" in crs.srs or "+vto_meter" in crs.srs
    if crs.is_compound:
        return "geoid", []
    if len(crs.axis_info) > 2:
        return None if only_units else "ellipsoid", []
    if not crs.is_projected or axis.unit_conversion_factor == 1:
        return None, []
    return None, [
        f"The heights in {file} are taken in the unit of its east and north ({axis.unit_name}), where OpenDroneMap "
        "would take metres. To be sure, give a system with a vertical part, such as EPSG:2236+6360."
    ]


def check_point_names(option: str, marks: list[Mark]) -> set[str]:
    """Those that geo.check_points lists, and those named as OpenDroneMap's check points are."""
    names, listed = {mark.point for mark in marks}, {name.strip() for name in option.split(",")} - {""}
    if unknown := listed - names:
        raise InputError(f"geo.check_points names {min(unknown)}, but the points are {', '.join(sorted(names)[:20])}.")
    return listed | {name for name in names if name.upper().startswith("CHK")}


class NameFinder:
    """Finds a photo by the name that a person typed: in any letter case, and without its folder if that is unique."""

    def __init__(self, names: Iterable[str]) -> None:
        self._rows: dict[tuple[int, str], int | None] = {}
        for row, name in enumerate(names):
            for key in enumerate(self._spellings(name)):
                self._rows[key] = None if key in self._rows else row

    @staticmethod
    def _spellings(name: str) -> tuple[str, str, str]:
        folded = " ".join(unicodedata.normalize("NFC", name).split()).replace("\\", "/").casefold()
        return name, folded, folded.rpartition("/")[2]

    def find(self, name: str) -> int | None:
        return next((self._rows[key] for key in enumerate(self._spellings(name)) if key in self._rows), None)


def _read(data: bytes, file: str) -> tuple[CRS, list[_Line]]:
    texts = enumerate((text.strip() for text in decode_text(data, file).split("\n")), 1)
    lines = [_Line(file, n, text, _fields(text)) for n, text in texts if text.strip(',;"\t ') and not _comment(text)]
    if len(lines) < 2:
        raise InputError(f"{file}: expected a coordinate system such as EPSG:32632, then one record a line.")
    crs = parse_crs(lines[0].text.rstrip(",;\t ").strip("\"'").replace("\t", " "))
    if crs is None:
        raise lines[0].error('a coordinate system such as EPSG:32632, "WGS84 UTM 32N" or a PROJ string')
    return crs, _with_empty_cells(lines[1:])


def _with_empty_cells(lines: list[_Line]) -> list[_Line]:
    """Two tabs in a row only line up columns, unless another line has as many tabs and a value between each."""
    full = {line.text.count("\t") for line in lines if "\t\t" not in line.text}
    return [
        replace(line, fields=[cell.strip(' "') for cell in line.text.split("\t")])
        if "\t\t" in line.text and line.text.count("\t") in full
        else line
        for line in lines
    ]


def _comment(text: str) -> bool:
    """A photo's name may start with # too."""
    return text.startswith("#") and suffix(text.split()[0]) not in PHOTO_SUFFIXES


def _fields(text: str) -> list[str]:
    words = text.split()
    separator = (
        ";" if text.count(";") >= 2 else "," if sum(map(_is_numeric, words)) < 2 and text.count(",") >= 2 else " "
    )
    try:
        fields = next(csv.reader([" ".join(words)], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return words
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    comment = next((at for at, field in enumerate(fields) if at >= 3 and field == "#"), len(fields))
    return fields[:comment]


def _is_numeric(word: str) -> bool:
    """With a decimal point or comma."""
    return bool(_NUMBER.fullmatch(word.replace(",", ".", 1))) and not word.endswith(",")


def _number(field: str) -> float | None:
    field = field.replace("\N{MINUS SIGN}", "-")
    return float(field) if _NUMBER.fullmatch(field) and not math.isinf(float(field)) else None


def _split_name(fields: list[str]) -> tuple[str, list[str]]:
    """A name with spaces ends at its extension."""
    end = next((at for at, field in enumerate(fields) if suffix(field) in PHOTO_SUFFIXES), 0) + 1
    return " ".join(fields[:end]), fields[end:]


def _places(rows: Floats, crs: CRS, lines: list[_Line]) -> list[Place]:
    places = reproject(rows, crs.to_2d().to_wkt(), WGS84)
    if crs.is_projected or len(crs.axis_info) > 2:  # else the last axis is an angle
        places[:, 2] *= crs.axis_info[-1].unit_conversion_factor
    on_earth = (np.abs(places[:, :2]) <= [360, 90]).all(1) | np.isnan(rows[:, :2]).any(1)
    if not on_earth.all():
        raise lines[int(on_earth.argmin())].error(f"east, then north, in {crs.name}")
    places[np.isnan(rows[:, :2]).any(1), :2] = np.nan
    return [(x, y, z) for x, y, z in places.tolist()]
