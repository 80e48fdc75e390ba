"""A site's own grid, as a projection: level, true to scale at the site, and turned and shifted as the GPS shows."""

import numpy as np
from pyproj import CRS

from sparkfsm.geometry.georeferencing.anchoring import anchor
from sparkfsm.geometry.georeferencing.control import Control, locate
from sparkfsm.geometry.georeferencing.frames import LocalFrame
from sparkfsm.geometry.georeferencing.operations import Operation, central_row
from sparkfsm.geometry.georeferencing.survey import Survey
from sparkfsm.geometry.georeferencing.systems import WGS84, name_of, units_m
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.scene import Scene
from sparkfsm.options import GeoOptions

NOWHERE = "the site's grid, which has no known place on Earth"
_EARTH_RADIUS_M = 6_371_000.0


def tie_grid(grid: CRS, control: Control, scene: Scene, of_gps: Survey, options: GeoOptions) -> Operation:
    """The operation from WGS 84 to the grid. The `places` of `control` are its coordinates in that, in metres.

    Without GPS the grid is laid at longitude and latitude 0, and the operation has the name `NOWHERE`.
    """
    anchored = anchor(scene, of_gps, options)
    located = locate(control, scene)
    has_xy = np.isfinite(control.places[located.rows, 0])
    models = [model for model in anchored.sites if (has_xy & (located.models == model)).any()]
    if not models:
        return nowhere(grid, central_row(control.places))
    own = has_xy & (located.models == models[0])
    found = anchored.sites[models[0]].frame.to_places(anchored.moves[models[0]].apply(located.points.xyz[own]))
    frame = LocalFrame.amid(found)
    written = control.places[located.rows[own]]
    # As complex numbers, a turn in the plane is a product.
    on_earth, in_grid = (rows[:, 0] + 1j * rows[:, 1] for rows in (frame.from_places(found), written))
    turn = np.exp(1j * np.angle(np.vdot(on_earth - on_earth.mean(), in_grid - in_grid.mean())))
    shift = in_grid.mean() - turn * on_earth.mean()
    middle = np.r_[frame.to_places(np.zeros((1, 3)))[0, :2], central_row(written)[2]]
    return _projection(grid, "the site's grid, fitted to the photos' GPS", middle, turn, shift)


def nowhere(grid: CRS, middle: Floats) -> Operation:
    """The operation that puts the point `middle` (3,) of a grid, in metres, at longitude and latitude 0."""
    return _projection(
        grid, NOWHERE, middle * [0, 0, 1] if np.isfinite(middle[2]) else np.zeros(3), 1, complex(*middle[:2])
    )


def _projection(grid: CRS, name: str, place: Floats, turn: complex, shift_m: complex) -> Operation:
    longitude, latitude, height_m = np.nan_to_num(place).tolist()
    turn, shift = complex(turn / units_m(grid)[0]), complex(shift_m / units_m(grid)[0])
    steps = (
        "proj=unitconvert xy_in=deg xy_out=rad",
        f"proj=tmerc lon_0={longitude!r} lat_0={latitude!r} k={1 + height_m / _EARTH_RADIUS_M!r} ellps=WGS84",
        f"proj=affine xoff={shift.real!r} yoff={shift.imag!r} "
        f"s11={turn.real!r} s12={-turn.imag!r} s21={turn.imag!r} s22={turn.real!r}",
    )
    return Operation(WGS84, name_of(grid), name, " step ".join(["proj=pipeline", *steps]), None)
