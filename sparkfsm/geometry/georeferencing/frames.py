"""Coordinate systems. A place is a row of WGS 84 longitude, latitude (degrees) and height (metres).

Heights keep whatever datum they came with.
"""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError

from sparkfsm.errors import InputError
from sparkfsm.geometry.numerics.arrays import Floats, Positions, Rotations

WGS84 = "EPSG:4326"
_WGS84_3D = "EPSG:4979"
_GEOCENTRIC = "EPSG:4978"


def parse_crs(text: str) -> CRS | None:
    """`EPSG:32632`, a PROJ string, WKT, or OpenDroneMap's `WGS84 UTM 32N`. None if it names no system on Earth."""
    if zone := re.fullmatch(r"WGS\s*84\s+UTM\s+(\d\d?)\s*([NS])", text.strip(), re.IGNORECASE):
        if not 1 <= int(zone[1]) <= 60:
            return None
        text = f"EPSG:{(32600 if zone[2].upper() == 'N' else 32700) + int(zone[1])}"
    # PROJ would otherwise take any word for the start of some system's name.
    if not re.match(r"\s*(\w+\s*:|\+|\w+\[|WGS\s*84\s*$)", text, re.IGNORECASE):
        return None
    try:
        crs = CRS.from_user_input(text.strip())
    except (CRSError, ValueError):
        return None
    return crs if crs.is_projected or crs.is_geographic else None


def check_output_crs(text: str) -> str:
    """Returns the canonical name of the system in `geo.crs`, and refuses one that is not projected and in metres."""
    crs = parse_crs(text)
    if crs is None or not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
        raise InputError(f"geo.crs is {text!r}, but must be a projected system in metres, such as EPSG:32632.")
    return crs.to_string()


def utm_zone(place: Floats) -> str:
    """Returns the EPSG code of the UTM zone that a place (3,) lies in."""
    return f"EPSG:{(32601 if place[1] >= 0 else 32701) + int((place[0] + 180) // 6) % 60}"


@lru_cache(32)
def _transformer(source: str, target: str) -> Any:
    return Transformer.from_crs(source, target, always_xy=True)


def reproject(rows: Floats, source: str, target: str) -> Floats:
    """Returns the rows (n, 3) with east and north converted to the system `target`, and the height unchanged."""
    east, north = _transformer(source, target).transform(*_columns(rows[:, :2]))
    return np.c_[east, north, rows[:, 2]]


def geocentric(places: Floats) -> Positions:
    """(n, 3) metres from the Earth's centre. A missing height counts as 0, and a missing place stays NaN."""
    filled = np.c_[places[:, :2], np.nan_to_num(places[:, 2])]
    xyz = np.column_stack(_transformer(_WGS84_3D, _GEOCENTRIC).transform(*_columns(filled)))
    return np.where(np.isfinite(xyz), xyz, np.nan)


def on_the_ground(places: Floats) -> Positions:
    """Returns geocentric positions at height 0, whose distances do not suffer from missing or wrong heights."""
    return geocentric(places * [1, 1, 0])


def _columns(rows: Floats) -> list[Floats | list[float]]:
    # pyproj takes an array of one element for a scalar.
    return list(rows.T.tolist() if len(rows) == 1 else rows.T)


@dataclass(frozen=True)
class MapFrame:
    """A finished model's frame: metres of a projected system, less an origin."""

    crs: str
    origin: Positions  # (3,)

    def from_places(self, places: Floats) -> Positions:
        """Returns the places (n, 3) in this frame. A missing coordinate stays NaN."""
        xyz = reproject(places, WGS84, self.crs) - self.origin
        return np.where(np.isfinite(xyz), xyz, np.nan)

    def to_places(self, xyz: Floats) -> Floats:
        return reproject(xyz + self.origin, self.crs, WGS84)


@dataclass(frozen=True)
class LocalFrame:
    """East, north and up at one place. It is Cartesian, so neither curvature nor a projection's scale bends it."""

    origin: Positions  # (3,) geocentric
    local_from_geocentric: Rotations  # (3, 3)

    @staticmethod
    def amid(places: Floats) -> "LocalFrame":
        """The frame at the most central of the places, so that wild fixes and the date line do not matter."""
        xyz = on_the_ground(places)
        central = np.linalg.norm(xyz - np.median(xyz, axis=0), axis=1).argmin()
        longitude, latitude = np.radians(places[central, :2])
        east = np.array([-np.sin(longitude), np.cos(longitude), 0])
        up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
        return LocalFrame(xyz[central], np.array([east, np.cross(up, east), up]))

    def from_places(self, places: Floats) -> Positions:
        """Returns the places (n, 3) in this frame. A missing height stays NaN."""
        heights = places[:, 2][np.isfinite(places[:, 2])]
        usual_height = float(np.median(heights)) if len(heights) else 0.0
        filled = np.c_[places[:, :2], np.nan_to_num(places[:, 2], nan=usual_height)]
        local = (geocentric(filled) - self.origin) @ self.local_from_geocentric.T
        local[np.isnan(places[:, 2]), 2] = np.nan
        return np.asarray(local)

    def to_places(self, local: Floats) -> Floats:
        xyz = local @ self.local_from_geocentric + self.origin
        return np.column_stack(_transformer(_GEOCENTRIC, _WGS84_3D).transform(*_columns(xyz)))
