"""The file of `--targets`: a family of coded targets, then their coordinates or the distances between them."""

import math
import re
from dataclasses import dataclass

import numpy as np
from pyproj import CRS

from sparkfsm.errors import InputError
from sparkfsm.formats.positions import Mark, ToPlaces, checked_places, rough_places
from sparkfsm.formats.scale_bars import Bar
from sparkfsm.formats.survey_lines import Line, SurveyFile, number_in

# The number of targets in each family, by its name in OpenCV.
FAMILIES = {
    **{f"{side}X{side}_{count}": count for side in range(4, 8) for count in (50, 100, 250, 1000)},
    "ARUCO_ORIGINAL": 1024,
    "ARUCO_MIP_36H12": 250,
    "APRILTAG_16H5": 30,
    "APRILTAG_25H9": 35,
    "APRILTAG_36H10": 2320,
    "APRILTAG_36H11": 587,
}
EXPECTED_FAMILY = "a family of targets, such as ArUco 4x4_50 or AprilTag 36h11"


@dataclass(frozen=True)
class Targets:
    family: str
    crs: CRS | None  # None if there are only distances
    points: dict[int, Mark]  # by number; each has no photo and no pixel
    bars: list[Bar]  # whose ends are numbers


def family_in(text: str) -> str | None:
    """The family that a text names, with or without OpenCV's DICT and the words ArUco, AprilTag and tag."""

    def bare(name: str) -> str:
        return re.sub(r"DICT|ARUCO|APRILTAG|TAG|[\W_]", "", name.upper())

    return next((family for family in FAMILIES if bare(family) == bare(text)), None)


def read_targets(data: bytes, file: str, convert: ToPlaces = rough_places) -> Targets:
    """A record is `number x y z [name]`, or `number number metres`. The first kind needs a system on line 2."""
    source = SurveyFile(data, file)
    if len(first := source.headers(2)) < 2:
        raise InputError(f"{file}: expected {EXPECTED_FAMILY}, then one record a line.")
    if (family := family_in(first[0].text)) is None:
        raise first[0].error(EXPECTED_FAMILY)
    crs = None if first[1].text.lstrip('"')[:1].isdigit() else first[1].crs()

    surveyed: dict[int, tuple[Line, list[float]]] = {}
    bars = []
    for line in source.records(1 if crs is None else 2):
        numbers = [number for field in line.fields[1:4] if (number := number_in(field)) is not None]
        number = _target(line, 0, family)
        if len(line.fields) == 3 and len(numbers) == 2 and numbers[0].is_integer():
            if (other := _target(line, 1, family)) == number or not numbers[1] > 0:
                raise line.error("two different targets and their distance in metres")
            bars.append(Bar(line.number, (str(number), str(other)), numbers[1]))
        elif len(numbers) < 3 or math.isnan(numbers[0]) != math.isnan(numbers[1]) or np.isnan(numbers).all():
            raise line.error("a target's number and its x, y and z, or two numbers and their distance in metres")
        elif crs is None:
            raise line.error("a distance, since line 2 names no coordinate system such as EPSG:32632 or LOCAL")
        elif surveyed.setdefault(number, (line, numbers))[0] is not line:
            raise line.error(f"one position for target {number}, not a second")
    if not surveyed and not bars:
        raise InputError(f"{file} lists no target.")
    return Targets(family, crs if surveyed else None, _points(surveyed, crs, convert), bars)


def _target(line: Line, nth: int, family: str) -> int:
    number = number_in(line.fields[nth]) if line.fields else None
    if number is None or number not in range(FAMILIES[family]):
        raise line.error(f"the number of a target of {family}, from 0 to {FAMILIES[family] - 1}")
    return int(number)


def _points(surveyed: dict[int, tuple[Line, list[float]]], crs: CRS | None, convert: ToPlaces) -> dict[int, Mark]:
    if not surveyed or crs is None:
        return {}
    lines, rows = zip(*surveyed.values(), strict=True)
    places = checked_places(crs, np.array(rows), lines.__getitem__, convert)
    points: dict[int, Mark] = {}
    names = set()
    for number, line, place in zip(surveyed, lines, places, strict=True):
        if (name := " ".join(line.fields[4:]) or str(number)) in names:
            raise line.error(f"one target of the name {name}, not a second")
        names.add(name)
        points[number] = Mark(line.number, name, place, "", (math.nan, math.nan))
    return points
