"""The lines and the fields of a survey's text files, however a person or a spreadsheet has separated them."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from pyproj import CRS

from sparkfsm.errors import InputError
from sparkfsm.formats.photos.listing import PHOTO_SUFFIXES
from sparkfsm.formats.text import decode_text
from sparkfsm.geometry.georeferencing.systems import parse_crs

MAX_RECORDS = 5_000_000  # This is one for each of the most images that a set may have, and takes about 2 GB.
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan)", re.IGNORECASE | re.ASCII)
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NUM!|REF!|VALUE!)[\s,;]")
_SUFFIXES = tuple(PHOTO_SUFFIXES)


@dataclass(frozen=True)
class Line:
    file: str
    number: int
    text: str
    fields: list[str]

    def error(self, expected: str) -> InputError:
        has_decimal_commas = re.search(r"\d,\d", self.text) and not re.search(r"\d\.\d+,\d+\.\d", self.text)
        hint = " Write decimals with a point." if has_decimal_commas else ""
        return InputError(f'{self.file} line {self.number}: expected {expected}, found "{self.text[:200]}".{hint}')

    def crs(self) -> CRS:
        crs = parse_crs(self.text.rstrip(",;\t ").strip("\"'").replace("\t", " "))
        if crs is None:
            raise self.error('a coordinate system such as EPSG:32632, "WGS84 UTM 32N", a PROJ string or LOCAL')
        return crs


class SurveyFile:
    """Its lines are parsed one at a time, since all of them at once would take many times the file's size."""

    def __init__(self, data: bytes, name: str, starts_with_names: bool = False) -> None:
        self._text = decode_text(data, name)
        self._name = name
        self._starts_with_names = starts_with_names

    def headers(self, count: int) -> list[Line]:
        return [Line(self._name, number, text, []) for number, text in islice(self._texts(), count)]

    def crs(self) -> CRS:
        """The system on the first line of a file that has records after it."""
        if len(first := self.headers(2)) < 2:
            raise InputError(f"{self._name}: expected a coordinate system such as EPSG:32632, then one record a line.")
        return first[0].crs()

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

    def records(self, headers: int = 1) -> Iterator[Line]:
        # Two tabs in a row only line up columns, unless another line has as many tabs and a value between each.
        full_tab_counts = {text.count("\t") for _, text in islice(self._texts(), headers, None) if "\t\t" not in text}
        for count, (number, text) in enumerate(islice(self._texts(), headers, None), 1):
            if count > MAX_RECORDS:
                raise InputError(f"{self._name} has over {MAX_RECORDS:,} records, which is the limit. Divide the set.")
            cells = text if text.count("\t") in full_tab_counts else re.sub(r"\t\s*\t", "\t", text)
            yield Line(self._name, number, text, _fields(cells))

    def record(self, nth: int) -> Line:
        return next(islice(self.records(), nth, None))


def _is_position(text: str) -> bool:
    """Whether a line that starts with # is the record of a photo whose name does, such as `#1 north.jpg`."""
    name, rest = split_name(_fields(text))
    return not text[1:2].isspace() and _is_photo(name) and len(rest) >= 2 and all(map(is_numeric, rest[:2]))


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
        if " " in cell and not _is_photo(cell) and (all(map(is_numeric, words)) or any(map(_is_photo, words))):
            return False
    return sum(map(is_numeric, cells)) >= 2


def _is_comment(field: str) -> bool:
    return field.partition(" ")[0] == "#" and not _is_photo(field)


def _is_photo(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES)


def is_numeric(word: str) -> bool:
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
