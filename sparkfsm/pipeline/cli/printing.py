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
    """Prints what a run has made, how well it fits its references, and where to go on."""
    workspace = workspace.rstrip("/")
    _print_registered(summary)
    _print_map_frame(summary)
    _print_reference_errors(summary)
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


def _print_registered(summary: dict[str, Any]) -> None:
    models = summary["models"]
    split = ""
    if len(models) > 1:
        split = f" in {len(models)} models (the largest has {max(model['images'] for model in models):,})"
    print(
        f"Registered {summary['registered']:,} of {summary['images']:,} images{split}: {summary['points']:,} points, "
        f"{summary['mean_error_px']:.2f} px mean reprojection error."
    )


def _print_map_frame(summary: dict[str, Any]) -> None:
    frame = summary["frame"]
    if not frame["crs"]:
        return
    on_map = [summary["models"][number] for number in frame["models_on_map"]]
    only_some = ""
    if len(on_map) < len(summary["models"]):
        folders = ", ".join(f"sparse/{model['model_id']}" for model in on_map)
        only_some = f" (only {folders}: {sum(model['images'] for model in on_map):,} images)"
    origin = " ".join(f"{value:.0f}" for value in frame["origin"])
    print(f"On the map{only_some}: {frame['crs']}, from the origin {origin}.")
    if (frame.get("unit_m", 1), frame.get("height_unit_m", 1)) != (1, 1):
        print("The model and its origin are in metres. Clouds and rasters are exported in the system's own units.")
    if bounds := frame.get("uncertainty"):
        print(
            f"With 95% confidence: within {bounds['horizontal_m']:.3g} m of its place, {bounds['scale_percent']:.2g}% "
            f"of its size, and {bounds['tilt_deg']:.2g}° of level."
        )


def _print_reference_errors(summary: dict[str, Any]) -> None:
    for key, label in ("gps", "GPS fixes"), ("control_points", "control points"), ("check_points", "check points"):
        if fit := summary[key]:
            kind = "median" if key == "gps" else "rms"
            offsets = (fit[f"horizontal_{kind}_m"], "off horizontally"), (fit[f"vertical_{kind}_m"], "in height")
            known = ", ".join(f"{metres:.3f} m {way}" for metres, way in offsets if metres is not None)
            print(f"{fit['count']} {label}: {known} ({kind}).")


def _best_export(dense: dict[str, Any] | None) -> str:
    """Returns the arguments of `sparkfsm export` for the richest product that this run has."""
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
    """Returns a value of a Spark row in types that JSON has. Bytes become hexadecimal, and NaN becomes null."""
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
    """Returns a row as CSV, without a line ending."""
    line = io.StringIO()
    # The writer quotes only the line breaks that its own line ending has, so that stays CR LF and is cut off after.
    csv.writer(line).writerow(map(_csv_cell, row))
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
