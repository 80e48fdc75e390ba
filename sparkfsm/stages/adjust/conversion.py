"""Brings all references into the result's coordinate system, each by one direct operation from its own.

The adjustment takes places in WGS 84. Those here are the ones that `to_map` takes to the directly converted
coordinates, so whatever that operation gets wrong cancels on the way out.
"""

from dataclasses import dataclass, field

import numpy as np
from pyproj import CRS

from sparkfsm.errors import InputError
from sparkfsm.geometry.georeferencing.consistency import projection_fault
from sparkfsm.geometry.georeferencing.operations import (
    Operation,
    central_row,
    check_operation,
    find_operation,
    to_places,
)
from sparkfsm.geometry.georeferencing.systems import (
    WGS84,
    datum_of_heights,
    name_of,
    units_m,
    with_heights,
)
from sparkfsm.geometry.numerics.arrays import Floats


@dataclass(frozen=True)
class Source:
    """A file of references, or the photos' own GPS."""

    name: str  # for messages, as in "The points of gcp_list.txt"
    sigma_m: float
    leads: bool  # whether it sets the datum of the result, so that its conversion must be exact


@dataclass
class Conversion:
    crs: CRS | None  # of the result; None for each site's UTM zone
    datum: str | None  # of the result's heights; None until the leading references tell it
    assumed_datum: str | None  # of heights whose source names none
    to_map: Operation | None = None  # from WGS 84 to `crs`; chosen where the first references lie
    leading: tuple[Operation, float] | None = None  # that of the references which set the datum, with their σ
    operations: list[Operation] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def places(self, source: Source, crs: CRS, rows: Floats) -> Floats:
        """The places of rows (n, 3) of `crs`, whose heights are in metres. Leading sources must come first."""
        has_xy = np.isfinite(rows[:, :1])
        if not has_xy.any():
            return rows
        near = central_row(rows)
        rows = np.c_[np.where(has_xy, rows[:, :2], near[:2]), rows[:, 2]]  # A geoid is smooth enough for this.
        if crs.is_engineering:
            assert self.crs is not None and self.to_map is not None
            self.datum = self.datum or self.assumed_datum
            places = self.to_map.invert(rows * np.r_[units_m(crs)[:2] / units_m(self.crs)[:2], 1])
        else:
            places = self._from_earth(source, crs, rows, near)
        return np.c_[np.where(has_xy, places[:, :2], np.nan), places[:, 2]]

    def _from_earth(self, source: Source, crs: CRS, rows: Floats, near: Floats) -> Floats:
        own_datum = (datum_of_heights(crs) or self.assumed_datum) if np.isfinite(rows[:, 2]).any() else None
        is_asked_for = self.crs is not None and datum_of_heights(self.crs) is not None
        if source.leads and not self.leading and not is_asked_for:
            self.datum = self.datum or own_datum
        if source.leads and is_asked_for and not own_datum and np.isfinite(rows[:, 2]).any():
            raise InputError(
                f"{source.name} have heights of an unknown datum, so they cannot be converted to "
                f"{CRS(self.crs).name}. Name it with geo.heights, as ellipsoid or a system such as EPSG:5773."
            )

        to_map = self._to_map_at(to_places(crs, near[None])[0])
        target = self.crs if self.crs and to_map else CRS(WGS84)
        converts_heights = bool(own_datum and self.datum) and (is_asked_for or own_datum != self.datum)
        datums = (own_datum, self.datum) if converts_heights else (None, None)
        operation = find_operation(with_heights(crs, datums[0]), with_heights(target, datums[1]), near)
        if source.leads:
            cure = f"set geo.crs={name_of(crs)}" if crs.is_projected else "leave geo.crs unset"
            check_operation(operation, source.sigma_m, source.name, f"{cure}, which needs no conversion")
            self.leading = self.leading or (operation, source.sigma_m)
        if "ballpark vertical" in operation.name:
            self.warnings.append(f"{source.name} keep their own datum of heights, which is not the result's.")
        if operation.missing_grids:
            grids = " and ".join(operation.missing_grids)
            self.warnings.append(f"{source.name} would be more exact with the grid {grids}. {operation.grid_advice}")
        if operation.accuracy_m != 0 and operation not in self.operations:
            self.operations.append(operation)
        return to_map.invert(operation.apply(rows)) if to_map else operation.apply(rows)

    def _to_map_at(self, place: Floats) -> Operation | None:
        """`to_map`, or None where the result's system is not the one of this site, or is no part of PROJ's."""
        if self.crs is None or self.crs.is_engineering or not np.isfinite(place[0]):
            return None
        to_map = self.to_map or find_operation(CRS(WGS84), self.crs.to_2d(), place)
        if fault := projection_fault(to_map, place):
            if self.to_map is None:
                raise InputError(f"geo.crs is {name_of(self.crs)}, {fault}")
            return None
        self.to_map = to_map
        return to_map
