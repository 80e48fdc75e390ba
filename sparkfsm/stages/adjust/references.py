"""The GPS and the control points in the result's system. References that contradict each other are refused."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow.compute as pc
from pyproj import CRS

from sparkfsm.checks.marks import reading_of_marks
from sparkfsm.errors import InputError
from sparkfsm.formats.positions import Mark, is_check_point, unit_warnings
from sparkfsm.geometry.georeferencing import consistency, systems
from sparkfsm.geometry.georeferencing.control import Control, locate
from sparkfsm.geometry.georeferencing.fixes import PLAIN_M
from sparkfsm.geometry.georeferencing.site_grids import NOWHERE, tie_grid
from sparkfsm.geometry.georeferencing.survey import Survey
from sparkfsm.geometry.numerics.arrays import Flags, Floats
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import Scene
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import Rows, column
from sparkfsm.stages.adjust.conversion import Conversion, Source
from sparkfsm.stages.ingest.control import ControlFile, control_files, control_of
from sparkfsm.stages.ingest.positions import apply_file
from sparkfsm.store.captures import POSITIONS, Capture, distinct_files
from sparkfsm.store.coordinates import datum_of, map_frame
from sparkfsm.store.workspace import Workspace

_NAMED_DATUMS = {"": None, "geoid": systems.SEA_LEVEL}  # Any other value of the column `height_datum` is a name.


def with_references(
    workspace: Workspace, captures: list[Capture], images: Rows, sightings: Rows, scene: Scene, survey: Survey
) -> tuple[Survey, Conversion]:
    """Adds the control points to a survey that has only its fixes as they are stored, and converts both."""
    options = workspace.options.geo
    files = control_files(captures)
    as_written = [(file, file.marks(images, sightings)) for file in files]
    conversion = _conversion(workspace, files)
    for file, marks in as_written:
        if own := control_of([(file, marks)], images, ""):
            _check_file(file, own, scene, survey)
        conversion.warnings += unit_warnings(file.crs, file.file.path)
    if conversion.crs is not None and conversion.crs.is_engineering:
        if not conversion.to_map:
            control = control_of([each for each in as_written if each[0].crs.is_engineering], images, "")
            assert control is not None
            conversion.to_map = tie_grid(conversion.crs, control, scene, replace(survey, known=None), options)
        if conversion.to_map.name == NOWHERE:
            survey = _off_the_earth(survey)

    # Control points set the datum if there are any, and else the fixes do.
    leading = [
        file
        for file, marks in as_written
        if not all(is_check_point(options.check_points, mark.point) for mark, _ in marks)
    ]

    def converted(file: ControlFile) -> tuple[ControlFile, list[tuple[Mark, int | None]]]:
        source = Source(f"The points of {file.file.path}", options.control_sigma_m, file in leading)
        return file, file.marks(images, sightings, partial(conversion.places, source))

    marked = [converted(file) for file in leading]
    places = _converted_fixes(workspace, captures, images, survey, conversion, not leading)
    marked += [converted(file) for file in files if file not in leading]
    control = control_of(marked, images, options.check_points)
    return replace(survey, places=places, control=control, to_map=conversion.to_map), conversion


def _conversion(workspace: Workspace, files: list[ControlFile]) -> Conversion:
    """The result is in the system of the known poses, of `geo.crs`, or of control points in a site's own grid."""
    options = workspace.options.geo
    assumed = systems.given_datum(options.heights)
    grids = [file for file in files if file.crs.is_engineering]
    known = workspace.told(Ingested).known_placement
    if frame := next((frame for frame in known.frames if frame.crs), None) if known else None:
        conversion = Conversion(systems.output_crs(str(frame.crs)), datum_of(frame), assumed, map_frame(frame).to_map)
    elif options.crs or grids:
        crs = systems.output_crs(options.crs) if options.crs else grids[0].crs
        conversion = Conversion(crs, systems.datum_of_heights(crs), assumed)
    else:
        return Conversion(None, None, assumed)

    assert conversion.crs is not None
    name = systems.name_of(conversion.crs)
    if conversion.crs.is_engineering and not (grids or frame):
        raise InputError(f"geo.crs is {name}, which needs control points whose file has LOCAL on its first line.")
    if others := [file for file in files if file.crs.is_engineering != conversion.crs.is_engineering]:
        raise InputError(
            f"The points of {others[0].file.path} are in {others[0].crs.name}, and the model is to be in {name}. "
            "A site's own grid cannot be mixed with another system; `sparkfsm export --crs` converts the result."
        )
    return conversion


def _off_the_earth(survey: Survey) -> Survey:
    """In a grid that has no place on Earth, fixes and a compass tell nothing."""
    gimbals_deg = None if survey.gimbals_deg is None else survey.gimbals_deg * [np.nan, 1, 1]
    return replace(survey, places=np.full_like(survey.places, np.nan), gimbals_deg=gimbals_deg)


def _converted_fixes(
    workspace: Workspace, captures: list[Capture], images: Rows, survey: Survey, conversion: Conversion, lead: bool
) -> Floats:
    """The most precise fixes come first, since the others are brought to their level."""
    places = survey.places.copy()
    has_fix = np.isfinite(places[:, 0])
    claims = np.nan_to_num(column(images, "gps_sigma_horizontal_m"), nan=PLAIN_M)
    claims[:] = workspace.options.geo.gps_sigma_m or claims

    def from_file(number: int, own: Flags, source: Source) -> Floats:
        # The table has them by way of WGS 84, so the file is read again.
        records = images.to_pylist()
        file, owners = files[number]
        apply_file(file, owners, records, False, partial(conversion.places, source))
        return np.array([(row["longitude_deg"], row["latitude_deg"], row["altitude_m"]) for row in records], float)[own]

    def from_photos(datum: str | None, own: Flags, source: Source) -> Floats:
        is_named = datum == systems.ELLIPSOID or systems.is_vertical(datum or "")
        return conversion.places(
            source, systems.with_heights(CRS(systems.WGS84), datum if is_named else None), places[own]
        )

    files = [each for each in distinct_files(captures, POSITIONS) if each[0].stored is not None]
    sources = []
    remaining = has_fix.copy()
    is_from_file = np.array(pc.equal(images["gps_source"], "geo").fill_null(False))
    for number, (file, owners) in enumerate(files):
        own = remaining & is_from_file & np.isin(column(images, "capture_id"), [owner.id for owner in owners])
        sources.append((f"The positions in {file.path}", own, partial(from_file, number)))
        remaining &= ~own
    datums = np.array(images["height_datum"].fill_null("").to_pylist())
    for datum in np.unique(datums[remaining]).tolist():
        sources.append(
            (
                "The photos' GPS fixes",
                remaining & (datums == datum),
                partial(from_photos, _NAMED_DATUMS.get(datum, datum)),
            )
        )

    sources = [each for each in sources if each[1].any()]
    sources.sort(key=lambda each: (np.median(claims[each[1]]), -each[1].sum()))
    for nth, (name, own, convert) in enumerate(sources):
        places[own] = convert(own, Source(name, float(np.median(claims[own])), lead and not nth))
    return np.where(np.isfinite(survey.places), places, np.nan)


def _check_file(file: ControlFile, control: Control, scene: Scene, survey: Survey) -> None:
    """Refuses points that fit the photos only if the file is read another way, and says which."""
    path = file.file.path
    if not file.has_targets and (reading := reading_of_marks(control, scene)):
        raise InputError(f"The marks in {path} do not fit the photos. They would fit {reading}.")
    if file.crs.is_engineering:
        return
    if (distance_m := consistency.distance_m(control.places, survey.places)) > consistency.SAME_SITE_M:
        cure = consistency.reading_that_fits(control.places, file.crs, survey.places)
        raise InputError(
            f"The points of {path} lie {distance_m / 1000:,.0f} km from the photos' GPS. "
            f"{cure or 'Check its coordinate system, which is LOCAL for a grid of the site.'} "
            "If the GPS is wrong, set geo.use_gps=false."
        )
    located = locate(control, scene)
    for model, rows in groups(located.models):
        views = scene.models == model
        places = control.places[located.rows[rows]]
        factor = consistency.height_factor(
            located.points.xyz[rows], places, scene.centers[views], survey.places[views, 2]
        )
        if factor != 1:
            fitting, read, epsg_code = ("feet", "metres", 6360) if factor < 1 else ("metres", "feet", 5703)
            raise InputError(
                f"The heights in {path} were read as {read}, but fit the model only "
                f"as {fitting}. Convert them, or add their vertical system to the first line, such as +{epsg_code} "
                f"after an EPSG code for NAVD88 in {fitting}."
            )
