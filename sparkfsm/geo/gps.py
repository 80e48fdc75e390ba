"""Fitting a model to GPS fixes, some of which are wild, lack a height, or count it from another level."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sparkfsm.geometry.similarity import Similarity, fit_similarity_robustly, nearest_rotation
from sparkfsm.numerics.arrays import Floats, Positions

_UP_SIGMA = np.radians(2.0)  # of the direction that the cameras suggest
_LEAST_SIGMA_M = 0.02  # RTK's; fixes that fit better were made from a model
_WILD_SIGMAS = 8.0  # GPS errors have a long tail, which the robust loss handles up to here
_MAX_FLIGHTS = 50  # each costs a column of a dense fit


@dataclass(frozen=True)
class GpsFit:
    local_from_model: Similarity
    targets: Floats  # (n, 3) the fixes, heights on one level; NaN for what is missing or wild
    sigmas: Floats  # (3,)


def fit_level(source: Floats, target: Floats, up: Floats, sigma: float) -> Similarity:
    """Least squares, with `up` to settle what the targets leave open: they may lie on a line, or lack heights."""
    has_height = np.isfinite(target[:, 2])
    offsets, filled = source - source.mean(0), target.copy()
    scale = np.sqrt(target[:, :2].var(0).sum() / max(offsets.var(0).sum() - (offsets @ up).var(), 1e-300))
    heights = scale * offsets @ up
    for _ in range(1 if has_height.all() else 10):
        level = (target[:, 2] - heights)[has_height].mean() if has_height.any() else 0.0
        filled[~has_height, 2] = heights[~has_height] + level
        covariance = (filled - filled.mean(0)).T @ offsets
        rotation = nearest_rotation(scale * covariance + (sigma / _UP_SIGMA) ** 2 * np.outer([0, 0, 1], up))
        scale = (rotation * covariance).sum() / max((offsets**2).sum(), 1e-300)
        heights = scale * offsets @ (rotation[2] if has_height.sum() >= 3 else up)
    return Similarity(float(scale), rotation, filled.mean(0) - scale * rotation @ source.mean(0))


def fit_gps(centers: Positions, fixes: Positions, up: Floats, sigma_m: float) -> GpsFit | None:
    """`fixes` (n, 3) are in the order that the photos were taken. None if they do not show the cameras move."""
    known = np.isfinite(fixes[:, 0])
    if known.sum() < 3 or not np.ptp(fixes[known, :2], axis=0).any():
        return None
    flat = centers - np.outer(centers @ up, up)
    good = known.copy()
    good[known] = fit_similarity_robustly(flat[known], np.c_[fixes[known, :2], np.zeros(known.sum())])[1]
    heights = np.full(len(fixes), np.nan)
    with_height = good & np.isfinite(fixes[:, 2])
    heights[with_height] = _on_one_level(centers[with_height], fixes[with_height, 2])
    targets, sigmas = np.c_[fixes[:, :2], heights], np.ones(3)
    for _ in range(3):
        fit = fit_level(centers[good], targets[good], up, sigmas.max())
        errors = np.abs(fit.apply(centers) - targets)
        horizontal, vertical = _sigma(errors[good, :2]), _sigma(errors[good, 2])
        sigmas = np.array([horizontal, horizontal, vertical])
        good = known & (errors[:, :2].max(1) <= _WILD_SIGMAS * horizontal)
    if not fit.scale * np.sqrt(centers[good].var(0).sum()) > sigmas[0]:
        return None
    targets[~good] = np.nan
    return GpsFit(fit, targets, sigma_m * np.array([1.0, 1.0, 2.0]) if sigma_m else sigmas)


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
