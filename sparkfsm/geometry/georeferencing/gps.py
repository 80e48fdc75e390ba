"""Fitting a model to GPS fixes, some of which are wild, lack a height, or count it from another level."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sparkfsm.geometry.georeferencing.levelling import fit_level
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.similarity import Similarity, fit_similarity_robustly

MIN_FIXES = 3  # Two fixes fit any model exactly, and so tell nothing of their errors.
PRECISE_M = 0.3  # Only RTK claims a smaller error.
_LEAST_CLAIM_M = 0.005  # No antenna's position is known better, whatever the receiver claims.
_LEAST_SIGMA_M = 0.02  # This is RTK's error. Fixes that fit better were computed from a model.
_WILD_SIGMAS = 8.0  # GPS errors have a long tail, which the robust loss handles up to here.
_MAX_FLIGHTS = 50  # Each flight's height offset costs a column of a dense fit.
_SIGMAS_PER_MEDIAN = 1.48  # The σ of a normal error is this many times its median absolute value.
_MIN_REPEATS = 3  # Two photos may share a fix only because the receiver is slower than the camera.
_FROZEN_STEPS = 4.0  # A rounded fix repeats for about one step between fixes; a frozen one repeats for many.


@dataclass(frozen=True)
class GpsFit:
    local_from_model: Similarity
    targets: Floats  # (n, 3) the fixes, heights on one level; NaN for what is missing or wild
    sigmas: Floats  # (n, 3)


def fit_gps(centers: Positions, fixes: Positions, stated: Floats, up: Floats, sigma_m: float) -> GpsFit | None:
    """Fits the similarity from a model's camera centres to their fixes. Returns None if those show no movement.

    `fixes` (n, 3) are in the order of capture. `stated` (n, 2) has the horizontal and vertical σ that they claim, or
    NaN. A `sigma_m` other than 0 replaces the estimated σ in the result.

    Fixes are of three kinds: those that claim RTK's precision (0), those that claim less (1), and those that claim
    nothing (2). Each kind has its own height datum and its own scatter, which may raise a claimed σ but never lowers
    it.
    """
    known = np.isfinite(fixes[:, 0])
    if known.sum() < MIN_FIXES or not np.ptp(fixes[known, :2], axis=0).any():
        return None
    # The first inliers come from a robust fit in the horizontal plane, where wrong heights do no harm.
    centers_in_plane = centers - np.outer(centers @ up, up)
    fixes_in_plane = np.c_[fixes[known, :2], np.zeros(known.sum())]
    good = known.copy()
    good[known] = fit_similarity_robustly(centers_in_plane[known], fixes_in_plane)[1]

    kind_of = np.where(known, np.searchsorted([PRECISE_M, np.inf], stated[:, 0]), -1)  # NaN sorts after infinity.
    kinds = [views for kind, views in groups(kind_of) if kind >= 0]
    claims = _claimed_sigmas(stated, kind_of)
    targets = fixes.copy()
    sigmas = np.ones(fixes.shape)
    for views in kinds:
        with_height = views[np.isfinite(fixes[views, 2])]
        targets[with_height, 2] = _without_height_jumps(centers[with_height], fixes[with_height, 2])

    # Each round fits the inliers, shifts every kind's heights to the first kind's datum, and estimates the σ anew.
    for _ in range(4):
        fit = fit_level(centers[good], targets[good], up, sigmas[good])
        offsets = fit.apply(centers) - targets
        levels = [_median(offsets[views, 2]) for views in kinds]
        for views, level in zip(kinds, levels, strict=True):
            shift = np.nan_to_num(level - levels[0])
            targets[views, 2] += shift
            offsets[views, 2] -= shift
            ratios = np.abs(offsets[views]) / claims[views]
            horizontal = _median(ratios[:, :2])
            scatter = _SIGMAS_PER_MEDIAN * np.array([horizontal, horizontal, _median(ratios[:, 2])])
            sigmas[views] = claims[views] * np.fmax(scatter, 1)
        wild = np.abs(offsets) > _WILD_SIGMAS * sigmas
        good = known & ~wild[:, :2].any(1) & ~(wild[:, 2] & (kind_of == 0))

    spread_m = fit.scale * np.sqrt(centers[good].var(0).sum())
    if not spread_m > np.median(sigmas[good, 0]):
        return None
    targets[~good] = np.nan
    if sigma_m:
        sigmas = np.tile([sigma_m, sigma_m, 2 * sigma_m], (len(fixes), 1))
    return GpsFit(fit, targets, sigmas)


def _claimed_sigmas(stated: Floats, kind_of: Ints) -> Floats:
    """Returns the least σ (n, 3) that each fix may have. A missing vertical σ is twice the horizontal one."""
    horizontal = stated[:, 0]
    vertical = np.where(stated[:, 1] > 0, stated[:, 1], 2 * horizontal)
    claims = np.nan_to_num(np.c_[horizontal, horizontal, vertical], nan=1).clip(_LEAST_CLAIM_M)
    return np.where(kind_of[:, None] < 2, claims, _LEAST_SIGMA_M)


def frozen_fixes(centers: Positions, places: Floats) -> Flags:
    """Flags the fixes that only repeat an earlier one, though the camera has moved on. Rows are in capture order."""
    frozen = np.zeros(len(places), bool)
    known = np.flatnonzero(np.isfinite(places[:, 0]))
    _, firsts, fix_of, counts = np.unique(
        places[known, :2], return_index=True, return_inverse=True, return_counts=True, axis=0
    )
    if len(firsts) < 2:
        return frozen
    # The usual step from one new fix to the next is compared with how far the camera went while a fix stayed the same.
    step = np.median(np.linalg.norm(np.diff(centers[known[np.sort(firsts)]], axis=0), axis=1))
    travelled = np.zeros(len(firsts))
    np.maximum.at(travelled, fix_of, np.linalg.norm(centers[known] - centers[known[firsts[fix_of]]], axis=1))
    frozen[known] = ((counts >= _MIN_REPEATS) & (travelled > _FROZEN_STEPS * step))[fix_of]
    frozen[known[firsts]] = False
    return frozen


def scale_without_hemisphere(centers: Positions, fixes: Positions, stated: Floats, up: Floats) -> float | None:
    """Returns the metres in a model's unit by fixes that may mirror the true ones, or None if they do not tell."""
    fits = [fit for east in (1, -1) if (fit := fit_gps(centers, fixes * [east, 1, 1], stated, up, 0.0))]
    best = min(fits, key=lambda fit: _median(np.abs(fit.local_from_model.apply(centers) - fit.targets)), default=None)
    return best.local_from_model.scale if best else None


def _median(values: Floats) -> float:
    return float(np.median(values[np.isfinite(values)])) if np.isfinite(values).any() else np.nan


def _robust_sigma(errors: Floats) -> float:
    errors = np.abs(errors[np.isfinite(errors)])
    return max(_SIGMAS_PER_MEDIAN * float(np.median(errors)), _LEAST_SIGMA_M) if len(errors) else _LEAST_SIGMA_M


def _without_height_jumps(centers: Positions, heights: Floats) -> Floats:
    """Returns the heights with every flight shifted to the level of the longest one. A wild height becomes NaN.

    A jump is a step in time that no tilt or bend of the model explains. The heights are regressed on a quadratic of
    the centres, and step functions are added greedily for as long as the best one is significant.
    """
    if len(heights) < 5:
        return heights
    spikes = heights - ndimage.median_filter(heights, 5, mode="mirror")
    sane = np.abs(spikes) <= max(_WILD_SIGMAS * _robust_sigma(np.diff(heights)), 30.0)
    values = heights[sane]
    # These are the centres' coordinates along their principal axes, with unit variance.
    axes = np.linalg.svd(centers[sane] - centers[sane].mean(0), full_matrices=False)[0] * np.sqrt(sane.sum())
    design = np.c_[np.ones(sane.sum()), axes, axes[:, :2] ** 2, axes[:, 0] * axes[:, 1]]
    smooth_columns = design.shape[1]
    step_lengths = np.arange(len(values), 0, -1)  # A step at photo i is 1 from there on, so this is its squared norm.
    while design.shape[1] - smooth_columns < _MAX_FLIGHTS and len(values) >= 2 * design.shape[1]:
        basis = np.linalg.qr(design)[0]
        residuals = values - basis @ (basis.T @ values)
        # For a step at each photo: the squared norm of its part outside the design's span, and its least-squares size.
        unexplained = step_lengths - (np.cumsum(basis[::-1], axis=0)[::-1] ** 2).sum(1)
        sizes = np.cumsum(residuals[::-1])[::-1] / np.maximum(unexplained, 0.5)
        best = int((sizes**2 * unexplained).argmax())
        gain = sizes[best] ** 2 * unexplained[best]  # The sum of squared residuals falls by this.
        variance = max(residuals @ residuals - gain, 0) / (len(values) - design.shape[1] - 1) + _LEAST_SIGMA_M**2
        if gain < 30 * variance or abs(sizes[best]) < max(1.5 * np.sqrt(variance), 0.5):
            break
        design = np.c_[design, np.arange(len(values)) >= best]
    steps = design[:, smooth_columns:]
    levels = steps @ np.linalg.lstsq(design, values)[0][smooth_columns:]
    flights = steps.sum(1).astype(int)
    longest_flight = np.bincount(flights).argmax()
    result = np.full(len(heights), np.nan)
    result[sane] = values - levels + levels[flights == longest_flight][0]
    return result
