"""The accuracy table: RMSE east, north and up of control points, check points and cameras, then each point."""

import csv
import io
from typing import Any

import numpy as np
import pyarrow.compute as pc

from sparkfsm.errors import InputError
from sparkfsm.exports.target import Target
from sparkfsm.formats.text import as_text_cell
from sparkfsm.geometry.georeferencing.gps import PRECISE_M
from sparkfsm.spark.arrow import columns
from sparkfsm.store.schemas import CONTROL_POINTS, IMAGES, POSES
from sparkfsm.store.workspace import Summary, Workspace
from sparkfsm.system.files import write_file

_AXES = "east_m", "north_m", "up_m"
_HEADS = "row", "name", "role", "count", *_AXES, "ground_sample_m", "crs", "heights", "note"


def rmse_rows(workspace: Workspace) -> list[dict[str, Any]]:
    """Of the references that were used. Cameras with a precise fix have a second row of their own."""
    poses, images = workspace.collect(POSES), workspace.collect(IMAGES)
    poses = poses.filter(poses["gps_used"].fill_null(True))
    precise = images.filter(pc.field("gps_sigma_horizontal_m") <= PRECISE_M)["image_id"].combine_chunks()
    sets = {"cameras": poses, "cameras with RTK": poses.filter(pc.field("image_id").isin(precise))}
    errors = {name: columns(rows, *(f"gps_error_{axis}" for axis in _AXES)) for name, rows in sets.items()}
    for role in ("check", "control") if workspace.output(CONTROL_POINTS) else ():
        rows = workspace.collect(CONTROL_POINTS).filter(pc.field("role") == role)
        errors = {f"{role} points": columns(rows, *(f"error_{axis}" for axis in _AXES))} | errors
    return [
        {"name": name, "count": int(np.isfinite(offsets).any(1).sum())}
        | {axis: _rms(each[np.isfinite(each)]) for axis, each in zip(_AXES, offsets.T, strict=True)}
        for name, offsets in errors.items()
        if np.isfinite(offsets).any()
    ]


def _rms(errors: Any) -> float | None:
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else None


def write(workspace: Workspace, target: Target) -> None:
    if target.crs is None:
        raise InputError(f"Model {target.model} is not on the map. Accuracy needs GPS in the photos, --geo or --gcp.")
    summary: Summary = workspace.read_json("summary.json") or {}
    frame = {"crs": target.crs, "heights": target.heights}
    rows = [
        {"row": "rmse", **each, "ground_sample_m": summary.get("ground_sample_m"), **frame}
        for each in rmse_rows(workspace)
    ]
    for point in workspace.collect(CONTROL_POINTS).to_pylist() if workspace.output(CONTROL_POINTS) else []:
        rows.append(point | {"row": "point", "count": point["marks_used"], **{a: point[f"error_{a}"] for a in _AXES}})
    if target.warning:
        rows = [row | {"note": f"{target.warning} {row.get('note') or ''}".strip()} for row in rows]
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(_HEADS)
    writer.writerows([_cell(row.get(head)) for head in _HEADS] for row in rows)
    write_file(target.files, target.path, text.getvalue().encode("utf-8-sig"))  # Excel needs the mark


def _cell(value: Any) -> Any:
    return round(value, 4) if isinstance(value, float) else as_text_cell(value) if isinstance(value, str) else value
