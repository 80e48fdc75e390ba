"""OpenDroneMap's `geo.txt` and `gcp_list.txt`: a coordinate system on the first line, then one record a line."""

import csv
import math
import re
import unicodedata
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from pyproj import CRS

from sparkfsm.errors import InputError
from sparkfsm.formats.photos.listing import PHOTO_SUFFIXES
from sparkfsm.formats.text import decode_text
from sparkfsm.geometry.georeferencing.frames import WGS84, parse_crs, reproject
from sparkfsm.geometry.numerics.arrays import Floats

Place = tuple[float, float, float]
MAX_RECORDS = 5_000_000  # This is one for each of the most images that a set may have, and takes about 2 GB.
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan)", re.IGNORECASE | re.ASCII)
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NUM!|REF!|VALUE!)[\s,;]")
_SUFFIXES = tuple(PHOTO_SUFFIXES)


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


@dataclass(frozen=True)
class _Line:
    file: str
    number: int
    text: str
    fields: list[str]

    def error(self, expected: str) -> InputError:
        has_decimal_commas = re.search(r"\d,\d", self.text) and not re.search(r"\d\.\d+,\d+\.\d", self.text)
        hint = " Write decimals with a point." if has_decimal_commas else ""
        return InputError(f'{self.file} line {self.number}: expected {expected}, found "{self.text[:200]}".{hint}')


class _File:
    """Its lines are parsed one at a time, since all of them at once would take many times the file's size."""

    def __init__(self, data: bytes, name: str, starts_with_names: bool = False) -> None:
        self._text = decode_text(data, name)
        self._name = name
        self._starts_with_names = starts_with_names
        first = list(islice(self._texts(), 2))
        if len(first) < 2:
            raise InputError(f"{name}: expected a coordinate system such as EPSG:32632, then one record a line.")
        crs = parse_crs(first[0][1].rstrip(",;\t ").strip("\"'").replace("\t", " "))
        if crs is None:
            expected = 'a coordinate system such as EPSG:32632, "WGS84 UTM 32N" or a PROJ string'
            raise _Line(name, *first[0], []).error(expected)
        self.crs: CRS = crs

    def _texts(self) -> Iterator[tuple[int, str]]:
        """Yields the number and the text of each line that is neither empty nor a comment."""
        for number, found in enumerate(re.finditer(r"^.*$", self._text, re.MULTILINE), 1):
            text = found[0].strip()
            if text.strip(',;"\t ') and not self._is_comment_line(text):
                yield number, text

    def _is_comment_line(self, text: str) -> bool:
        """A line that starts with # is still a record if that is a spreadsheet's error, or a photo's name."""
        if text[0] != "#" or _SPREADSHEET_ERROR.match(text):
            return False
        return not (self._starts_with_names and _is_position(text))

    def records(self) -> Iterator[_Line]:
        # Two tabs in a row only line up columns, unless another line has as many tabs and a value between each.
        full_tab_counts = {text.count("\t") for _, text in islice(self._texts(), 1, None) if "\t\t" not in text}
        for count, (number, text) in enumerate(islice(self._texts(), 1, None), 1):
            if count > MAX_RECORDS:
                raise InputError(f"{self._name} has over {MAX_RECORDS:,} records, which is the limit. Divide the set.")
            cells = text if text.count("\t") in full_tab_counts else re.sub(r"\t\s*\t", "\t", text)
            yield _Line(self._name, number, text, _fields(cells))

    def record(self, nth: int) -> _Line:
        return next(islice(self.records(), nth, None))

    def places(self, rows: Floats) -> Iterator[Place]:
        """The records' coordinates (n, 3) in WGS 84 and metres."""
        places = reproject(rows, self.crs.to_2d().to_wkt(), WGS84)
        if self.crs.is_projected or len(self.crs.axis_info) > 2:  # Otherwise the last axis is an angle.
            places[:, 2] *= self.crs.axis_info[-1].unit_conversion_factor
        absent = np.isnan(rows[:, :2]).any(1)
        on_earth = (np.abs(places[:, :2]) <= [360, 90]).all(1) | absent
        if not on_earth.all():
            raise self.record(int(on_earth.argmin())).error(f"east, then north, in {self.crs.name}")
        places[absent, :2] = np.nan
        return ((float(x), float(y), float(z)) for x, y, z in places)


def read_positions(data: bytes, file: str) -> dict[str, Fix]:
    """Returns the fixes of a `geo.txt`, by photo name.

    A record is `name x y [z] [yaw pitch roll] [horizontal vertical accuracy] [...]`.
    """
    source = _File(data, file, starts_with_names=True)
    names = []
    values = array("d")  # Each record adds x, y, z and its two accuracies.
    for line in source.records():
        name, rest = split_name(line.fields)
        numbers = [number for field in rest[:3] if (number := number_in(field or "nan")) is not None]
        # Decimal commas between separating commas leave too many whole numbers.
        torn = len(rest) > 3 and all(re.fullmatch(r"-?\d+", each) for each in rest) and ",".join(rest) in line.text
        if not name or len(numbers) < max(2, len(rest[:3])) or torn:
            raise line.error("a name and 2 or 3 numbers")
        if any("," in field and _is_numeric(field) for field in rest[6:8]):
            raise line.error("the accuracy in metres")
        names.append(name)
        values.extend([*numbers, math.nan][:3])
        values.extend([number_in(field) or 0.0 for field in [*rest[6:8], "", ""][:2]])
    rows = np.frombuffer(values).reshape(-1, 5)
    positions: dict[str, Fix] = {}
    for nth, (name, place) in enumerate(zip(names, source.places(rows[:, :3]), strict=True)):
        fix = Fix(place, *(sigma if sigma > 0 else None for sigma in rows[nth, 3:].tolist()))
        first = positions.setdefault(name, fix)
        if first is not fix and repr(first.place) != repr(place):  # As text, NaN equals NaN.
            raise source.record(nth).error(f"one position for {name}, not a second")
    return positions


def read_marks(data: bytes, file: str) -> list[Mark]:
    """Returns the marks of a `gcp_list.txt`, whose records are `x y z pixel_x pixel_y photo [point]`.

    Marks with the same coordinates are of one point. A horizontal point has NaN for z. A vertical one has it for x and
    y, and is told from others by its name.
    """
    source = _File(data, file)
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
    places = list(source.places(rows[:, :3]))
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
    return _File(data, file, starts_with_names=True).crs


def read_height_system(data: bytes, file: str) -> tuple[str | None, list[str]]:
    """The datum of either file's heights, if its system names one; and a warning if their unit is assumed."""
    crs = read_system(data, file)
    axis = crs.axis_info[-1]
    only_units = "+vunits" in crs.srs or "+vto_meter" in crs.srs  # These add a vertical axis, but name no datum.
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
    """Returns the names of the check points: those in `geo.check_points`, and those that start with CHK."""
    names = {mark.point for mark in marks}
    listed = {name.strip() for name in option.split(",")} - {""}
    if unknown := listed - names:
        raise InputError(f"geo.check_points names {min(unknown)}, but the points are {', '.join(sorted(names)[:20])}.")
    return listed | {name for name in names if name.upper().startswith("CHK")}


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


def _is_position(text: str) -> bool:
    """Whether a line that starts with # is the record of a photo whose name does, such as `#1 north.jpg`."""
    name, rest = split_name(_fields(text))
    return not text[1:2].isspace() and _is_photo(name) and len(rest) >= 2 and all(map(_is_numeric, rest[:2]))


def _fields(text: str) -> list[str]:
    """The cells between the separator that leaves the numbers whole, or else the words. A # starts a comment."""
    separated = (_cells(text, separator) for separator in ";\t," if separator in text)
    fields = next(filter(_are_cells, separated), None) or _cells(" ".join(text.split()), " ")
    comment = next((at for at, field in enumerate(fields) if at >= 3 and _is_comment(field)), len(fields))
    del fields[comment:]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _cells(text: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return text.split()
    return [" ".join(cell.split()) for cell in cells]


def _are_cells(cells: list[str]) -> bool:
    """Whether they hold two numbers, and spaces are no separators too: between numbers, or after a photo's name."""
    for cell in cells:
        words = cell.partition(" # ")[0].split()
        if " " in cell and not _is_photo(cell) and (all(map(_is_numeric, words)) or any(map(_is_photo, words))):
            return False
    return sum(map(_is_numeric, cells)) >= 2


def _is_comment(field: str) -> bool:
    return field.partition(" ")[0] == "#" and not _is_photo(field)


def _is_photo(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES)


def _is_numeric(word: str) -> bool:
    """Whether it is a number, with a decimal point or comma."""
    return bool(_NUMBER.fullmatch(word.replace(",", ".", 1).replace("\N{MINUS SIGN}", "-"))) and not word.endswith(",")


def number_in(field: str) -> float | None:
    """Returns the number that the field is, which may be NaN, or None if it is no number or is infinite."""
    field = field.replace("\N{MINUS SIGN}", "-")
    return float(field) if _NUMBER.fullmatch(field) and not math.isinf(float(field)) else None


def split_name(fields: list[str]) -> tuple[str, list[str]]:
    """Returns the name that the fields start with, and the other fields. A name with spaces ends at its extension."""
    end = next((at for at, field in enumerate(fields) if _is_photo(field)), 0) + 1
    return " ".join(fields[:end]), fields[end:]
