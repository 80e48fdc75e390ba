"""Checks that references agree with each other and with the model, and that the result's system can hold it."""

import numpy as np
from pyproj import CRS
from scipy.spatial import KDTree

from sparkfsm.geometry.georeferencing.frames import LocalFrame, MapFrame, on_the_ground
from sparkfsm.geometry.georeferencing.gps_faults import FOOT_M
from sparkfsm.geometry.georeferencing.operations import Operation, central_row, find_operation, to_places
from sparkfsm.geometry.georeferencing.systems import WGS84, utm_zone
from sparkfsm.geometry.numerics.arrays import Floats, Positions
from sparkfsm.geometry.similarity import fit_similarity

SAME_SITE_M = 5000.0  # No GPS errs this much, and no control point is marked in photos that were all taken further off.
_ZONE_DEG = 6  # A UTM zone is this wide. A survey near its edge may use the next one.
_MISSHAPEN = 0.005  # Before it is adjusted, a right model has the survey's shape to within this share of its extent.
_FITS_BETTER = 5.0  # To scale one mistyped height gains at most a factor of 3.3, so this gain shows a wrong unit.
_OTHER_LEVEL_M = 200.0  # No two height datums differ by this much.
_SAME_LEVEL_M = 60.0  # Most differ by less than this.
_MAX_SCALE_ERROR = 0.005  # National grids stay below this. Heights are not scaled, so more would deform the model.
_MAX_STRETCH = 0.001  # A projection that stretches one direction by more than another moves points by pixels.


def distance_m(places: Floats, fixes: Floats) -> float:
    """Returns the median distance from a place to its nearest fix: 0 if either has none, infinite off the Earth."""
    places, fixes = (each[~np.isnan(each[:, 0])] for each in (places, fixes))
    if not (len(places) and len(fixes)):
        return 0.0
    ground = on_the_ground(places)
    if not np.isfinite(ground).all():
        return np.inf
    return float(np.median(KDTree(on_the_ground(fixes)).query(ground)[0]))


def reading_that_fits(places: Floats, crs: CRS, fixes: Floats) -> str | None:
    """Returns advice on how to rewrite a file whose coordinates lie far from the fixes, or None if nothing helps.

    `places` are what the coordinates gave in the file's system `crs`. The usual mistakes are tried: exchanged axes, a
    wrong UTM zone, and both.
    """
    site = central_place(fixes)
    written = find_operation(CRS(WGS84), crs, central_row(places)).apply(places[np.isfinite(places[:, 0])])
    zones = [utm_zone(site + [step * _ZONE_DEG, 0, 0]) for step in (0, -1, 1)] if crs.is_projected else []
    order = "with east before north" if crs.is_projected else "with longitude before latitude"
    readings = [(crs, True, f"with their first two coordinates exchanged: write them {order}")]
    readings += [(CRS(zone), False, f"in {zone}: write that on the first line") for zone in zones]
    readings += [
        (CRS(zone), True, f"in {zone} and exchanged: write that on the first line, and them {order}") for zone in zones
    ]
    for other, exchanged, cure in readings:
        coordinates = written[:, [1, 0, 2]] if exchanged else written
        read = to_places(other, coordinates)
        if np.isfinite(read[:, 0]).all() and distance_m(read, fixes) <= SAME_SITE_M:
            return f"They would fit {cure}."
    return None


def central_place(places: Floats) -> Floats:
    """The most central of the places that are known, at height 0."""
    return np.asarray(LocalFrame.amid(places[np.isfinite(places[:, 0])]).to_places(np.zeros((1, 3)))[0])


def in_hemisphere_of(unsigned: Floats, references: Floats) -> Floats:
    """The fixes with the signs of the references, where that puts them at the same site. The others become NaN."""
    if not (np.isfinite(references[:, 0]).any() and np.isfinite(unsigned[:, 0]).any()):
        return np.full_like(unsigned, np.nan)
    signed = np.c_[np.copysign(unsigned[:, :2], central_place(references)[:2]), unsigned[:, 2]]
    return signed if distance_m(references, signed) <= SAME_SITE_M else np.full_like(unsigned, np.nan)


def height_factor(found: Positions, places: Floats, centers: Positions, gps_heights: Floats) -> float:
    """What the control points' heights must be multiplied by: 1, or the factor between feet and metres.

    The model has the points at `found`, and its cameras at `centers`. Relief shows the unit in the points' shape; on
    level ground, only the cameras' GPS heights show it.
    """
    known = np.isfinite(places).all(1) & (places[:, 2] != 0)
    if known.sum() < 3:
        return 1.0
    found, places = found[known], places[known]
    frame = LocalFrame.amid(places)
    has_gps = np.isfinite(gps_heights)
    extent_m = np.linalg.norm(np.ptp(frame.from_places(places)[:, :2], axis=0))

    def misfits_m(factor: float) -> tuple[float, float]:
        """Returns, with heights times `factor`, the points' RMS error and the cameras' offset from GPS heights."""
        surveyed = frame.from_places(places * [1, 1, factor])
        fit = fit_similarity(found, surveyed)
        level = np.median(fit.apply(centers[has_gps])[:, 2] - gps_heights[has_gps]) if has_gps.any() else 0.0
        squared_errors = np.sum((fit.apply(found) - surveyed) ** 2, axis=1)
        return float(np.sqrt(np.mean(squared_errors))), abs(float(level))

    shape_m, level_m = misfits_m(1.0)
    for factor in FOOT_M, 1 / FOOT_M:
        other_shape_m, other_level_m = misfits_m(factor)
        by_shape = shape_m > max(_FITS_BETTER * other_shape_m, _MISSHAPEN * extent_m)
        by_level = level_m > _OTHER_LEVEL_M and other_level_m < _SAME_LEVEL_M
        if by_shape or (by_level and other_shape_m < max(shape_m, _MISSHAPEN * extent_m)):
            return factor
    return 1.0


def projection_fault(to_map: Operation, place: Floats) -> str | None:
    """Says how a system would deform a model at this place, in words that follow the system's name."""
    # Steps of a metre east and north give the projection's Jacobian, whose singular values are its scales.
    steps = LocalFrame.amid(place[None]).to_places(np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0]]))
    origin, *ends = MapFrame(to_map, np.zeros(3)).from_places(steps)[:, :2]
    cure = f"Take a local system, such as {utm_zone(place)}, and give this one to `sparkfsm export --crs`."
    if not np.isfinite([origin, *ends]).all():
        return f"which does not cover this site. {cure}"
    jacobian = np.array(ends) - origin
    most, least = np.linalg.svd(jacobian)[1]
    if np.linalg.det(jacobian) < 0:
        return f"whose axes would mirror the model. {cure}"
    if max(most - 1, 1 - least) > _MAX_SCALE_ERROR or most - least > _MAX_STRETCH:
        return (
            f"in which a metre at this site measures {least:.3f} to {most:.3f} m by its direction. "
            f"That would deform the model. {cure}"
        )
    return None
