"""The file of `--scale-bars`: known distances, and the marks of the points at their ends."""

import csv
import math
import re
from dataclasses import dataclass

from sparkfsm.errors import InputError
from sparkfsm.formats.survey_lines import number_in, split_name
from sparkfsm.formats.text import record_lines


@dataclass(frozen=True)
class Bar:
    line: int
    ends: tuple[str, str]  # each the name of a marked point, or of a photo
    length_m: float


@dataclass(frozen=True)
class PointMark:
    line: int
    point: str
    photo: str
    pixel: tuple[float, float]  # in COLMAP's convention


def read_scale_bars(data: bytes, file: str) -> tuple[list[Bar], list[PointMark]]:
    """Returns the bars, from lines `first second metres`, and the marks, from lines `point pixel_x pixel_y photo`."""
    bars, marks = [], []
    for line, text in record_lines(data, file):
        if not (cells := _cells(text)) or re.match(r"#(\s|$)", cells[0]):
            continue
        length_m = _length(cells[-1])
        # If the line is a bar, its two names come before the length, and either may have spaces.
        first, rest = split_name(cells[:-1]) if len(cells) > 3 and length_m else (cells[0], cells[1:-1])
        second = " ".join(rest)
        # If it is a mark, its pixel follows the point's name.
        x, y = (number_in(cell) for cell in [*cells[1:], "", ""][:2])
        if length_m and rest and not split_name(rest)[1] and first != second:
            bars.append(Bar(line, (first, second), length_m))
        elif len(cells) > 3 and x is not None and y is not None and math.isfinite(x + y) and not length_m:
            # As in a file of control points, the first pixel's centre is at (0, 0).
            marks.append(PointMark(line, cells[0], " ".join(cells[3:]), (x + 0.5, y + 0.5)))
        else:
            hint = " Write decimals with a point." if re.search(r"\d,\d", text) else ""
            raise InputError(
                f"{file} line {line}: expected two names and their distance in metres, or a point's name, its pixel "
                f'and a photo, found "{text[:200]}".{hint}'
            )
    if not bars:
        raise InputError(f"{file} has no distance, such as: IMG_0001.JPG IMG_0020.JPG 12.5")
    return bars, marks


def _length(cell: str) -> float | None:
    value = number_in(cell)
    return value if value is not None and value > 0 else None


def _cells(text: str) -> list[str]:
    """Returns the cells by the first separator that gives three or more. Spaces come last, so names may hold them."""
    for separator in ";\t, ":
        cells = next(csv.reader([text if separator != " " else " ".join(text.split())], delimiter=separator), [])
        if len(cells := [" ".join(cell.split()) for cell in cells if cell.strip()]) >= 3:
            break
    return cells if text.strip(',;"\t ') else []
