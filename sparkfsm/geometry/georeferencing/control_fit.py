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
    """The move; the points in the frame, with NaN for what is not used; and whether heights of 0 were dropped."""
    flat, zeros, tolerance_deg = np.isfinite(places[:, 0]), places[:, 2] == 0, _LEVEL_BY_EYE_DEG
    if not gps and flat.sum() < 2:
        return None
    if gps and np.isfinite(gps.targets[:, 2]).any():
        up, tolerance_deg = gps.local_from_model.rotation[2], _LEVEL_BY_GPS_DEG

    def fit(known: Positions) -> Similarity:
        if not gps or np.isfinite(known[:, 0]).sum() >= 3:
            move = fit_level(found, known, up, sigma)
        else:
            move = gps.local_from_model
            move = replace(move, translation=move.translation + median_offset(known - move.apply(found)))
        if gps and not np.isfinite(known[:, 2]).any():
            move = replace(
                move, translation=move.translation + median_offset(gps.targets - move.apply(centers)) * [0, 0, 1]
            )
        return move

    known = frame.from_places(places)
    if not flat.all():
        # The ground curves away from the frame, so a height needs a rough place.
        rough = frame.to_places(fit(known).apply(found[~flat]))
        known[~flat, 2] = frame.from_places(np.c_[rough[:, :2], places[~flat, 2]])[:, 2]
    dropped = False
    if zeros.any():
        without = np.where(zeros[:, None] & [False, False, True], np.nan, known)
        with_zeros, other = fit(known), fit(without)
        tilt_deg = np.degrees(np.arccos(min(with_zeros.rotation[2] @ other.rotation[2], 1)))
        misfit, other_misfit = (
            _rms(move.apply(found) - each) for move, each in ((with_zeros, known), (other, without))
        )
        if dropped := bool(tilt_deg > tolerance_deg or misfit > 3 * max(other_misfit, sigma)):
            known = without
    whole = np.isfinite(known).all(1)
    if whole.sum() >= 5:
        known[np.flatnonzero(whole)[~_sound_control(found[whole], known[whole], centers)]] = np.nan
    elif flat.sum() >= 5:
        lying, level = (
            found - np.outer(found @ fit(known).rotation[2], fit(known).rotation[2]),
            np.nan_to_num(known) * [1, 1, 0],
        )
        known[np.flatnonzero(flat)[~_sound_control(lying[flat], level[flat], centers)]] = np.nan
    return fit(known), known, dropped


def _rms(offsets: Floats) -> float:
    return float(np.sqrt(np.nansum(offsets**2) / len(offsets)))


def _sound_control(found: Floats, known: Floats, centers: Positions) -> Flags:
    """Flags all but the points with mistyped coordinates, which takes five points to tell."""
    fit, inliers = fit_similarity_robustly(found, known)
    errors = np.linalg.norm(fit.apply(found) - known, axis=1)
    return np.asarray(inliers | (errors < _WILD_CONTROL * fit.scale * np.linalg.norm(np.ptp(centers, axis=0))))


def median_offset(rows: Floats) -> Floats:
    return np.array([np.median(c[np.isfinite(c)]) if np.isfinite(c).any() else 0.0 for c in rows.T])
