"""One depth map, from coarse to fine.

The coarsest level sweeps through the whole range of depths. Each finer one tries five surfaces near the last result.
A pixel has a depth if some level is sure of it. For a tree's crown that is a coarse one, whose depth is less exact.
Nothing is rectified, so the cameras may move in any direction. All depths here are inverse, as parallax is.
"""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from sparkfsm.dense.costs import COST_PER_SQUARE, MISMATCH, WINDOW, matching_costs
from sparkfsm.dense.fusion import DepthMap
from sparkfsm.dense.pictures import MID_GREY, Level
from sparkfsm.dense.semiglobal import aggregated, at_labels, best_labels
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints

_MIN_PLANES = 8
_MAX_PLANES = 72  # A deeper range is swept in longer steps, which bounds the time and the memory.
_SWEEP_PENALTIES = 300, 2000  # These are for a change of one label between neighbours, and for a larger one.
_REFINE_PENALTIES = 300, 1200
_COST_OF_MOVING = 20  # Each step from the coarser level's surface costs this, so a pixel without texture stays on it.
_DAMPING = 60.0  # This is added to the curvature of the costs, so that a flat minimum moves no depth by a fraction.
_EDGE_REACH = 7, 7  # Within this window a pixel can change to the other side of an edge.
# The best of several surfaces and sources correlates by chance in a small window, but not in a wider one.
_SURE_WINDOW = 9, 9
_SURE = 0.7  # A level is sure of a pixel if the pictures correlate by this over that window.
_BLAND = 3  # grey levels: with less contrast, noise and reflections are most of what is compared
_SURE_IF_BLAND = 0.85  # Bland patches are smooth, and so are alike by chance far more often.
_UNSURE = 255


@dataclass(frozen=True)
class Search:
    """The range of inverse depths to search, and the change that moves a pixel of the full map by one in a source."""

    low: float
    high: float
    step: float


def depth_map(reference: list[Level], sources: list[list[Level]], search: Search) -> DepthMap:
    """The depth map of the reference picture. Each picture is given as its pyramid."""
    coarsest = len(reference) - 1
    here = reference[coarsest]
    inverse = _swept(here, [_level_like(here, source) for source in sources], search, search.step * 2**coarsest)
    coarseness = np.full(inverse.shape, _UNSURE, np.uint8)
    for level in range(coarsest, -1, -1):
        here = reference[level]
        step = search.step * 2**level
        if level < coarsest:
            inverse = _doubled(inverse, step)
            coarseness = coarseness.repeat(2, 0).repeat(2, 1)
        inverse, least = _refined(here, [_level_like(here, source) for source in sources], inverse, step)
        coarseness[_is_sure(here, least)] = level
    out_of_range = (inverse < search.low / 2) | (inverse > search.high * 2)
    inverse[out_of_range | (coarseness == _UNSURE) | (here.contrast == 0)] = 0
    # Where the fine levels fail for want of texture, and not because it differs, the surface is smooth and exact.
    return DepthMap.of(here.view, inverse, search.step, coarseness * ((inverse > 0) & (here.deviation >= _BLAND)))


def _level_like(reference: Level, source: list[Level]) -> Level:
    """The level whose pixels are most like the reference's in size. The two may be of different cameras."""
    angle = reference.view.camera.pixel_angle
    return min(source, key=lambda level: abs(np.log(level.view.camera.pixel_angle / angle)))


def _swept(reference: Level, sources: list[Level], search: Search, step: float) -> Floats:
    """A first inverse depth for each pixel, from a sweep of evenly spaced surfaces through the whole range."""
    count = int(np.clip(np.ceil((search.high - search.low) / step) + 1, _MIN_PLANES, _MAX_PLANES))
    planes, spacing = np.linspace(search.low, search.high, count, retstep=True, dtype=np.float32)
    surfaces = np.broadcast_to(planes[:, None, None], (count, *reference.contrast.shape)).copy()
    costs, _ = matching_costs(reference, sources, surfaces)
    labels, fractions = best_labels(aggregated(costs, *_SWEEP_PENALTIES), costs, _DAMPING)
    return _smoothed(planes[labels] + fractions * np.float32(spacing), step)


def _refined(reference: Level, sources: list[Level], inverse: Floats, step: float) -> tuple[Floats, Ints]:
    """The better depths, and their cost in the best source.

    The surfaces lie -2 to 2 steps from the given one. Near an edge the outer two are the background and the foreground.
    """
    surfaces = inverse + (np.arange(-2, 3) * step).astype(np.float32)[:, None, None]
    reach = np.ones(_EDGE_REACH, np.uint8)
    np.minimum(surfaces[0], cv2.erode(inverse, reach), out=surfaces[0])
    np.maximum(surfaces[-1], cv2.dilate(inverse, reach), out=surfaces[-1])
    costs, least = matching_costs(reference, sources, surfaces)
    costs += (_COST_OF_MOVING * np.abs(np.arange(-2, 3))).astype(np.uint16)[:, None, None]
    labels, fractions = best_labels(aggregated(costs, *_REFINE_PENALTIES), costs, _DAMPING)
    better = at_labels(surfaces, labels) + fractions * np.float32(step)
    return _smoothed(better, step), at_labels(least, labels)


def _smoothed(inverse: Floats, step: float) -> Floats:
    """Removes detail that is smaller than a window, which can only be noise. Edges stay sharp."""
    median = cv2.medianBlur(inverse, 5)
    box = np.full(5, 0.2, np.float32)
    return _unless_at_edge(cv2.sepFilter2D(median, -1, box, box), median, step / 2)


def _doubled(inverse: Floats, step: float) -> Floats:
    """The inverse depths at twice the width and height, interpolated except across edges."""
    linear = cv2.resize(inverse, None, fx=2, fy=2, interpolation=cv2.INTER_LINEAR)
    nearest = cv2.resize(inverse, None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)
    return _unless_at_edge(linear, nearest, step)


def _unless_at_edge(smooth: Any, sharp: Any, limit: float) -> Floats:
    """`smooth`, overwritten with `sharp` wherever the two differ by more than `limit`."""
    cv2.copyTo(sharp, (cv2.absdiff(smooth, sharp) > limit).view(np.uint8), smooth)
    return np.asarray(smooth)


def _is_sure(level: Level, least: Ints) -> Flags:
    """Flags the pixels round which the best source correlates with the picture. A blank sky would fit any depth."""
    contrast = level.contrast
    squares = np.square(contrast - np.float32(MID_GREY)) * (contrast > 0)
    # The squared difference of two pictures that correlate by r is 2 (1 - r) times the square of either.
    of_unrelated = np.float32(2 * COST_PER_SQUARE * WINDOW[0] * WINDOW[1]) * cv2.blur(squares, _SURE_WINDOW)
    costs = cv2.blur(least.astype(np.float32), _SURE_WINDOW)
    needed = np.where(level.deviation < _BLAND, np.float32(_SURE_IF_BLAND), np.float32(_SURE))
    return np.asarray((costs < (1 - needed) * of_unrelated) & (least < MISMATCH))
