"""How far the result is from its GPS and control points, and what that says of them."""

import numpy as np

from sparkfsm.geometry.georeferencing.control import NO_LINE, Control, locate
from sparkfsm.geometry.georeferencing.fixes import MIN_FIXES
from sparkfsm.geometry.georeferencing.frames import LocalFrame
from sparkfsm.geometry.georeferencing.placing import Placed
from sparkfsm.geometry.georeferencing.survey import Survey
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import columns, from_records
from sparkfsm.spark.spread import Record
from sparkfsm.stages.adjust.conversion import Conversion
from sparkfsm.stages.adjust.systems import first_frame, model_frames, transformations
from sparkfsm.stages.ingest.scale_bars import scale_bar_records
from sparkfsm.store.scenes import used_images
from sparkfsm.store.schemas import CONTROL_POINTS
from sparkfsm.store.workspace import Summary, Workspace

AXES = "east", "north", "up"
_MOST_NAMED_FIXES = 10  # A warning names at most this many photos.


def write_survey(
    workspace: Workspace, placed: Placed, records: list[Record], survey: Survey, conversion: Conversion
) -> Summary:
    """Writes the `control_records`, and returns each model's frame, the references' residuals and the warnings."""
    rows = from_records(CONTROL_POINTS.schema, records)
    gps_errors = offsets_m(placed.places, placed.anchored.places)
    gps_errors[placed.anchored.frozen] = np.nan  # A receiver that repeats an old fix has measured nothing.
    workspace.write_if_any(CONTROL_POINTS, rows)
    errors = columns(rows, *(f"error_{axis}_m" for axis in AXES))
    roles = np.array(rows["role"].to_pylist(), str)
    frames = model_frames(placed, survey, conversion, workspace.told(Ingested).known_placement)
    warnings = list(dict.fromkeys(conversion.warnings))
    if any(site.zeros_unknown for site in placed.sites.values()):
        warnings.append("The model contradicts the control points' heights of 0, so they were taken as unknown.")
    warnings += [f"Control point {each['name']}: {each['note']}." for each in records if each["note"]]
    warnings += _mended_fix_warnings(workspace, placed)
    warnings += _outvoted_fix_warnings(workspace, placed, gps_errors)
    warnings += _unused_fix_warnings(workspace, placed, survey)
    residuals = {f"{role}_points": residual_summary(errors[roles == role]) for role in ("control", "check")}
    return {
        "frame": first_frame(frames),
        "frames": [frame.as_summary() for frame in frames],
        "transformations": transformations(conversion),
        "gps": residual_summary(gps_errors),
        **residuals,
        "scale_bars": scale_bar_records(survey.scale_bars, placed.scene) if survey.scale_bars else [],
        "warnings": warnings,
    }


def _mended_fix_warnings(workspace: Workspace, placed: Placed) -> list[str]:
    names = used_images(workspace)["name"]
    decisions = placed.anchored.decisions[:_MOST_NAMED_FIXES]
    firsts = names.take(placed.scene.views_of(np.array([each.image_id for each in decisions], int)))
    return [
        f"{each.images} photo(s) from {first}: {each.evidence}." for each, first in zip(decisions, firsts, strict=True)
    ]


def _unused_fix_warnings(workspace: Workspace, placed: Placed, survey: Survey) -> list[str]:
    """Says why GPS has not put a model on the map, and what would."""
    names = used_images(workspace)["name"]
    models = placed.scene.models
    notes = []
    if len(frozen := np.flatnonzero(placed.anchored.frozen)):
        notes.append(
            f"{len(frozen)} photo(s) repeat an earlier GPS fix though the camera moved on, such as {names[frozen[0]]}. "
            "They count as having none."
        )
    if survey.unsigned_places is not None and len(views := np.flatnonzero(np.isfinite(survey.unsigned_places[:, 0]))):
        notes.append(
            f"The GPS of {len(views)} photo(s), such as {names[views[0]]}, names no hemisphere, so it gives a scale "
            "but no place on the map. Give the positions with --geo, or a control point with --gcp."
        )
    has_fix = placed.scene.posed & np.isfinite(survey.places[:, 0])
    models_with_gps, counts = np.unique(models[has_fix], return_counts=True)
    in_known_frame = set(models[survey.known.scene.posed].tolist()) if survey.known else set()
    for model, count in zip(models_with_gps.tolist(), counts.tolist(), strict=True):
        if model in in_known_frame and model not in placed.sites:
            notes.append(f"Model {model} keeps the frame of its known poses, so GPS does not put it on the map.")
        elif model not in placed.sites and model not in placed.anchored.open_turns and count >= MIN_FIXES:
            notes.append(
                f"Model {model} is not on the map: its cameras move less than their {count} GPS fixes scatter or "
                "repeat. Give positions with --geo, or control points with --gcp."
            )
    return notes + [
        f"Model {model} is in metres, but not on the map: its references lie on one line or too close together, and "
        "do not say how it is turned. Add photos from beside the line or further away, or control points."
        for model in sorted(placed.anchored.open_turns)
    ]


def _outvoted_fix_warnings(workspace: Workspace, placed: Placed, gps_errors: Floats) -> list[str]:
    """Names the photos whose fixes were left out as outliers, the worst first."""
    views = np.flatnonzero(np.isfinite(gps_errors[:, 0]) & ~placed.gps_used)
    if not len(views) or not placed.gps_used.any():
        return []
    names = used_images(workspace)["name"]
    distances_m = np.sqrt(np.nansum(gps_errors**2, axis=1))
    named = views[np.argsort(-distances_m[views])[:_MOST_NAMED_FIXES]]
    worst = ", ".join(f"{names[view]} ({distances_m[view]:.1f} m)" for view in named)
    more = " and more" if len(views) > _MOST_NAMED_FIXES else ""
    return [f"{len(views)} GPS fix(es) are far beyond their accuracy, and were outvoted: {worst}{more}."]


def control_records(control: Control, placed: Placed, adjusted: Scene) -> list[Record]:
    """The rows of `control_points`. `adjusted` is the scene before it was placed."""
    located = locate(control, adjusted)
    located_rows = dict(groups(located.rows))
    marked_lines = _lines_by_point(control.marks)
    agreeing_lines = _lines_by_point(located.points.observations)
    none = np.empty(0, int)
    records = []
    for row, name in enumerate(control.names):
        lines = marked_lines.get(row, none)
        used = agreeing_lines.get(row, none)
        notes = list(control.notes[row])
        record = {"name": name, "role": "unused", "marks": len(lines), "marks_used": len(used)}
        place = (control.places[row] * placed.on_earth).tolist()
        record |= dict(zip(("longitude_deg", "latitude_deg", "height_m"), place, strict=True))
        at = located_rows.get(row, none)
        if not len(at):
            notes.append(
                "it is marked or found in fewer than two photos" if len(lines) < 2 else "no two of its marks agree"
            )
        elif (model := int(located.models[at[0]])) not in placed.sites:
            notes.append("its model is not on the map, which takes two control points or GPS")
        else:
            errors = offsets_m(placed.to_places(model, located.points.xyz[at]), control.places[[row]])[0]
            site = placed.sites[model]
            has_no_height = site.zeros_unknown and not record["height_m"]
            if site.heights_from is None or has_no_height:
                errors[2] = np.nan
            record |= {f"error_{axis}_m": float(error) for axis, error in zip(AXES, errors, strict=True)}
            notes += [
                f"line {line}: the mark disagrees with the others"
                for line in np.setdiff1d(lines, used)
                if line != NO_LINE
            ]
            if control.check_only[row] or row in placed.control_used:
                record["role"] = "check" if control.check_only[row] else "control"
            else:
                notes.append("its coordinates disagree with the other points'")
        records.append(record | {"note": "; ".join(notes) or None})
    return records


def _lines_by_point(marks: Observations) -> dict[int, Ints]:
    """The lines of the user's file on which each point is marked. A mark's `keypoints` holds its line."""
    return {point: marks.keypoints[rows] for point, rows in groups(marks.track_ids)}


def offsets_m(places: Floats, references: Floats) -> Floats:
    """How far each place lies east, north and up (n, 3) of its reference. It is NaN where either is unknown."""
    offsets = np.full(places.shape, np.nan)
    known = np.isfinite(places[:, 0] + references[:, 0])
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
