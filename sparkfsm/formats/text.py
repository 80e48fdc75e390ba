"""Text files as editors and spreadsheets save them."""

import codecs

from sparkfsm.errors import InputError


def decode_text(data: bytes, name: str) -> str:
    """UTF-8, UTF-16 or UTF-32, with any line ending. A code page cannot be told from the bytes, so it is refused."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = len((error.object[: error.start].decode(error.encoding, "replace") + ".").splitlines())
        raise InputError(f"{name} line {line}: this is not Unicode text. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def as_text_cell(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{text}" if text.startswith(tuple("\t\r")) or text.lstrip().startswith(tuple("=+-@")) else text
