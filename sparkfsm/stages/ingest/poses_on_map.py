"""Given poses in a named coordinate system, brought to a frame of that system: metres, less a round origin."""

from dataclasses import asdict, replace

import numpy as np
from pyproj import CRS, Transformer
from scipy.spatial.transform import Rotation

from sparkfsm.errors import InputError
from sparkfsm.formats.poses import GivenPose
from sparkfsm.geometry.georeferencing import systems
from sparkfsm.geometry.georeferencing.consistency import projection_fault
from sparkfsm.geometry.georeferencing.operations import central_row, find_operation, to_places, transformed
from sparkfsm.geometry.georeferencing.site_grids import nowhere
from sparkfsm.geometry.numerics.arrays import Positions
from sparkfsm.geometry.similarity import nearest_rotation
from sparkfsm.options import Options
from sparkfsm.records import Frame


def on_the_map(poses: list[GivenPose], options: Options) -> tuple[list[GivenPose], Frame]:
    """A projected system or a site's grid is kept. Poses from the Earth's centre go to their UTM zone."""
    text = options.ingest.poses_crs
    centers = np.array([pose.center for pose in poses])
    if (crs := systems.parse_any_crs(text)) is not None and crs.is_geocentric:
        crs, poses = _from_geocentric(crs, poses, centers)
        centers = np.array([pose.center for pose in poses])
    else:
        crs = systems.output_crs(text, "--poses-crs")
    if options.geo.crs and systems.output_crs(options.geo.crs) != crs:
        raise InputError(
            f"geo.crs is {options.geo.crs}, but the model keeps the system of its poses, {systems.name_of(crs)}. "
            "Give the other to `sparkfsm export --crs`."
        )

    units_m = systems.units_m(crs)
    middle = central_row(centers)
    if crs.is_engineering:
        to_map = nowhere(crs, middle * units_m)
    else:
        place = to_places(crs, (middle * [1, 1, 0])[None])[0]
        to_map = find_operation(CRS(systems.WGS84), crs.to_2d(), np.nan_to_num(place))
        if fault := projection_fault(to_map, np.nan_to_num(place)):
            raise InputError(f"--poses-crs is {text}, {fault}")
    origin = (middle * units_m).round() * [1, 1, 0]
    datum = systems.datum_of_heights(crs) or systems.given_datum(options.geo.heights)
    frame = Frame(0, systems.name_of(crs), origin.tolist(), systems.kind_of_datum(datum), "map", datum=datum)
    frame = replace(frame, unit_m=float(units_m[0]), height_unit_m=float(units_m[2]), to_map=asdict(to_map))
    return [replace(pose, center=pose.center * units_m - origin) for pose in poses], frame


def _from_geocentric(crs: CRS, poses: list[GivenPose], centers: Positions) -> tuple[CRS, list[GivenPose]]:
    place = transformed(Transformer.from_crs(crs, "EPSG:4979", always_xy=True), np.median(centers, axis=0)[None])[0]
    if not abs(place[2]) < 1e6:
        raise InputError(
            f"--poses-crs is {crs.name}, but the poses lie {abs(place[2]) / 1000:,.0f} km from the ground."
        )
    zone = CRS(f"{systems.utm_zone(place)}+4979")
    to_zone = Transformer.from_crs(crs, zone, always_xy=True)
    moved = transformed(to_zone, centers)
    turns = nearest_rotation(np.stack([transformed(to_zone, centers + axis) - moved for axis in np.eye(3)], axis=2))
    rotations = Rotation.from_quat([pose.quaternion for pose in poses], scalar_first=True)
    quaternions = (rotations * Rotation.from_matrix(turns).inv()).as_quat(True, scalar_first=True)
    return zone, [replace(pose, quaternion=q, center=c) for pose, q, c in zip(poses, quaternions, moved, strict=True)]
