"""The accuracy table: RMSE east, north and up of control points, check points and cameras, then each point."""

import csv
import io
from typing import Any

import numpy as np
import pyarrow.compute as pc

from sparkfsm.errors import InputError
from sparkfsm.exports.target import Target
from sparkfsm.formats.text import as_text_cell
from sparkfsm.geometry.georeferencing.fixes import PRECISE_M
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.spark.arrow import columns
from sparkfsm.store.schemas import CONTROL_POINTS, IMAGES, POSES
from sparkfsm.store.workspace import Summary, Workspace
from sparkfsm.system.files import write_file

_AXES = "east_m", "north_m", "up_m"
_HEADS = "row", "name", "role", "count", *_AXES, "ground_sample_m", "crs", "heights", "note"


def rmse_rows(workspace: Workspace) -> list[dict[str, Any]]:
    """The RMSE of each kind of reference that was used. Cameras with a precise fix also have a row of their own."""
    errors = {}
    if workspace.output(CONTROL_POINTS):
        points = workspace.collect(CONTROL_POINTS)
        for role in "control", "check":
            rows = points.filter(pc.field("role") == role)
            errors[f"{role} points"] = columns(rows, *(f"error_{axis}" for axis in _AXES))
    poses = workspace.collect(POSES)
    poses = poses.filter(poses["gps_used"].fill_null(True))
    precise = workspace.collect(IMAGES).filter(pc.field("gps_sigma_horizontal_m") <= PRECISE_M)
    precise_poses = poses.filter(pc.field("image_id").isin(precise["image_id"].combine_chunks()))
    for name, rows in ("cameras", poses), ("cameras with RTK", precise_poses):
        errors[name] = columns(rows, *(f"gps_error_{axis}" for axis in _AXES))
    return [_rmse_row(name, offsets) for name, offsets in errors.items() if np.isfinite(offsets).any()]


def _rmse_row(name: str, offsets: Floats) -> dict[str, Any]:
    """`offsets` (n, 3) are east, north and up, with NaN for what is unknown."""
    row: dict[str, Any] = {"name": name, "count": int(np.isfinite(offsets).any(1).sum())}
    for axis, errors in zip(_AXES, offsets.T, strict=True):
        row[axis] = _rms(errors[np.isfinite(errors)])
    return row


def _rms(errors: Floats) -> float | None:
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else None


def write(workspace: Workspace, target: Target) -> None:
    if target.system is None:
        raise InputError(f"Model {target.model} is not on the map. Accuracy needs GPS in the photos, --geo or --gcp.")
    summary: Summary = workspace.read_json("summary.json") or {}
    frame = {"crs": target.system.frame.crs, "heights": target.system.heights}
    rows = [
        {"row": "rmse", **each, "ground_sample_m": summary.get("ground_sample_m"), **frame}
        for each in rmse_rows(workspace)
    ]
    if workspace.output(CONTROL_POINTS):
        for point in workspace.collect(CONTROL_POINTS).to_pylist():
            errors = {axis: point[f"error_{axis}"] for axis in _AXES}
            rows.append(point | {"row": "point", "count": point["marks_used"], **errors})
    if target.warning:
        rows = [row | {"note": f"{target.warning} {row.get('note') or ''}".strip()} for row in rows]
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(_HEADS)
    writer.writerows([_cell(row.get(head)) for head in _HEADS] for row in rows)
    write_file(target.files, target.path, text.getvalue().encode("utf-8-sig"))  # Excel needs the byte order mark.


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return round(value, 4)
    return as_text_cell(value) if isinstance(value, str) else value
