"""The file of `--pairs`: two names on a line, as hloc writes it and COLMAP reads it."""

import csv
from collections.abc import Callable

from sparkfsm.errors import InputError
from sparkfsm.formats.text import record_lines

Find = Callable[[str], int | None]  # From a name to the row of its image.


def read_pairs(data: bytes, file: str, find: Find, example: str, must_fit: bool = True) -> list[tuple[int, int]]:
    """Each pair as two rows of images. A name may hold spaces, since only one way to part a line finds two images."""
    pairs = []
    for number, line in record_lines(data, file):
        if not line.strip(',;"'):
            continue
        if pair := _pair(line, find):
            pairs.append(pair)
        elif must_fit and not line.startswith("#"):
            raise InputError(
                f'{file} line {number}: expected the names of two images, found "{line[:200]}". '
                f"They are named like {example}."
            )
    if must_fit and not pairs:
        raise InputError(f"{file} has no pair. Write two names such as {example} on each line.")
    return pairs


def _pair(line: str, find: Find) -> tuple[int, int] | None:
    """Returns the two images that a line names, trying each separator at each position, or None if none gives two."""
    for separator in " \t,;":
        cells = [cell for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if cell]
        for at in range(1, len(cells)):
            first, second = (find(separator.join(some)) for some in (cells[:at], cells[at:]))
            if first is not None and second is not None:
                return first, second
    return None
