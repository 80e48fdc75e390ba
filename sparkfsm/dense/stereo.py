"""One depth map, from coarse to fine.

The coarsest level sweeps through the whole range of depths. Each finer one tries five surfaces near the last result.
Nothing is rectified, so the cameras may move in any direction. All depths here are inverse, as parallax is.
"""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from sparkfsm.dense.costs import MISMATCH, WINDOW, matching_costs
from sparkfsm.dense.fusion import DepthMap
from sparkfsm.dense.pictures import MID_GREY, Level
from sparkfsm.dense.semiglobal import aggregated, at_labels, best_labels
from sparkfsm.geometry.numerics.arrays import Bytes, Flags, Floats, Ints

_MIN_PLANES = 8
_MAX_PLANES = 72  # A deeper range is swept in longer steps, which bounds the time and the memory.
_SWEEP_PENALTIES = 300, 2000  # These are for a change of one label between neighbours, and for a larger one.
_REFINE_PENALTIES = 300, 1200
_COST_OF_MOVING = 20  # Each step from the coarser level's surface costs this, so a pixel without texture stays on it.
_DAMPING = 60.0  # This is added to the curvature of the costs, so that a flat minimum moves no depth by a fraction.
_EDGE_REACH = 7, 7  # Within this window a pixel can change to the other side of an edge.
_MIN_TEXTURE = 1  # This is the least mean contrast of a window, in the levels of a contrast image.


@dataclass(frozen=True)
class Search:
    """The range of inverse depths to search, and the change that moves a pixel of the full map by one in a source."""

    low: float
    high: float
    step: float


def depth_map(reference: list[Level], sources: list[list[Level]], search: Search) -> DepthMap:
    """The depth map of the reference picture. Each picture is given as its pyramid."""
    coarsest = len(reference) - 1
    inverse = np.empty(0, np.float32)
    for level in range(coarsest, -1, -1):
        here = reference[level]
        others = [_level_like(here, source) for source in sources]
        step = search.step * 2**level
        inverse = _swept(here, others, search, step) if level == coarsest else _doubled(inverse, step)
        inverse, least = _refined(here, others, inverse, step)
    out_of_range = (inverse < search.low / 2) | (inverse > search.high * 2)
    inverse[out_of_range | ~_is_matched(reference[0].contrast, least)] = 0
    return DepthMap.of(reference[0].view, inverse, search.step)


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


def _is_matched(contrast: Bytes, least: Ints) -> Flags:
    """Flags the pixels that a source matches, and that have some texture: a blank sky would fit any depth."""
    texture = cv2.blur(cv2.absdiff(contrast, np.full_like(contrast, MID_GREY)) * (contrast > 0), WINDOW)
    return np.asarray((contrast > 0) & (least < MISMATCH) & (texture >= _MIN_TEXTURE))
