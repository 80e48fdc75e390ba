"""Coordinate systems: their names, their units, and the datum of their heights.

A datum of heights is `ELLIPSOID`, the name of a vertical system such as EPSG:5773, or None if it is unknown.
"""

import re

import numpy as np
from pyproj import CRS
from pyproj.crs import CompoundCRS
from pyproj.exceptions import CRSError

from sparkfsm.errors import InputError
from sparkfsm.geometry.numerics.arrays import Floats

WGS84 = "EPSG:4326"
ELLIPSOID = "ellipsoid"
SEA_LEVEL = "EPSG:5773"  # Receivers and cameras that say "above the sea" use this geoid, EGM96.
_SITE_GRIDS = {
    "LOCAL": ("metre", 1.0),
    "LOCAL ft": ("foot", 0.3048),
    "LOCAL us-ft": ("US survey foot", 1200 / 3937),
}
_SITE_GRID = (
    'ENGCRS["Site grid",EDATUM["Site"],CS[Cartesian,2],AXIS["easting (X)",east],AXIS["northing (Y)",north],'
    'LENGTHUNIT["{}",{!r}]]'
)


def parse_crs(text: str) -> CRS | None:
    """`EPSG:32632`, a PROJ string, WKT, OpenDroneMap's `WGS84 UTM 32N`, or `LOCAL` for a site's own grid.

    Returns None for any other text, and for a system that has no east and north.
    """
    crs = parse_any_crs(text)
    return crs if crs is not None and (crs.is_projected or crs.is_geographic or crs.is_engineering) else None


def parse_any_crs(text: str) -> CRS | None:
    words = " ".join(text.split()).lower()
    if unit := next((unit for name, unit in _SITE_GRIDS.items() if name.lower() == words), None):
        return CRS(_SITE_GRID.format(*unit))
    if zone := re.fullmatch(r"wgs ?84 utm (\d\d?) ?([ns])", words):
        if not 1 <= int(zone[1]) <= 60:
            return None
        text = f"EPSG:{(32600 if zone[2] == 'n' else 32700) + int(zone[1])}"
    # PROJ would otherwise take any word for the start of some system's name.
    if not re.match(r"\s*(\w+\s*:|\+|\w+\[|WGS\s*84\s*$)", text, re.IGNORECASE):
        return None
    try:
        return CRS.from_user_input(text.strip())
    except (CRSError, ValueError):
        return None


def output_crs(text: str, option: str = "geo.crs") -> CRS:
    """The system that a result is to be in. It is refused unless it is projected, or a site's own grid."""
    crs = parse_crs(text)
    if crs is None or crs.is_geographic or any(axis.direction == "down" for axis in crs.axis_info):
        raise InputError(
            f"{option} is {text!r}, but must be a projected system such as EPSG:32632, perhaps with heights as in "
            "EPSG:2236+6360, or LOCAL for the site's own grid."
        )
    return crs


def name_of(crs: CRS) -> str:
    """The shortest text that `parse_crs` reads as this system."""
    if crs.is_engineering:
        return next((name for name in _SITE_GRIDS if crs == parse_crs(name)), crs.to_wkt())
    return str(crs.to_string())


def utm_zone(place: Floats) -> str:
    """Returns the EPSG code of the UTM zone that a place (3,) lies in."""
    return f"EPSG:{(32601 if place[1] >= 0 else 32701) + int((place[0] + 180) // 6) % 60}"


def units_m(crs: CRS) -> Floats:
    """The metres (3,) in the unit of each axis; 1 for degrees. Without an axis of their own, heights have the map's."""
    horizontal = 1.0 if crs.is_geographic else crs.axis_info[0].unit_conversion_factor
    vertical = crs.axis_info[2].unit_conversion_factor if len(crs.axis_info) > 2 else horizontal
    return np.array([horizontal, horizontal, vertical])


def datum_of_heights(crs: CRS) -> str | None:
    if crs.is_compound:
        return str(crs.sub_crs_list[-1].to_string())
    only_units = "+vunits" in crs.srs or "+vto_meter" in crs.srs  # These add a vertical axis, but name no datum.
    return ELLIPSOID if len(crs.axis_info) > 2 and not only_units else None


def given_datum(text: str) -> str | None:
    """The datum that the option `geo.heights` names."""
    if text.strip().lower() in ("", ELLIPSOID):
        return text.strip().lower() or None
    if not is_vertical(text):
        raise InputError(f"geo.heights is {text!r}, but must be ellipsoid, or a vertical system such as EPSG:5773.")
    return str(CRS(text).to_string())


def is_vertical(text: str) -> bool:
    crs = parse_any_crs(text)
    return crs is not None and crs.is_vertical and not crs.is_compound and crs.axis_info[0].direction == "up"


def kind_of_datum(datum: str | None) -> str:
    """What the summary and the exports call a datum."""
    return {None: "unknown", ELLIPSOID: ELLIPSOID}.get(datum, "geoid")


def with_heights(crs: CRS, datum: str | None) -> CRS:
    """The system's east and north, with heights in this datum, or with none."""
    flat = crs.to_2d()
    if datum is None or crs.is_engineering:
        return flat
    if datum == ELLIPSOID:
        return flat.to_3d()
    return CRS(CompoundCRS(f"{flat.name} + {CRS(datum).name}", [flat, CRS(datum)]).to_wkt())
