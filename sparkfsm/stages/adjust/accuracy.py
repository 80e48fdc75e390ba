"""How far the result is from its GPS and control points, and what that says of them."""

import numpy as np

from sparkfsm.errors import InputError
from sparkfsm.formats.positions import read_height_system
from sparkfsm.geometry.georeferencing.anchoring import Survey
from sparkfsm.geometry.georeferencing.control import Control, locate
from sparkfsm.geometry.georeferencing.frames import LocalFrame
from sparkfsm.geometry.georeferencing.gps import MIN_FIXES
from sparkfsm.geometry.georeferencing.placing import Placed
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.records import Frame, Ingested
from sparkfsm.spark.arrow import columns, from_records
from sparkfsm.spark.spread import Record
from sparkfsm.stages.ingest.scale_bars import scale_bar_records
from sparkfsm.store import captures
from sparkfsm.store.scenes import used_images
from sparkfsm.store.schemas import CONTROL_POINTS
from sparkfsm.store.stored_captures import read_captures
from sparkfsm.store.workspace import Summary, Workspace

AXES = "east", "north", "up"


def write_survey(workspace: Workspace, placed: Placed, adjusted: Scene, survey: Survey) -> Summary:
    """Writes `control_points`. `adjusted` is the scene before it was placed."""
    records = control_records(survey.control, placed, adjusted) if survey.control else []
    rows, gps_errors = from_records(CONTROL_POINTS.schema, records), offsets_m(placed.places, survey.places)
    gps_errors[placed.frozen] = np.nan
    workspace.write_if_any(CONTROL_POINTS, rows)
    errors, roles = columns(rows, *(f"error_{axis}_m" for axis in AXES)), np.array(rows["role"].to_pylist(), str)
    frames, warnings = _frames(workspace, placed, survey)
    warnings += [f"Control point {each['name']}: {each['note']}." for each in records if each["note"]]
    warnings += unit_warnings(columns(rows, "longitude_deg", "latitude_deg", "height_m"), errors, "control points")
    warnings += unit_warnings(survey.places, gps_errors, "GPS fixes") + _outvoted(workspace, placed, gps_errors)
    warnings += _unused_fixes(workspace, placed, survey)
    residuals = {f"{role}_points": residual_summary(errors[roles == role]) for role in ("control", "check")}
    return {
        "frame": _first_frame(frames),
        "frames": [frame.as_summary() for frame in frames],
        "gps": residual_summary(gps_errors),
        **residuals,
        "scale_bars": scale_bar_records(survey.scale_bars, placed.scene) if survey.scale_bars else [],
        "warnings": warnings,
    }


def _unused_fixes(workspace: Workspace, placed: Placed, survey: Survey) -> list[str]:
    """Says why GPS has not put a model on the map, and what would."""
    names, models, notes = used_images(workspace)["name"], placed.scene.models, []
    if len(frozen := np.flatnonzero(placed.frozen)):
        notes.append(
            f"{len(frozen)} photo(s) repeat an earlier GPS fix though the camera moved on, such as {names[frozen[0]]}. "
            "They count as having none."
        )
    if survey.unsigned_places is not None and len(views := np.flatnonzero(np.isfinite(survey.unsigned_places[:, 0]))):
        notes.append(
            f"The GPS of {len(views)} photo(s), such as {names[views[0]]}, names no hemisphere, so it gives a scale "
            "but no place on the map. Give the positions with --geo, or a control point with --gcp."
        )
    fixed_models, counts = np.unique(models[placed.scene.posed & np.isfinite(survey.places[:, 0])], return_counts=True)
    in_known_frame = set(models[survey.known.scene.posed].tolist()) if survey.known else set()
    for model, count in zip(fixed_models.tolist(), counts.tolist(), strict=True):
        if model in in_known_frame and model not in placed.sites:
            notes.append(f"Model {model} keeps the frame of its known poses, so GPS does not put it on the map.")
        elif model in placed.open_turns:
            notes.append(
                f"Model {model} is in metres, but not on the map: its cameras lie on one line, and their GPS does not "
                "say how it is turned about that line. Add photos from beside the line, or two control points."
            )
        elif model not in placed.sites and count >= MIN_FIXES:
            notes.append(
                f"Model {model} is not on the map: its cameras move less than their {count} GPS fixes scatter or "
                "repeat. Give positions with --geo, or control points with --gcp."
            )
    return notes


def _outvoted(workspace: Workspace, placed: Placed, gps_errors: Floats) -> list[str]:
    views = np.flatnonzero(np.isfinite(gps_errors[:, 0]) & ~placed.gps_used)
    if not len(views) or not placed.gps_used.any():
        return []
    distances, names = np.sqrt(np.nansum(gps_errors**2, axis=1)), used_images(workspace)["name"]
    worst = ", ".join(f"{names[view]} ({distances[view]:.1f} m)" for view in views[np.argsort(-distances[views])[:10]])
    more = " and more" * (len(views) > 10)
    return [f"{len(views)} GPS fix(es) are far beyond their accuracy, and were outvoted: {worst}{more}."]


def control_records(control: Control, placed: Placed, adjusted: Scene) -> list[Record]:
    """The rows of `control_points`. `adjusted` is the scene before it was placed."""
    located, records = locate(control, adjusted), []
    marked, agreeing = _lines_by_point(control.marks), _lines_by_point(located.points.observations)
    located_rows, none = dict(groups(located.rows)), np.empty(0, int)
    for row, name in enumerate(control.names):
        lines, used, notes = marked.get(row, none), agreeing.get(row, none), list(control.notes[row])
        record = {"name": name, "role": "unused", "marks": len(lines), "marks_used": len(used)}
        record |= dict(zip(("longitude_deg", "latitude_deg", "height_m"), control.places[row].tolist(), strict=True))
        at = located_rows.get(row, none)
        if not len(at):
            notes.append("it is marked in fewer than two photos" if len(lines) < 2 else "no two of its marks agree")
        elif (model := int(located.models[at[0]])) not in placed.sites:
            notes.append("its model is not on the map, which takes two control points or GPS")
        else:
            errors = offsets_m(placed.to_places(model, located.points.xyz[at]), control.places[[row]])[0]
            if placed.sites[model].heights_from is None or (
                placed.sites[model].zeros_unknown and not record["height_m"]
            ):
                errors[2] = np.nan
            record |= {f"error_{axis}_m": float(error) for axis, error in zip(AXES, errors, strict=True)}
            notes += [f"line {line}: the mark disagrees with the others" for line in np.setdiff1d(lines, used)]
            if control.check_only[row] or row in placed.control_used:
                record["role"] = "check" if control.check_only[row] else "control"
            else:
                notes.append("its coordinates disagree with the other points'")
        records.append(record | {"note": "; ".join(notes) or None})
    return records


def _lines_by_point(marks: Observations) -> dict[int, Ints]:
    return {point: marks.keypoints[rows] for point, rows in groups(marks.track_ids)}


def offsets_m(places: Floats, references: Floats) -> Floats:
    """(n, 3) east, north and up; NaN where either is unknown."""
    offsets, known = np.full(places.shape, np.nan), np.isfinite(places[:, 0] + references[:, 0])
    if known.any():
        frame = LocalFrame.amid(places[known])
        offsets[known] = frame.from_places(places[known]) - frame.from_places(references[known])
    offsets[:, 2] = places[:, 2] - references[:, 2]
    return offsets


def residual_summary(offsets: Floats) -> Summary | None:
    """The count, the median and the RMS of offsets (n, 3), or None if none is known."""
    offsets = offsets[np.isfinite(offsets).any(1)]
    if not len(offsets):
        return None
    summary: Summary = {"count": len(offsets)}
    for name, errors in ("horizontal", np.hypot(*offsets[:, :2].T)), ("vertical", np.abs(offsets[:, 2])):
        errors = errors[np.isfinite(errors)]
        summary[f"{name}_median_m"] = float(np.median(errors)) if len(errors) else None
        summary[f"{name}_rms_m"] = float(np.sqrt(np.mean(errors**2))) if len(errors) else None
    return summary


def _frames(workspace: Workspace, placed: Placed, survey: Survey) -> tuple[list[Frame], list[str]]:
    """Each model's frame, and warnings on the heights."""
    control_datum, warnings = _datum_of_control(workspace, placed) if placed.sites else (None, [])
    earlier, frames = workspace.told(Ingested).extends, []
    for model, scale_from in sorted(placed.scales_from.items()):
        frame = Frame(model, scale_from=scale_from)
        if site := placed.sites.get(model):
            views = np.flatnonzero(placed.scene.models == model)
            if earlier and survey.known and survey.known.site_of(views):
                heights = earlier.frame_of(survey.known.model_of(views) or 0).heights
            elif site.heights_from == "gps":
                # Other fixes are brought to the level of the most precise ones.
                images = used_images(workspace).take(views[placed.gps_used[views]]).sort_by("gps_sigma_horizontal_m")
                heights = images["height_datum"][0].as_py() or "unknown"
            else:
                heights = "none" if site.heights_from is None else control_datum or "unknown"
            frame = Frame(model, placed.frames[model].crs, placed.frames[model].origin.tolist(), heights, scale_from)
        frames.append(frame)
    return frames, warnings


def _datum_of_control(workspace: Workspace, placed: Placed) -> tuple[str | None, list[str]]:
    """That of the control points' heights if all their files name the same, and warnings."""
    files = [file for file, _ in captures.distinct_files(read_captures(workspace), captures.CONTROL_POINTS)]
    systems = [read_height_system(file.content, file.path) for file in files]
    datums, paths = {datum for datum, _ in systems}, " and ".join(file.path for file in files)
    if {"geoid", "ellipsoid"} <= datums:
        raise InputError(
            f"The heights in {paths} are of different datums, a geoid and the ellipsoid. Convert one file."
        )
    warnings = [warning for _, some in systems for warning in some]
    if any(site.zeros_unknown for site in placed.sites.values()):
        warnings.append(f"The model contradicts the heights of 0 in {paths}, so they were taken as unknown.")
    return datums.pop() if len(datums) == 1 else None, warnings


def _first_frame(frames: list[Frame]) -> Summary:
    """That of the first model on the map, with the models that share it."""
    on_map = [frame for frame in frames if frame.crs]
    first = on_map[0] if on_map else Frame(0)
    sharing = [frame.model_id for frame in on_map if (frame.crs, frame.origin) == (first.crs, first.origin)]
    return {"crs": first.crs, "origin": first.origin, "models_on_map": sharing, "heights": first.heights}


def unit_warnings(references: Floats, offsets: Floats, what: str) -> list[str]:
    """Warns where the given heights (n, 3) rise much more or less than the model does, beyond any tilt."""
    known = np.isfinite(references + offsets).all(1)
    if known.sum() < 6:
        return []
    given, ground = references[known, 2], LocalFrame.amid(references[known]).from_places(references[known])[:, :2]
    plane = np.linalg.qr(np.c_[np.ones(len(given)), ground])[0]
    given, found = (heights - plane @ (plane.T @ heights) for heights in (given, given + offsets[known, 2]))
    ratio = given @ found / max(found @ found, 1e-12)
    spread = np.linalg.norm(given - ratio * found) / (np.linalg.norm(found) + 1e-6) / np.sqrt(len(given) - 4)
    if not (ratio > 6 * spread and abs(ratio - 1) > 6 * spread and not 0.5 < ratio < 2):
        return []
    return [
        f"The heights of the {what} rise {ratio:.2f} times as much as the model does. Check their unit: feet or metres."
    ]
