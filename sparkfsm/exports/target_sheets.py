"""Coded targets to print: a PDF with one on each page, at an exact size."""

import io
import re

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from sparkfsm.errors import InputError
from sparkfsm.formats.targets import EXPECTED_FAMILY, FAMILIES, family_in
from sparkfsm.matching.targets import pattern

_A4_MM = np.array([210.0, 297.0])
_SIZES_MM = 10, 2000  # A smaller target has no room for its label, and no plotter prints a larger one.
_CELL_PX = 150


def target_sheets(family_text: str, numbers_text: str, size_mm: float) -> bytes:
    """`size_mm` is the side of the black square. The pages are A4 if that holds it with its white margin."""
    if (family := family_in(family_text)) is None:
        raise InputError(f"--family is {family_text!r}, but must be {EXPECTED_FAMILY}.")
    if not _SIZES_MM[0] <= size_mm <= _SIZES_MM[1]:
        raise InputError(f"--size-mm is {size_mm:g}, but must be from {_SIZES_MM[0]} to {_SIZES_MM[1]}.")
    numbers = _numbers(numbers_text, family)
    cells = len(pattern(family, 0))
    cell_px = max(round(_CELL_PX * min(size_mm / _A4_MM[0], 1)), 8)
    px_per_mm = cells * cell_px / size_mm
    first, *others = (_page(family, number, size_mm, cell_px, px_per_mm) for number in numbers)
    stream = io.BytesIO()
    first.save(
        stream, "PDF", save_all=True, append_images=others, resolution=25.4 * px_per_mm, title=f"{family} targets"
    )
    return stream.getvalue()


def _numbers(text: str, family: str) -> list[int]:
    spans = [re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part) for part in text.split(",")]
    ends = [(int(span[1]), int(span[2] or span[1])) for span in spans if span]
    if len(ends) < len(spans) or not all(first <= last < FAMILIES[family] for first, last in ends):
        raise InputError(f"--numbers is {text!r}, but must be like 0-9,12, and below {FAMILIES[family]} in {family}.")
    return list(dict.fromkeys(number for first, last in ends for number in range(first, last + 1)))


def _page(family: str, number: int, size_mm: float, cell_px: int, px_per_mm: float) -> Image.Image:
    square = np.kron(pattern(family, number) > 0, np.ones((cell_px, cell_px), bool))
    side = len(square)
    with_margin = side + 2 * cell_px
    width, height = np.round(_A4_MM * max(px_per_mm, with_margin / _A4_MM[0])).astype(int).tolist()
    page = Image.new("1", (width, height), 1)
    left, top = (width - side) // 2, (height - side) // 2
    page.paste(Image.fromarray(square), (left, top))

    # Lines beyond the white margin point at the centre, which is the point to survey.
    draw = ImageDraw.Draw(page)
    thickness = max(side // 400, 1)
    x, y = left + side / 2 - 0.5, top + side / 2 - 0.5
    for sign in -1, 1:
        near, far = (sign * (side / 2 + share * cell_px) for share in (0.75, 1.5))
        draw.line([x + near, y, x + far, y], 0, thickness)
        draw.line([x, y + near, x, y + far], 0, thickness)
    label = f"{family}   number {number}   {size_mm:g} mm when printed at 100%"
    draw.text((x, 0.95 * height), label, 0, ImageFont.load_default(width / 40), "mm")
    return page
