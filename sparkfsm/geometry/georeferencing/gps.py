"""Fitting a model to GPS fixes, some of which are wild, lack a height, or count it from another level."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sparkfsm.geometry.georeferencing.levelling import fit_level
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Positions
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.similarity import Similarity, fit_similarity_robustly

MIN_FIXES = 3  # Two fixes fit any model exactly, and so tell nothing of their errors.
PRECISE_M = 0.3  # Only RTK claims a smaller error.
_LEAST_CLAIM_M = 0.005  # No antenna's position is known better, whatever the receiver claims.
_LEAST_SIGMA_M = 0.02  # This is RTK's error. Fixes that fit better were computed from a model.
_WILD_SIGMAS = 8.0  # GPS errors have a long tail, which the robust loss handles up to here.
_MAX_FLIGHTS = 50  # Each flight's height offset costs a column of a dense fit.
_MIN_REPEATS = 3  # Two photos may share a fix only because the receiver is slower than the camera.
_FROZEN_STEPS = 4.0  # A rounded fix repeats for about one step between fixes; a frozen one repeats for many.


@dataclass(frozen=True)
class GpsFit:
    local_from_model: Similarity
    targets: Floats  # (n, 3) the fixes, heights on one level; NaN for what is missing or wild
    sigmas: Floats  # (n, 3)


def fit_gps(centers: Positions, fixes: Positions, stated: Floats, up: Floats, sigma_m: float) -> GpsFit | None:
    """`fixes` (n, 3) are in the order that the photos were taken. None if they do not show the cameras move.

    `stated` (n, 2) has their own horizontal and vertical σ, or NaN. Precise fixes, other stated ones and the rest are
    three kinds. Each has its own level of heights, and its own scatter, which no claim is taken to be below.
    """
    known = np.isfinite(fixes[:, 0])
    if known.sum() < MIN_FIXES or not np.ptp(fixes[known, :2], axis=0).any():
        return None
    flat, good = centers - np.outer(centers @ up, up), known.copy()
    good[known] = fit_similarity_robustly(flat[known], np.c_[fixes[known, :2], np.zeros(known.sum())])[1]
    kind_of = np.where(known, np.searchsorted([PRECISE_M, np.inf], stated[:, 0]), -1)
    kinds = [views for kind, views in groups(kind_of) if kind >= 0]
    claims = np.c_[stated[:, 0], stated[:, 0], np.where(stated[:, 1] > 0, stated[:, 1], 2 * stated[:, 0])]
    claims = np.where(kind_of[:, None] < 2, np.nan_to_num(claims, nan=1).clip(_LEAST_CLAIM_M), _LEAST_SIGMA_M)
    targets, sigmas = fixes.copy(), np.ones(fixes.shape)
    for views in kinds:
        views = views[np.isfinite(fixes[views, 2])]
        targets[views, 2] = _on_one_level(centers[views], fixes[views, 2])
    for _ in range(4):
        fit = fit_level(centers[good], targets[good], up, sigmas[good])
        offsets = fit.apply(centers) - targets
        levels = [_median(offsets[views, 2]) for views in kinds]
        for views, level in zip(kinds, levels, strict=True):
            shift = np.nan_to_num(level - levels[0])
            targets[views, 2] += shift
            offsets[views, 2] -= shift
            ratios = np.abs(offsets[views]) / claims[views]
            scatter = 1.48 * np.array([*[_median(ratios[:, :2])] * 2, _median(ratios[:, 2])])
            sigmas[views] = claims[views] * np.fmax(scatter, 1)
        wild = np.abs(offsets) > _WILD_SIGMAS * sigmas
        good = known & ~wild[:, :2].any(1) & ~(wild[:, 2] & (kind_of == 0))
    if not fit.scale * np.sqrt(centers[good].var(0).sum()) > np.median(sigmas[good, 0]):
        return None
    targets[~good] = np.nan
    return GpsFit(fit, targets, np.tile([sigma_m, sigma_m, 2 * sigma_m], (len(fixes), 1)) if sigma_m else sigmas)


def frozen_fixes(centers: Positions, places: Floats) -> Flags:
    """Flags the fixes that only repeat an earlier one, though the camera has moved on. Rows are in capture order."""
    frozen, known = np.zeros(len(places), bool), np.flatnonzero(np.isfinite(places[:, 0]))
    _, firsts, fix_of, counts = np.unique(places[known, :2], True, True, True, axis=0)
    if len(firsts) < 2:
        return frozen
    step = np.median(np.linalg.norm(np.diff(centers[known[np.sort(firsts)]], axis=0), axis=1))
    travelled = np.zeros(len(firsts))
    np.maximum.at(travelled, fix_of, np.linalg.norm(centers[known] - centers[known[firsts[fix_of]]], axis=1))
    frozen[known] = ((counts >= _MIN_REPEATS) & (travelled > _FROZEN_STEPS * step))[fix_of]
    frozen[known[firsts]] = False
    return frozen


def scale_without_hemisphere(centers: Positions, fixes: Positions, stated: Floats, up: Floats) -> float | None:
    """The metres in a model's unit, from fixes that may be the mirror image of the true ones."""
    fits = [fit for east in (1, -1) if (fit := fit_gps(centers, fixes * [east, 1, 1], stated, up, 0.0))]
    best = min(fits, key=lambda fit: _median(np.abs(fit.local_from_model.apply(centers) - fit.targets)), default=None)
    return best.local_from_model.scale if best else None


def _median(values: Floats) -> float:
    return float(np.median(values[np.isfinite(values)])) if np.isfinite(values).any() else np.nan


def _sigma(errors: Floats) -> float:
    errors = np.abs(errors[np.isfinite(errors)])
    return max(1.48 * float(np.median(errors)), _LEAST_SIGMA_M) if len(errors) else _LEAST_SIGMA_M


def _on_one_level(centers: Positions, heights: Floats) -> Floats:
    """Removes the jumps between flights, towards the level of the longest. A wild height becomes NaN.

    A jump is a step in time that no tilt or bend of the model explains.
    """
    if len(heights) < 5:
        return heights
    gaps = heights - ndimage.median_filter(heights, 5, mode="mirror")
    sane = np.abs(gaps) <= max(_WILD_SIGMAS * _sigma(np.diff(heights)), 30.0)
    axes = np.linalg.svd(centers[sane] - centers[sane].mean(0), full_matrices=False)[0] * np.sqrt(sane.sum())
    design = np.c_[np.ones(sane.sum()), axes, axes[:, :2] ** 2, axes[:, 0] * axes[:, 1]]
    values, fixed = heights[sane], design.shape[1]
    after = np.arange(len(values), 0, -1)
    while design.shape[1] - fixed < _MAX_FLIGHTS and len(values) >= 2 * design.shape[1]:
        basis = np.linalg.qr(design)[0]
        residuals = values - basis @ (basis.T @ values)
        # For a step at each photo: the part of it that the design cannot explain, and its best size.
        novelty = after - (np.cumsum(basis[::-1], axis=0)[::-1] ** 2).sum(1)
        sizes = np.cumsum(residuals[::-1])[::-1] / np.maximum(novelty, 0.5)
        at = int((sizes**2 * novelty).argmax())
        gain = sizes[at] ** 2 * novelty[at]
        variance = max(residuals @ residuals - gain, 0) / (len(values) - design.shape[1] - 1) + _LEAST_SIGMA_M**2
        if gain < 30 * variance or abs(sizes[at]) < max(1.5 * np.sqrt(variance), 0.5):
            break
        design = np.c_[design, np.arange(len(values)) >= at]
    levels = design[:, fixed:] @ np.linalg.lstsq(design, values)[0][fixed:]
    flights = design[:, fixed:].sum(1).astype(int)
    result = np.full(len(heights), np.nan)
    result[sane] = values - levels + levels[flights == np.bincount(flights).argmax()][0]
    return result
