"""Fitting a model to control points, some of which are mistyped, lack a height, or have 0 in place of one."""

from dataclasses import replace

import numpy as np

from sparkfsm.geometry.georeferencing.frames import LocalFrame
from sparkfsm.geometry.georeferencing.gps import GpsFit
from sparkfsm.geometry.georeferencing.levelling import fit_level
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Positions
from sparkfsm.geometry.similarity import Similarity, fit_similarity_robustly

_WILD_CONTROL = 0.02  # No deformation of a model explains an error above this share of the cameras' extent.
_LEVEL_BY_GPS_DEG = 2.0  # GPS heights give the vertical to within this.
_LEVEL_BY_EYE_DEG = 8.0  # The way that the cameras were held gives it to within this.


def fit_control(
    found: Positions,
    places: Floats,
    frame: LocalFrame,
    centers: Positions,
    up: Floats,
    gps: GpsFit | None,
    sigma: float,
) -> tuple[Similarity, Positions, bool] | None:
    """Fits the similarity from a model to `frame`, or returns None if there is no GPS and under two horizontal points.

    The model has the control points at `found`, and the survey at `places`. Returns the similarity; the surveyed points
    in the frame, with NaN for what is not used; and whether heights of 0 were taken for missing ones.
    """
    has_xy = np.isfinite(places[:, 0])
    if not gps and has_xy.sum() < 2:
        return None
    tolerance_deg = _LEVEL_BY_EYE_DEG
    if gps and np.isfinite(gps.targets[:, 2]).any():
        up = gps.local_from_model.rotation[2]
        tolerance_deg = _LEVEL_BY_GPS_DEG

    def fit(known: Positions) -> Similarity:
        """Returns the similarity to these points. With under three, GPS gives its rotation and scale."""
        if not gps or np.isfinite(known[:, 0]).sum() >= 3:
            move = fit_level(found, known, up, sigma)
        else:
            move = gps.local_from_model
            move = replace(move, translation=move.translation + median_offset(known - move.apply(found)))
        if gps and not np.isfinite(known[:, 2]).any():
            to_gps_height = median_offset(gps.targets - move.apply(centers)) * [0, 0, 1]
            move = replace(move, translation=move.translation + to_gps_height)
        return move

    known = frame.from_places(places)
    if not has_xy.all():
        # The Earth curves away from the frame, so a point that has only a height needs a rough place to convert it.
        rough = frame.to_places(fit(known).apply(found[~has_xy]))
        known[~has_xy, 2] = frame.from_places(np.c_[rough[:, :2], places[~has_xy, 2]])[:, 2]

    # Heights of 0 stand for missing ones if they tilt the model, or fit it far worse than the other coordinates do.
    has_zero_height = places[:, 2] == 0
    zeros_dropped = False
    if has_zero_height.any():
        without_zeros = np.where(has_zero_height[:, None] & [False, False, True], np.nan, known)
        move_with = fit(known)
        move_without = fit(without_zeros)
        tilt_deg = np.degrees(np.arccos(min(move_with.rotation[2] @ move_without.rotation[2], 1)))
        misfit_with = _rms(move_with.apply(found) - known)
        misfit_without = _rms(move_without.apply(found) - without_zeros)
        zeros_dropped = bool(tilt_deg > tolerance_deg or misfit_with > 3 * max(misfit_without, sigma))
        if zeros_dropped:
            known = without_zeros

    # Mistyped points are sought in space if five points have all coordinates, and else in the horizontal plane.
    has_xyz = np.isfinite(known).all(1)
    if has_xyz.sum() >= 5:
        is_sound = _sound_control(found[has_xyz], known[has_xyz], centers)
        known[np.flatnonzero(has_xyz)[~is_sound]] = np.nan
    elif has_xy.sum() >= 5:
        vertical = fit(known).rotation[2]
        found_in_plane = found - np.outer(found @ vertical, vertical)
        known_in_plane = np.nan_to_num(known) * [1, 1, 0]
        is_sound = _sound_control(found_in_plane[has_xy], known_in_plane[has_xy], centers)
        known[np.flatnonzero(has_xy)[~is_sound]] = np.nan
    return fit(known), known, zeros_dropped


def _rms(offsets: Floats) -> float:
    return float(np.sqrt(np.nansum(offsets**2) / len(offsets)))


def _sound_control(found: Floats, known: Floats, centers: Positions) -> Flags:
    """Flags all but the points with mistyped coordinates, which takes five points to tell."""
    fit, inliers = fit_similarity_robustly(found, known)
    errors = np.linalg.norm(fit.apply(found) - known, axis=1)
    return np.asarray(inliers | (errors < _WILD_CONTROL * fit.scale * np.linalg.norm(np.ptp(centers, axis=0))))


def median_offset(rows: Floats) -> Floats:
    """Returns the median of each column's finite values, or 0 for a column that has none."""
    return np.array([np.median(c[np.isfinite(c)]) if np.isfinite(c).any() else 0.0 for c in rows.T])
