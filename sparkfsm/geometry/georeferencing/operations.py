"""Transformations between coordinate systems: one operation for a whole site, with its accuracy.

Left to itself, PROJ picks an operation for each point, so a site can straddle two, and it passes over a missing grid.
"""

import os
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache

import numpy as np
from pyproj import CRS, Transformer, datadir
from pyproj.exceptions import ProjError
from pyproj.transformer import AreaOfInterest, TransformerGroup

from sparkfsm.errors import InputError
from sparkfsm.geometry.georeferencing.systems import WGS84, datum_of_heights, name_of, units_m, with_heights
from sparkfsm.geometry.numerics.arrays import Floats


@dataclass(frozen=True)
class Operation:
    """It takes and gives rows (n, 3): east and north in their systems' units, and heights in metres."""

    source: str
    target: str
    name: str
    pipeline: str  # PROJ's
    accuracy_m: float | None  # None if PROJ knows none
    height_units_m: list[float] = field(default_factory=lambda: [1.0, 1.0])  # of what the pipeline takes and gives
    missing_grids: list[str] = field(default_factory=list)  # those of a more accurate operation

    def apply(self, rows: Floats) -> Floats:
        """A row without east and north gives NaN, and one without a height keeps none."""
        return self._through(rows, "FORWARD", *self.height_units_m)

    def invert(self, rows: Floats) -> Floats:
        """PROJ's inverse of a change of datum can miss by millimetres, which a second step takes out."""
        units = self.height_units_m[::-1]
        first = self._through(rows, "INVERSE", *units)
        missed = first - self._through(self.apply(first), "INVERSE", *units)
        return np.asarray(first + np.where(np.abs(missed) < 180, missed, 0))  # A longitude may have wrapped round.

    def then(self, other: "Operation") -> "Operation":
        """This operation, and then one that leaves heights as they are."""
        steps = (each.pipeline.removeprefix("proj=pipeline step ") for each in (self, other))
        return replace(self, target=other.target, pipeline=" step ".join(["proj=pipeline", *steps]))

    def _through(self, rows: Floats, direction: str, from_unit_m: float, to_unit_m: float) -> Floats:
        filled = np.c_[rows[:, :2], np.nan_to_num(rows[:, 2]) / from_unit_m]
        result = transformed(_from_pipeline(self.pipeline), filled, direction) * [1, 1, to_unit_m]
        result[np.isnan(rows[:, 2]), 2] = np.nan
        return np.where(np.isfinite(result), result, np.nan)

    @property
    def grid_advice(self) -> str:
        fetch = "; ".join(f"pyproj sync --file {grid}" for grid in self.missing_grids)
        return f"Get it on each host with `{fetch}`, or put it in the folder that PROJ_DATA names."


def transformed(transformer: Transformer, rows: Floats, direction: str = "FORWARD") -> Floats:
    # pyproj takes an array of one element for a scalar.
    x, y, z = rows.T.tolist() if len(rows) == 1 else rows.T
    return np.column_stack(transformer.transform(x, y, z, direction=direction))


def find_operation(source: CRS, target: CRS, near: Floats) -> Operation:
    """PROJ's best operation at the point `near` (3,) of `source`, of those whose grids are here.

    Heights are converted if both systems name their datum, and are otherwise left as they are.
    """
    _find_grids()
    has_heights = bool(datum_of_heights(source) and datum_of_heights(target))
    units = [units_m(source)[2], units_m(target)[2]] if has_heights else [1.0, 1.0]
    if not has_heights:
        source, target = source.to_2d(), target.to_2d()
    try:
        chosen = Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        raise InputError(f"PROJ knows no way from {source.name} to {target.name}.") from None
    chosen.transform(*np.nan_to_num(near))
    with suppress(ProjError):  # It is raised where nothing needs to be done.
        chosen = chosen.get_last_used_operation()
    accuracy_m = chosen.accuracy if chosen.accuracy >= 0 else None
    name = chosen.description.replace("axis order change (2D) + ", "").removesuffix(" + axis order change (2D)")
    missing = _missing_grids(source, target, near, accuracy_m) if accuracy_m != 0 else []
    units_list = [float(unit) for unit in units]
    return Operation(name_of(source), name_of(target), name, chosen.definition, accuracy_m, units_list, missing)


def check_operation(operation: Operation, sigma_m: float, what: str, otherwise: str) -> None:
    """Refuses an operation that would spoil `what`, which is good to `sigma_m`. `otherwise` is a way round it."""
    way = f"{what} must go from {CRS(operation.source).name} to {CRS(operation.target).name}"
    is_guess = "ballpark vertical" in operation.name  # PROJ would leave the heights as they are.
    if operation.missing_grids and (is_guess or sigma_m < (operation.accuracy_m or np.inf)):
        grids = " and ".join(operation.missing_grids)
        without = f"is good to only {operation.accuracy_m:g} m" if operation.accuracy_m else "may be metres off"
        raise InputError(f"{way}, which {without} without the grid {grids}. {operation.grid_advice} Or {otherwise}.")
    if is_guess:
        raise InputError(f"{way}, and PROJ knows no way between those heights. {otherwise[0].upper()}{otherwise[1:]}.")


def _missing_grids(source: CRS, target: CRS, near: Floats, accuracy_m: float | None) -> list[str]:
    """The absent grids of the most accurate operation at this point, if that is better than `accuracy_m`."""
    longitude, latitude = Transformer.from_crs(source.to_2d(), WGS84, always_xy=True).transform(*near[:2])
    if not (abs(longitude) <= 180 and abs(latitude) <= 90):
        return []
    area = AreaOfInterest(longitude, latitude, longitude, latitude)
    with warnings.catch_warnings(action="ignore"):
        unavailable = TransformerGroup(source, target, area_of_interest=area).unavailable_operations
    # A grid that nobody may download is no help, and an operation of unknown accuracy beats only another such.
    better = [
        each
        for each in unavailable
        if all(grid.available or grid.url for grid in each.grids)
        and (accuracy_m is None or 0 <= each.accuracy < accuracy_m)
    ]
    best = min(better, key=lambda each: each.accuracy if each.accuracy >= 0 else np.inf, default=None)
    return [grid.short_name for grid in best.grids if not grid.available] if best else []


def to_places(crs: CRS, rows: Floats) -> Floats:
    """The longitude, latitude and unchanged height of rows (n, 3) of one site, by the best operation that is here."""
    return find_operation(with_heights(crs, None), CRS(WGS84), central_row(rows)).apply(rows)


def central_row(rows: Floats) -> Floats:
    """The row (3,) that is nearest to the median of those that have east and north, or zeros if none has."""
    rows = rows[np.isfinite(rows[:, 0])]
    if not len(rows):
        return np.zeros(3)
    return np.asarray(rows[np.abs(rows[:, :2] - np.median(rows[:, :2], axis=0)).sum(1).argmin()])


@cache
def _find_grids() -> None:
    """pyproj's wheel looks only in its own folders, and not where the system's PROJ keeps its grids."""
    datadir.append_data_dir(os.environ.get("PROJ_DATA", "/usr/share/proj"))


@lru_cache(32)
def _from_pipeline(pipeline: str) -> Transformer:
    _find_grids()
    try:
        return Transformer.from_pipeline(pipeline)
    except ProjError:
        raise InputError(f"A grid that the model was placed with is missing on this host: {pipeline}") from None
