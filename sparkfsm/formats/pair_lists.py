"""The file of `--pairs`: two names on a line, as hloc writes it and COLMAP reads it."""

import csv

from sparkfsm.errors import InputError
from sparkfsm.formats.positions import NameFinder
from sparkfsm.formats.text import record_lines


def read_pairs(data: bytes, file: str, names: list[str]) -> list[tuple[int, int]]:
    """Each pair as two rows of `names`. A name may hold spaces, since only one way to part a line finds two images."""
    finder, pairs = NameFinder(names), []
    for number, line in record_lines(data, file):
        if not line.strip(',;"'):
            continue
        if pair := _pair(line, finder):
            pairs.append(pair)
        elif not line.startswith("#"):
            raise InputError(
                f'{file} line {number}: expected the names of two images, found "{line[:200]}". '
                f"They are named like {names[0]}."
            )
    if not pairs:
        raise InputError(f"{file} has no pair, such as: {names[0]} {names[-1]}")
    return pairs


def _pair(line: str, finder: NameFinder) -> tuple[int, int] | None:
    for separator in " \t,;":
        cells = [cell for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if cell]
        for at in range(1, len(cells)):
            first, second = (finder.find(separator.join(some)) for some in (cells[:at], cells[at:]))
            if first is not None and second is not None:
                return first, second
    return None
