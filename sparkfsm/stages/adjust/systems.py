"""The coordinate system of each model, and the datum of its heights."""

import numpy as np

from sparkfsm.errors import InputError
from sparkfsm.formats.positions import read_height_system, read_system
from sparkfsm.geometry.georeferencing import consistency
from sparkfsm.geometry.georeferencing.anchoring import Survey
from sparkfsm.geometry.georeferencing.frames import parse_crs
from sparkfsm.geometry.georeferencing.placing import Placed
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.records import Frame, Ingested
from sparkfsm.store.captures import CONTROL_POINTS, POSITIONS, Capture, distinct_files
from sparkfsm.store.scenes import used_images
from sparkfsm.store.stored_captures import read_captures
from sparkfsm.store.workspace import Summary, Workspace


def check_output_system(option: str, captures: list[Capture], references: Floats) -> None:
    """Refuses a `geo.crs` that does not suit the site, or whose vertical system is not that of the given heights."""
    if not (option and np.isfinite(references[:, 0]).any()):
        return
    consistency.check_projection(option, consistency.central_place(references))
    if (crs := parse_crs(option)) and crs.is_compound:
        files = distinct_files(captures, CONTROL_POINTS) or distinct_files(captures, POSITIONS)
        for file, _ in files:
            consistency.check_vertical_system(option, read_system(file.content, file.path))
        if not files:
            consistency.check_vertical_system(option, None)


def model_frames(workspace: Workspace, placed: Placed, survey: Survey) -> tuple[list[Frame], list[str]]:
    """Each model's frame, and warnings on the heights."""
    control_datum, warnings = _datum_of_control(workspace, placed) if placed.sites else (None, [])
    earlier = workspace.told(Ingested).extends
    frames = []
    for model, scale_from in sorted(placed.anchored.scales_from.items()):
        frame = Frame(model, scale_from=scale_from)
        if site := placed.sites.get(model):
            views = np.flatnonzero(placed.scene.models == model)
            if earlier and survey.known and survey.known.site_of(views):
                heights = earlier.frame_of(survey.known.model_of(views) or 0).heights
            elif site.heights_from == "gps":
                # Other fixes are brought to the level of the most precise ones.
                images = used_images(workspace).take(views[placed.gps_used[views]]).sort_by("gps_sigma_horizontal_m")
                heights = images["height_datum"][0].as_py() or "unknown"
            elif site.heights_from is None:
                heights = "none"
            else:
                heights = control_datum or "unknown"
            frame = Frame(model, placed.frames[model].crs, placed.frames[model].origin.tolist(), heights, scale_from)
        frames.append(frame)
    return frames, warnings


def _datum_of_control(workspace: Workspace, placed: Placed) -> tuple[str | None, list[str]]:
    """The datum of the control points' heights, or None unless all their files name the same one; and warnings."""
    files = [file for file, _ in distinct_files(read_captures(workspace), CONTROL_POINTS)]
    systems = [read_height_system(file.content, file.path) for file in files]
    datums = {datum for datum, _ in systems}
    paths = " and ".join(file.path for file in files)
    if {"geoid", "ellipsoid"} <= datums:
        raise InputError(
            f"The heights in {paths} are of different datums, a geoid and the ellipsoid. Convert one file."
        )
    warnings = [warning for _, some in systems for warning in some]
    if any(site.zeros_unknown for site in placed.sites.values()):
        warnings.append(f"The model contradicts the heights of 0 in {paths}, so they were taken as unknown.")
    return datums.pop() if len(datums) == 1 else None, warnings


def first_frame(frames: list[Frame]) -> Summary:
    """The frame of the first model on the map, with the models that share it."""
    on_map = [frame for frame in frames if frame.crs]
    first = on_map[0] if on_map else Frame(0)
    sharing = [frame.model_id for frame in on_map if (frame.crs, frame.origin) == (first.crs, first.origin)]
    return {"crs": first.crs, "origin": first.origin, "models_on_map": sharing, "heights": first.heights}
