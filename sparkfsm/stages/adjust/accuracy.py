"""How far the result is from its GPS and control points, and what that says of them."""

import numpy as np

from sparkfsm.geometry.georeferencing.anchoring import Survey
from sparkfsm.geometry.georeferencing.control import Control, locate
from sparkfsm.geometry.georeferencing.frames import LocalFrame
from sparkfsm.geometry.georeferencing.gps import MIN_FIXES
from sparkfsm.geometry.georeferencing.placing import Placed
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.spark.arrow import columns, from_records
from sparkfsm.spark.spread import Record
from sparkfsm.stages.adjust.systems import first_frame, model_frames
from sparkfsm.stages.ingest.scale_bars import scale_bar_records
from sparkfsm.store.scenes import used_images
from sparkfsm.store.schemas import CONTROL_POINTS
from sparkfsm.store.workspace import Summary, Workspace

AXES = "east", "north", "up"
_MOST_NAMED_FIXES = 10  # A warning names at most this many photos.
_FEWEST_HEIGHTS = 6  # A plane and a ratio are four unknowns, and their error needs some more.
_SIGMAS = 6  # A ratio of heights counts only if it lies this many standard errors from both 0 and 1.


def write_survey(workspace: Workspace, placed: Placed, adjusted: Scene, survey: Survey) -> Summary:
    """Writes `control_points`, and returns each model's frame, the residuals of the references and the warnings.

    `adjusted` is the scene before it was placed on the map.
    """
    records = control_records(survey.control, placed, adjusted) if survey.control else []
    rows = from_records(CONTROL_POINTS.schema, records)
    gps_errors = offsets_m(placed.places, survey.places)
    gps_errors[placed.anchored.frozen] = np.nan  # A receiver that repeats an old fix has measured nothing.
    workspace.write_if_any(CONTROL_POINTS, rows)
    errors = columns(rows, *(f"error_{axis}_m" for axis in AXES))
    roles = np.array(rows["role"].to_pylist(), str)
    frames, warnings = model_frames(workspace, placed, survey)
    warnings += [f"Control point {each['name']}: {each['note']}." for each in records if each["note"]]
    warnings += unit_warnings(columns(rows, "longitude_deg", "latitude_deg", "height_m"), errors, "control points")
    warnings += unit_warnings(survey.places, gps_errors, "GPS fixes")
    warnings += _outvoted_fix_warnings(workspace, placed, gps_errors)
    warnings += _unused_fix_warnings(workspace, placed, survey)
    residuals = {f"{role}_points": residual_summary(errors[roles == role]) for role in ("control", "check")}
    return {
        "frame": first_frame(frames),
        "frames": [frame.as_summary() for frame in frames],
        "gps": residual_summary(gps_errors),
        **residuals,
        "scale_bars": scale_bar_records(survey.scale_bars, placed.scene) if survey.scale_bars else [],
        "warnings": warnings,
    }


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
        elif model in placed.anchored.open_turns:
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
        record |= dict(zip(("longitude_deg", "latitude_deg", "height_m"), control.places[row].tolist(), strict=True))
        at = located_rows.get(row, none)
        if not len(at):
            notes.append("it is marked in fewer than two photos" if len(lines) < 2 else "no two of its marks agree")
        elif (model := int(located.models[at[0]])) not in placed.sites:
            notes.append("its model is not on the map, which takes two control points or GPS")
        else:
            errors = offsets_m(placed.to_places(model, located.points.xyz[at]), control.places[[row]])[0]
            site = placed.sites[model]
            has_no_height = site.zeros_unknown and not record["height_m"]
            if site.heights_from is None or has_no_height:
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


def unit_warnings(references: Floats, offsets: Floats, what: str) -> list[str]:
    """Warns where the given heights (n, 3) rise much more or less than the model does, beyond any tilt."""
    known = np.isfinite(references + offsets).all(1)
    if known.sum() < _FEWEST_HEIGHTS:
        return []
    # A tilt of the model could explain a plane through the heights, so the best plane is taken from both sets.
    ground = LocalFrame.amid(references[known]).from_places(references[known])[:, :2]
    plane_basis = np.linalg.qr(np.c_[np.ones(len(ground)), ground])[0]
    given_heights = references[known, 2]
    model_heights = given_heights + offsets[known, 2]
    given = given_heights - plane_basis @ (plane_basis.T @ given_heights)
    found = model_heights - plane_basis @ (plane_basis.T @ model_heights)

    # This is the least-squares fit of given = ratio * found, and the standard error of its ratio.
    ratio = given @ found / max(found @ found, 1e-12)
    sigma = np.linalg.norm(given - ratio * found) / (np.linalg.norm(found) + 1e-6) / np.sqrt(len(given) - 4)
    is_significant = ratio > _SIGMAS * sigma and abs(ratio - 1) > _SIGMAS * sigma
    if not is_significant or 0.5 < ratio < 2:
        return []
    return [
        f"The heights of the {what} rise {ratio:.2f} times as much as the model does. Check their unit: feet or metres."
    ]
