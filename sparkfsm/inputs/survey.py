"""GPS and control points: from the tables and the user's file, and their residuals back to tables."""

import numpy as np

from sparkfsm.formats.positions import NameFinder, check_point_names, read_marks
from sparkfsm.geo.anchoring import Survey
from sparkfsm.geo.control import Control, locate
from sparkfsm.geo.frames import LocalFrame
from sparkfsm.geo.placing import Placed
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.inputs.source import read_user_file
from sparkfsm.numerics.arrays import Floats
from sparkfsm.spark.arrow import Rows, column
from sparkfsm.spark.spread import Record
from sparkfsm.workspace.scenes import gps_places, used_images
from sparkfsm.workspace.workspace import Summary, Workspace

AXES = "east", "north", "up"


def read_survey(workspace: Workspace) -> Survey:
    images = used_images(workspace)
    control = _read_control(workspace, images) if workspace.options.geo.control_points else None
    name_ranks = np.argsort(np.argsort(column(images, "name")))
    return Survey(gps_places(workspace), column(images, "orientation"), name_ranks, control)


def _read_control(workspace: Workspace, images: Rows) -> Control:
    options = workspace.options.geo
    marks = read_marks(read_user_file(workspace, options.control_points), options.control_points)
    places = {mark.point: mark.place for mark in marks}
    names, finder, image_ids = list(places), NameFinder(images["name"].to_pylist()), column(images, "image_id")
    checks = check_point_names(options.check_points, marks)
    rows = []
    notes: list[list[str]] = [[] for _ in names]
    for mark in marks:
        if (view := finder.find(mark.photo)) is None:
            notes[names.index(mark.point)].append(f"line {mark.line}: {mark.photo} is not one image of the set")
        else:
            rows.append((names.index(mark.point), image_ids[view], mark.line, *mark.pixel))
    table = np.array(rows).reshape(-1, 5)
    ids = table[:, 0].astype(np.int64), table[:, 1].astype(np.int32), table[:, 2].astype(np.int32)
    seen = Observations(*ids, table[:, 3:].astype(np.float32), np.zeros((len(table), 3), np.uint8))
    check_only = np.array([name in checks for name in names])
    return Control(names, np.array(list(places.values())), check_only, Observations.by_track([seen]), notes)


def control_records(control: Control, placed: Placed, adjusted: Scene) -> list[Record]:
    """`adjusted` is the scene before it was placed."""
    located, records = locate(control, adjusted), []
    for row, name in enumerate(control.names):
        lines, notes = control.marks.keypoints[control.marks.track_ids == row], list(control.notes[row])
        used = located.points.observations.keypoints[located.points.observations.track_ids == row]
        record = {"name": name, "role": "unused", "marks": len(lines), "marks_used": len(used)}
        record |= dict(zip(("longitude_deg", "latitude_deg", "height_m"), control.places[row].tolist(), strict=True))
        at = np.flatnonzero(located.rows == row)
        if not len(at):
            notes.append("it is marked in fewer than two photos" if len(lines) < 2 else "no two of its marks agree")
        elif (model := int(located.models[at[0]])) not in placed.on_map:
            notes.append("its model is not on the map, which takes two control points or GPS")
        else:
            errors = offsets_m(placed.to_places(model, located.points.xyz[at]), control.places[[row]])[0]
            record |= {f"error_{axis}_m": float(error) for axis, error in zip(AXES, errors, strict=True)}
            notes += [f"line {line}: the mark disagrees with the others" for line in np.setdiff1d(lines, used)]
            if control.check_only[row] or row in placed.control_used:
                record["role"] = "check" if control.check_only[row] else "control"
            else:
                notes.append("its coordinates disagree with the other points'")
        records.append(record | {"note": "; ".join(notes) or None})
    return records


def offsets_m(places: Floats, references: Floats) -> Floats:
    """(n, 3) east, north and up; NaN where either is unknown."""
    offsets, known = np.full(places.shape, np.nan), np.isfinite(places[:, 0] + references[:, 0])
    if known.any():
        frame = LocalFrame.amid(places[known])
        offsets[known] = frame.from_places(places[known]) - frame.from_places(references[known])
        offsets[:, 2] = places[:, 2] - references[:, 2]
    return offsets


def residual_summary(offsets: Floats) -> Summary | None:
    """Of rows (n, 3)."""
    offsets = offsets[np.isfinite(offsets[:, 0])]
    if not len(offsets):
        return None
    summary: Summary = {"count": len(offsets)}
    for name, errors in ("horizontal", np.hypot(*offsets[:, :2].T)), ("vertical", np.abs(offsets[:, 2])):
        errors = errors[np.isfinite(errors)]
        summary[f"{name}_median_m"] = float(np.median(errors)) if len(errors) else None
        summary[f"{name}_rms_m"] = float(np.sqrt(np.mean(errors**2))) if len(errors) else None
    return summary
