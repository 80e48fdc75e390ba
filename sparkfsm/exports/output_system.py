"""The coordinate system of an export, and the way there from the model's frame."""

from dataclasses import dataclass

import numpy as np
from pyproj import CRS

from sparkfsm.errors import InputError
from sparkfsm.geometry.georeferencing import systems
from sparkfsm.geometry.georeferencing.fixes import PLAIN_M
from sparkfsm.geometry.georeferencing.operations import Operation, check_operation, find_operation
from sparkfsm.geometry.numerics.arrays import Floats, Positions
from sparkfsm.records import Frame
from sparkfsm.store.coordinates import datum_of, is_on_earth, map_frame

_UNIT_NAMES = {1.0: "metre", 0.3048: "foot", round(1200 / 3937, 9): "US survey foot"}


@dataclass(frozen=True)
class OutputSystem:
    crs: CRS
    datum: str | None  # of the heights
    heights: str  # as in `Frame`
    frame: Frame  # of the model
    # If the system is another than the model's: back to that of its references, and then directly to this one.
    back: Operation | None = None
    onward: Operation | None = None

    @staticmethod
    def of(frame: Frame, asked: str) -> "OutputSystem":
        """For a model that is on the map. `asked` is the value of --crs, or empty."""
        own = systems.output_crs(str(frame.crs))
        crs = systems.output_crs(asked, "--crs") if asked else own
        own_datum = datum_of(frame)
        datum = systems.datum_of_heights(crs)
        if crs == own or (datum is None and crs.to_2d() == own.to_2d()) or (crs.is_engineering and own.is_engineering):
            return OutputSystem(crs, own_datum, frame.heights, frame)
        if crs.is_engineering:
            raise InputError(f"--crs is {asked}, but the model has no control points in a site's own grid.")
        if not is_on_earth(frame):
            raise InputError(
                f"--crs is {asked}, but the model is in a site's own grid, which no GPS ties to the Earth."
            )
        if datum and not own_datum:
            raise InputError(
                f"--crs is {asked}, but the datum of the model's heights is unknown. Run again with geo.heights set "
                "to ellipsoid or to a system such as EPSG:5773, or give a system without heights."
            )
        back, onward = _by_way_of_references(frame, own, own_datum, crs)
        heights = systems.kind_of_datum(datum) if datum else frame.heights
        return OutputSystem(crs, datum or own_datum, heights, frame, back, onward)

    @property
    def units_m(self) -> Floats:
        """The metres (3,) in the unit of each axis."""
        return systems.units_m(self.crs)

    @property
    def unit_names(self) -> list[str]:
        """Of east and north, and of the heights."""
        return [_UNIT_NAMES.get(round(unit, 9), f"{unit:.9g} m") for unit in self.units_m[1:].tolist()]

    @property
    def stored_crs(self) -> CRS:
        """What a file names: the system, with the geoid of its heights where that is known in their unit."""
        geoid = CRS(self.datum) if self.datum not in (None, systems.ELLIPSOID) else None
        is_in_unit = geoid is not None and geoid.axis_info[0].unit_conversion_factor == self.units_m[2]
        return systems.with_heights(self.crs, self.datum) if is_in_unit and len(self.crs.axis_info) == 2 else self.crs

    @property
    def tags(self) -> dict[str, str]:
        """What a file says in words, in ASCII."""
        tags = {"CRS": systems.name_of(self.crs), "UNITS": self.unit_names[0], "HEIGHT_UNITS": self.unit_names[1]}
        tags |= {"HEIGHTS": self.heights} | (
            {"HEIGHT_DATUM": self.datum} if self.heights == "geoid" and self.datum else {}
        )
        if self.onward:
            accuracy = "unknown" if self.onward.accuracy_m is None else f"{self.onward.accuracy_m:g} m"
            tags |= {"TRANSFORMATION": self.onward.name, "TRANSFORMATION_ACCURACY": accuracy}
            tags |= {"MISSING_GRIDS": " ".join(self.onward.missing_grids)} if self.onward.missing_grids else {}
        return {key: value.encode("ascii", "backslashreplace").decode() for key, value in tags.items()}

    def from_model(self, xyz: Positions) -> Floats:
        """The whole coordinates (n, 3) of the model's points, in this system's units."""
        rows = xyz + self.frame.origin
        if self.onward is None:
            return np.asarray(rows / self.units_m)
        rows /= [self.frame.unit_m, self.frame.unit_m, 1]
        converted = self.onward.apply(self.back.invert(rows) if self.back else rows)
        heights_m = converted[:, 2] if systems.datum_of_heights(self.crs) else rows[:, 2]
        return np.c_[converted[:, :2], heights_m / self.units_m[2]]


def _by_way_of_references(
    frame: Frame, own: CRS, own_datum: str | None, crs: CRS
) -> tuple[Operation | None, Operation]:
    """A change of datum on the way into the model may have been rough. Undone, it adds nothing to the error."""
    back: Operation | None
    if own.is_engineering:
        back = map_frame(frame).to_map
        sigma_m = PLAIN_M
    else:
        back = Operation(**frame.from_references) if frame.from_references else None
        sigma_m = frame.reference_sigma_m or PLAIN_M
    if (
        back and not own.is_engineering and CRS(back.target).is_geographic
    ):  # The model is in the UTM zone of these places.
        back = back.then(map_frame(frame).to_map)
    source = CRS(back.source) if back else own
    source = systems.with_heights(source, systems.datum_of_heights(source) or own_datum)
    near = np.array([frame.origin]) / frame.unit_m
    onward = find_operation(source, crs, (back.invert(near) if back else near)[0])
    check_operation(onward, sigma_m, "The model", "export it in its own system")
    if not np.isfinite(onward.apply(back.invert(near) if back else near)).all():
        raise InputError(f"--crs is {systems.name_of(crs)}, which does not cover this site.")
    return back, onward
