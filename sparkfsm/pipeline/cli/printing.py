"""Results on standard output."""

import csv
import io
import json
import math
import shlex
import sys
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from typing import Any

from sparkfsm.formats.text import as_text_cell

_TABLE_ROWS = 1000  # a table is held in memory to align its columns
_CELL_WIDTH = 120  # characters, which is about one line of a terminal
_WHY = "SELECT name, reason FROM left_out"


def print_result(summary: dict[str, Any], workspace: str) -> None:
    workspace, models = workspace.rstrip("/"), summary["models"]
    split = (
        f" in {len(models)} models (the largest has {max(model['images'] for model in models):,})"
        if len(models) > 1
        else ""
    )
    print(
        f"Registered {summary['registered']:,} of {summary['images']:,} images{split}: {summary['points']:,} points, "
        f"{summary['mean_error_px']:.2f} px mean reprojection error."
    )
    if summary["frame"]["crs"]:
        origin = " ".join(f"{value:.0f}" for value in summary["frame"]["origin"])
        on_map = [models[number] for number in summary["frame"]["models_on_map"]]
        folders = ", ".join(f"sparse/{model['model_id']}" for model in on_map)
        some = f" (only {folders}: {sum(model['images'] for model in on_map):,} images)" * (len(on_map) < len(models))
        print(f"On the map{some}: {summary['frame']['crs']}, from the origin {origin}.")
    for key, label in ("gps", "GPS fixes"), ("control_points", "control points"), ("check_points", "check points"):
        if fit := summary[key]:
            kind = "median" if key == "gps" else "rms"
            offsets = (fit[f"horizontal_{kind}_m"], "off horizontally"), (fit[f"vertical_{kind}_m"], "in height")
            known = ", ".join(f"{metres:.3f} m {way}" for metres, way in offsets if metres is not None)
            print(f"{fit['count']} {label}: {known} ({kind}).")
    dense = summary.get("dense")
    if dense:
        cells = "".join(f" An orthophoto of {100 * each['orthophoto_cell_m']:g} cm." for each in dense["rasters"][:1])
        print(f"Dense: {dense['points']:,} points from {dense['maps']:,} depth maps.{cells}")
    for warning in summary["warnings"] + (dense["warnings"] if dense else []):
        print(f"{'Warning' if warning.startswith('Doubt ') else 'Note'}: {warning}")
    if summary["left_out"]:
        print(f'{summary["left_out"]:,} left out. Why: sparkfsm sql {shlex.quote(workspace)} "{_WHY}"')
    print(f"Model:  {workspace}/sparse/0\nReport: {workspace}/report.html")
    if not summary.get("refuted"):
        print(f"Next:   sparkfsm export {shlex.quote(workspace)} {_best_export(dense)}")


def _best_export(dense: dict[str, Any] | None) -> str:
    if dense and any(each["model_id"] == 0 for each in dense["rasters"]):
        return "orthophoto.tif --format orthophoto"
    return "cloud.ply --format dense-ply" if dense and dense["points"] else "cloud.ply --format ply"


def print_query(frame: Any, layout: str) -> None:
    rows = frame.limit(_TABLE_ROWS + 1).collect() if layout == "table" else frame.toLocalIterator()
    print_rows(frame.columns, rows, layout)


def print_rows(names: list[str], rows: Iterable[Sequence[Any]], layout: str) -> None:
    """CSV and JSON stream; a table is for reading, and is cut short."""
    if layout == "table":
        _print_table(names, list(islice(rows, _TABLE_ROWS + 1)))
    elif layout == "csv":
        for row in chain([names], rows):
            print(_csv_line(row))
    else:
        print("[", end="")
        for nth, row in enumerate(rows):
            named = dict(zip(names, row, strict=True))
            print("," * (nth > 0) + "\n" + json.dumps(_plain(named), ensure_ascii=False, default=str), end="")
        print("\n]")


def _plain(value: Any) -> Any:
    if hasattr(value, "asDict"):
        value = value.asDict()
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each) for each in value]
    if isinstance(value, bytes | bytearray):
        return value.hex()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _csv_line(row: Any) -> str:
    """The writer quotes a line break in a cell only if its own line ending has that character, so it keeps both."""
    csv.writer(line := io.StringIO()).writerow(map(_csv_cell, row))
    return line.getvalue().removesuffix("\r\n")


def _csv_cell(value: Any) -> Any:
    return as_text_cell(value) if isinstance(value, str) else _plain(value)


def _table_cell(value: Any) -> str:
    if isinstance(value, bytes | bytearray):
        return f"<{len(value)} bytes>"
    text = "NULL" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)
    text = "".join(letter if letter.isprintable() else "?" for letter in text[: _CELL_WIDTH + 1])
    return text if len(text) <= _CELL_WIDTH else text[: _CELL_WIDTH - 1] + "…"


def _print_table(names: list[str], rows: list[Any]) -> None:
    cells = [[_table_cell(value) for value in row] for row in islice(rows, _TABLE_ROWS)]
    widths = [max(map(len, column)) for column in zip(names, *cells, strict=True)]
    for line in names, ["-" * width for width in widths], *cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
    if len(rows) > _TABLE_ROWS:
        print(f"Only the first {_TABLE_ROWS} rows are shown. --format csv gives all.", file=sys.stderr)
