"""The frames that a model can be in. A place is a row of WGS 84 longitude, latitude (degrees) and height (metres).

A place's height is in the datum of the result. A Cartesian frame takes it for ellipsoidal, which deforms nothing.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from pyproj import Transformer

from sparkfsm.geometry.georeferencing.operations import Operation, transformed
from sparkfsm.geometry.georeferencing.systems import output_crs, units_m
from sparkfsm.geometry.numerics.arrays import Floats, Positions, Rotations


@cache
def _to_geocentric() -> Transformer:
    return Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True)


def geocentric(places: Floats) -> Positions:
    """(n, 3) metres from the Earth's centre. A missing height counts as 0, and a missing place stays NaN."""
    filled = np.c_[places[:, :2], np.nan_to_num(places[:, 2])]
    xyz = transformed(_to_geocentric(), filled)
    return np.where(np.isfinite(xyz), xyz, np.nan)


def on_the_ground(places: Floats) -> Positions:
    """Returns geocentric positions at height 0, whose distances do not suffer from missing or wrong heights."""
    return geocentric(places * [1, 1, 0])


@dataclass(frozen=True)
class MapFrame:
    """A finished model's frame: a projected system less an origin, in metres whatever the system's own unit."""

    to_map: Operation  # from WGS 84
    origin: Positions  # (3,)

    @cached_property
    def _metres(self) -> Floats:
        return np.r_[units_m(output_crs(self.to_map.target))[:2], 1]

    def from_places(self, places: Floats) -> Positions:
        """Returns the places (n, 3) in this frame. A missing coordinate stays NaN."""
        xyz = self.to_map.apply(places) * self._metres - self.origin
        return np.c_[xyz[:, :2], places[:, 2] - self.origin[2]]

    def to_places(self, xyz: Floats) -> Floats:
        return self.to_map.invert((xyz + self.origin) / self._metres)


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
        return transformed(_to_geocentric(), xyz, "INVERSE")
