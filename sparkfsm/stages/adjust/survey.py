"""What is known of the views besides their pixels, from the tables and the captures' files."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from sparkfsm.formats.photos.exif import NO_HEMISPHERE
from sparkfsm.geometry.georeferencing import consistency
from sparkfsm.geometry.georeferencing.control import Control, locate
from sparkfsm.geometry.georeferencing.survey import KnownFrames, Survey
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import Scene
from sparkfsm.spark.arrow import Rows, column, columns
from sparkfsm.stages.adjust.conversion import Conversion
from sparkfsm.stages.adjust.references import with_references
from sparkfsm.stages.adjust.targets import target_marks
from sparkfsm.stages.ingest.control import control_files
from sparkfsm.stages.ingest.scale_bars import scale_bars_of
from sparkfsm.store.captures import Capture
from sparkfsm.store.known import known_frames
from sparkfsm.store.neighbours import capture_ranks
from sparkfsm.store.rigs import read_rigs
from sparkfsm.store.scenes import gps_places, used_images
from sparkfsm.store.schemas import CLUSTERS
from sparkfsm.store.stored_captures import read_captures
from sparkfsm.store.workspace import Workspace


def read_survey(workspace: Workspace, scene: Scene) -> tuple[Survey, Conversion]:
    """Everything besides the pixels that says where the model lies, how it is turned and how large it is."""
    images = used_images(workspace)
    captures = read_captures(workspace)
    sightings = target_marks(workspace, captures, images)
    orientations = column(images, "orientation")
    taken_s = column(images, "taken_s")
    times_s = np.where(np.isnan(taken_s), column(images, "video_time_s"), taken_s)
    # Cameras differ in whether a gimbal's angles are those of the sensor or of a turned picture, so only the angles of
    # pictures that EXIF does not turn are used.
    gimbals_deg = columns(images, "gimbal_yaw_deg", "gimbal_pitch_deg", "gimbal_roll_deg")
    gimbals_deg = np.where(orientations[:, None] == 1, gimbals_deg, np.nan)
    has_instruments = workspace.options.geo.use_instruments
    survey = Survey(
        gps_places(workspace),
        orientations,
        capture_ranks(images),
        sigmas=columns(images, "gps_sigma_horizontal_m", "gps_sigma_vertical_m"),
        times_s=times_s if np.isfinite(times_s).all() and np.ptp(times_s) else None,
        # An image that matches no other has no cluster to export it, and nothing to add to its frame.
        rigs=read_rigs(workspace, scene, column(workspace.collect(CLUSTERS), "image_id")),
        gimbals_deg=gimbals_deg if has_instruments else None,
        altitudes_m=column(images, "relative_altitude_m") if has_instruments else None,
        receivers=_receivers(images),
        scale_bars=scale_bars_of(captures, images, sightings=sightings),
        gravity=np.array([each or [np.nan] * 3 for each in images["gravity"].to_pylist()]),
    )
    survey = _with_hemispheres(replace(survey, known=known_frames(workspace)), images, captures)
    survey, conversion = with_references(workspace, captures, images, sightings, scene, survey)
    if survey.control and survey.known:
        survey = replace(survey, control=_as_check_points_of_fixed_models(survey.control, scene, survey.known))
    return survey, conversion


def _receivers(images: Rows) -> Ints:
    """Numbers the GPS receivers: one for each camera's body in each folder or video of each capture."""
    # A video's frames lie in a folder of its name, but so do a panorama's faces, which one receiver took.
    files = pc.if_else(
        images["face"].is_valid(), pc.replace_substring_regex(images["name"], "/[^/]*$", ""), images["name"]
    )
    folders = pc.replace_substring_regex(files, "[^/]*$", "")
    bodies = pc.replace_substring_regex(images["device"].fill_null(""), r" ?[\d.]+ mm.*", "")
    keys = pc.binary_join_element_wise(images["capture_id"].cast("string").fill_null(""), folders, bodies, "\n")
    return np.array(keys.combine_chunks().dictionary_encode().indices)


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


def _with_hemispheres(survey: Survey, images: Rows, captures: list[Capture]) -> Survey:
    """A fix that names no hemisphere takes that of the other references. Without any, it gives only a scale."""
    is_unsigned = np.array(pc.equal(images["gps_source"], NO_HEMISPHERE).fill_null(False))[:, None]
    if not is_unsigned.any():
        return survey
    on_earth = (file for file in control_files(captures) if not file.crs.is_engineering)
    surveyed = np.array([mark.place for file in on_earth for mark, _ in file.marks(images)]).reshape(-1, 3)
    unsigned = np.where(is_unsigned, survey.places, np.nan)
    survey = replace(survey, places=np.where(is_unsigned, np.nan, survey.places))
    settled = consistency.in_hemisphere_of(unsigned, np.r_[survey.places, surveyed])
    places = np.where(is_unsigned, settled, survey.places)
    return replace(survey, places=places, unsigned_places=np.where(np.isnan(settled[:, :1]), unsigned, np.nan))
