"""Text files as editors and spreadsheets save them."""

import json
import re
from collections.abc import Iterator

from sparkfsm.errors import InputError

_LONGEST_RECORD = 20_000  # characters, which is enough for two of the longest paths


def decode_text(data: bytes, name: str, errors: str = "strict") -> str:
    """Decodes UTF-8, UTF-16 or UTF-32, with any line ending. A code page cannot be recognized, so it is refused."""
    try:
        text = data.decode(json.detect_encoding(data), errors)
    except UnicodeDecodeError as error:
        line = len((error.object[: error.start].decode(error.encoding, "replace") + ".").splitlines())
        raise InputError(f"{name} line {line}: this is not Unicode text. Save the file as UTF-8.") from None
    return re.sub(r"\r\n?", "\n", text).rstrip("\x1a")


def record_lines(data: bytes, name: str) -> Iterator[tuple[int, str]]:
    """The stripped lines of a file that has one short record on each, with their numbers."""
    for number, line in enumerate(map(str.strip, decode_text(data, name).split("\n")), 1):
        if len(line) <= _LONGEST_RECORD:
            yield number, line
        elif not line.startswith("#"):
            raise InputError(
                f'{name} line {number} has {len(line):,} characters, too many for one record. It starts "{line[:60]}". '
                "Check that this is the right file, with one record on each line."
            )


def as_text_cell(text: str) -> str:
    """Returns the text as a CSV cell, after an apostrophe if a spreadsheet would otherwise run it as a formula."""
    return f"'{text}" if text.startswith(tuple("\t\r")) or text.lstrip().startswith(tuple("=+-@")) else text
