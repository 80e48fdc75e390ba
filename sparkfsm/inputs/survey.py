"""GPS and control points, from the tables and the user's file. References that contradict each other are refused."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from sparkfsm.errors import InputError
from sparkfsm.formats.positions import NameFinder, check_point_names, read_marks, read_system
from sparkfsm.geo import consistency
from sparkfsm.geo.anchoring import Survey
from sparkfsm.geo.control import Control, locate
from sparkfsm.geo.frames import parse_crs
from sparkfsm.geometry.scene import Scene
from sparkfsm.inputs.marks import marks_as_observations
from sparkfsm.inputs.scale_bars import scale_bars_of
from sparkfsm.inputs.source import read_user_file
from sparkfsm.numerics.arrays import Floats
from sparkfsm.numerics.ragged import groups
from sparkfsm.photos.exif import NO_HEMISPHERE
from sparkfsm.spark.arrow import Rows, column, columns
from sparkfsm.workspace.known import known_frames
from sparkfsm.workspace.neighbours import capture_ranks
from sparkfsm.workspace.rigs import read_rigs
from sparkfsm.workspace.scenes import gps_places, used_images
from sparkfsm.workspace.schemas import CLUSTERS
from sparkfsm.workspace.workspace import Workspace


def read_survey(workspace: Workspace, scene: Scene) -> Survey:
    images = used_images(workspace)
    control = _read_control(workspace, images) if workspace.options.geo.control_points else None
    times_s, orientations = column(images, "taken_s"), column(images, "orientation")
    times_s = np.where(np.isnan(times_s), column(images, "video_time_s"), times_s)
    # Cameras differ in whether a gimbal's angles are those of the sensor or of a turned picture.
    gimbals_deg = columns(images, "gimbal_yaw_deg", "gimbal_pitch_deg", "gimbal_roll_deg")
    gimbals_deg = np.where(orientations[:, None] == 1, gimbals_deg, np.nan)
    survey = Survey(
        gps_places(workspace),
        orientations,
        capture_ranks(images),
        control,
        sigmas=columns(images, "gps_sigma_horizontal_m", "gps_sigma_vertical_m"),
        times_s=times_s if np.isfinite(times_s).all() and np.ptp(times_s) else None,
        # An image that matches no other has no cluster to export it, and nothing to add to its frame.
        rigs=read_rigs(workspace, scene, column(workspace.collect(CLUSTERS), "image_id")),
        gimbals_deg=gimbals_deg,
        altitudes_m=column(images, "relative_altitude_m"),
        scale_bars=scale_bars_of(workspace, images) if workspace.options.geo.scale_bars else None,
        gravity=np.array([each or [np.nan] * 3 for each in images["gravity"].to_pylist()]),
    )
    survey = _with_hemispheres(replace(survey, known=known_frames(workspace)), images)
    if control and survey.known and survey.known.site and not survey.known.site.held:
        # The frame was not set by control points, and may not move to them now.
        survey = replace(survey, control=replace(control, check_only=np.ones_like(control.check_only)))
    if control:
        _check_site(workspace, control, survey.places)
        _check_height_unit(workspace, control, scene, survey.places[:, 2])
    _check_output_system(workspace, _references(survey))
    return survey


def _read_control(workspace: Workspace, images: Rows) -> Control:
    options = workspace.options.geo
    marks = read_marks(read_user_file(workspace, options.control_points), options.control_points)
    places = {mark.point: mark.place for mark in marks}
    point_rows, finder = {name: row for row, name in enumerate(places)}, NameFinder(images["name"].to_pylist())
    checks = check_point_names(options.check_points, marks)
    rows = []
    notes: list[list[str]] = [[] for _ in places]
    for mark in marks:
        if (view := finder.find(mark.photo)) is None:
            notes[point_rows[mark.point]].append(f"line {mark.line}: {mark.photo} is not one image of the set")
        else:
            rows.append((point_rows[mark.point], view, mark.line, *mark.pixel))
    check_only = np.array([name in checks for name in places])
    return Control(
        list(places), np.array(list(places.values())), check_only, marks_as_observations(rows, images), notes
    )


def _references(survey: Survey) -> Floats:
    return np.r_[survey.places, survey.control.places] if survey.control else survey.places


def _with_hemispheres(survey: Survey, images: Rows) -> Survey:
    """A fix that names no hemisphere takes that of the other references. Without any, it gives only a scale."""
    is_unsigned = np.array(pc.equal(images["gps_source"], NO_HEMISPHERE).fill_null(False))[:, None]
    unsigned, survey = (
        np.where(is_unsigned, survey.places, np.nan),
        replace(survey, places=np.where(is_unsigned, np.nan, survey.places)),
    )
    settled = consistency.in_hemisphere_of(unsigned, _references(survey))
    places = np.where(is_unsigned, settled, survey.places)
    return replace(survey, places=places, unsigned_places=np.where(np.isnan(settled[:, :1]), unsigned, np.nan))


def _check_site(workspace: Workspace, control: Control, fixes: Floats) -> None:
    path, distance_m = workspace.options.geo.control_points, consistency.distance_m(control.places, fixes)
    if distance_m > consistency.SAME_SITE_M:
        cure = consistency.reading_that_fits(control.places, read_system(read_user_file(workspace, path), path), fixes)
        raise InputError(
            f"The points of {path} lie {distance_m / 1000:,.0f} km from the photos' GPS. "
            f"{cure or 'Check the coordinate system on its first line.'} If the GPS is wrong, set geo.use_gps=false."
        )


def _check_height_unit(workspace: Workspace, control: Control, scene: Scene, gps_heights: Floats) -> None:
    located = locate(control, scene)
    for model, rows in groups(located.models):
        views, places = scene.models == model, control.places[located.rows[rows]]
        factor = consistency.height_factor(located.points.xyz[rows], places, scene.centers[views], gps_heights[views])
        if factor != 1:
            fitting, read, code = ("feet", "metres", 6360) if factor < 1 else ("metres", "feet", 5703)
            raise InputError(
                f"The heights in {workspace.options.geo.control_points} were read as {read}, but fit the model only "
                f"as {fitting}. Convert them, or add their vertical system to the first line, such as +{code} after "
                f"an EPSG code for NAVD88 in {fitting}."
            )


def _check_output_system(workspace: Workspace, references: Floats) -> None:
    options = workspace.options.geo
    if not (options.crs and np.isfinite(references[:, 0]).any()):
        return
    consistency.check_projection(options.crs, consistency.central_place(references))
    if (crs := parse_crs(options.crs)) and crs.is_compound:
        path = options.control_points or options.positions
        consistency.check_vertical_system(
            options.crs, read_system(read_user_file(workspace, path), path) if path else None
        )
