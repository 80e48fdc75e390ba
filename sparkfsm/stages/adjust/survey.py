"""GPS and control points, from the tables and the user's file. References that contradict each other are refused."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from sparkfsm.errors import InputError
from sparkfsm.formats.photos.exif import NO_HEMISPHERE
from sparkfsm.formats.positions import read_system
from sparkfsm.geometry.georeferencing import consistency
from sparkfsm.geometry.georeferencing.anchoring import KnownFrames, Survey
from sparkfsm.geometry.georeferencing.control import Control, locate
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import Scene
from sparkfsm.spark.arrow import Rows, column, columns
from sparkfsm.stages.adjust.systems import check_output_system
from sparkfsm.stages.ingest.control import control_of
from sparkfsm.stages.ingest.scale_bars import scale_bars_of
from sparkfsm.store.captures import CONTROL_POINTS, TextFile, distinct_files
from sparkfsm.store.known import known_frames
from sparkfsm.store.neighbours import capture_ranks
from sparkfsm.store.rigs import read_rigs
from sparkfsm.store.scenes import gps_places, used_images
from sparkfsm.store.schemas import CLUSTERS
from sparkfsm.store.stored_captures import read_captures
from sparkfsm.store.workspace import Workspace


def read_survey(workspace: Workspace, scene: Scene) -> Survey:
    """Everything besides the pixels that says where the model lies, how it is turned and how large it is."""
    images = used_images(workspace)
    captures = read_captures(workspace)
    control = control_of(captures, images, workspace.options.geo.check_points)
    orientations = column(images, "orientation")
    taken_s = column(images, "taken_s")
    times_s = np.where(np.isnan(taken_s), column(images, "video_time_s"), taken_s)
    # Cameras differ in whether a gimbal's angles are those of the sensor or of a turned picture, so only the angles of
    # pictures that EXIF does not turn are used.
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
        scale_bars=scale_bars_of(captures, images),
        gravity=np.array([each or [np.nan] * 3 for each in images["gravity"].to_pylist()]),
    )
    survey = _with_hemispheres(replace(survey, known=known_frames(workspace)), images)
    if control and survey.known:
        survey = replace(survey, control=_as_check_points_of_fixed_models(control, scene, survey.known))
    for file, owners in distinct_files(captures, CONTROL_POINTS):
        of_file = control_of(owners, images, "")
        assert of_file is not None
        _check_site(file, of_file, survey.places)
        _check_height_unit(file.path, of_file, scene, survey.places[:, 2])
    check_output_system(workspace.options.geo.crs, captures, _references(survey))
    return survey


def _as_check_points_of_fixed_models(control: Control, scene: Scene, known: KnownFrames) -> Control:
    """Makes check points of those in an earlier model whose frame was not set by control points.

    Such a model may not move to them now, so they can only measure it.
    """
    located = locate(control, scene)
    check_only = control.check_only.copy()
    for model, rows in groups(located.models):
        if (site := known.site_of(np.flatnonzero(scene.models == model))) and not site.held:
            check_only[located.rows[rows]] = True
    return replace(control, check_only=check_only)


def _references(survey: Survey) -> Floats:
    """The longitude, latitude and height (n, 3) of all GPS fixes and control points."""
    return np.r_[survey.places, survey.control.places] if survey.control else survey.places


def _with_hemispheres(survey: Survey, images: Rows) -> Survey:
    """A fix that names no hemisphere takes that of the other references. Without any, it gives only a scale."""
    is_unsigned = np.array(pc.equal(images["gps_source"], NO_HEMISPHERE).fill_null(False))[:, None]
    unsigned = np.where(is_unsigned, survey.places, np.nan)
    survey = replace(survey, places=np.where(is_unsigned, np.nan, survey.places))
    settled = consistency.in_hemisphere_of(unsigned, _references(survey))
    places = np.where(is_unsigned, settled, survey.places)
    return replace(survey, places=places, unsigned_places=np.where(np.isnan(settled[:, :1]), unsigned, np.nan))


def _check_site(file: TextFile, control: Control, fixes: Floats) -> None:
    """Refuses control points that lie far from the photos' GPS, and suggests a reading of the file that would fit."""
    path = file.path
    distance_m = consistency.distance_m(control.places, fixes)
    if distance_m > consistency.SAME_SITE_M:
        cure = consistency.reading_that_fits(control.places, read_system(file.content, path), fixes)
        raise InputError(
            f"The points of {path} lie {distance_m / 1000:,.0f} km from the photos' GPS. "
            f"{cure or 'Check the coordinate system on its first line.'} If the GPS is wrong, set geo.use_gps=false."
        )


def _check_height_unit(path: str, control: Control, scene: Scene, gps_heights: Floats) -> None:
    """Refuses control points whose heights fit the model only in another unit: feet for metres, or the reverse."""
    located = locate(control, scene)
    for model, rows in groups(located.models):
        views = scene.models == model
        places = control.places[located.rows[rows]]
        factor = consistency.height_factor(located.points.xyz[rows], places, scene.centers[views], gps_heights[views])
        if factor != 1:
            fitting, read, epsg_code = ("feet", "metres", 6360) if factor < 1 else ("metres", "feet", 5703)
            raise InputError(
                f"The heights in {path} were read as {read}, but fit the model only "
                f"as {fitting}. Convert them, or add their vertical system to the first line, such as +{epsg_code} "
                f"after an EPSG code for NAVD88 in {fitting}."
            )
