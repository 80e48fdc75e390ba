"""Finds coded targets in a photo. OpenCV proposes squares, and each is then fitted to the pattern that it may show."""

from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np

from sparkfsm.geometry.numerics.arrays import Bytes, Floats

DETECTOR_VERSION = 1
_LEAST_CELL_PX = 2.0  # With fewer pixels for each cell, a pattern cannot be read.
_SAMPLES = 6  # along each cell of a straightened target
_MARGIN = _SAMPLES // 2  # So much of the white round a target is fitted too.
_BLUR = 0.25  # of a cell: the patterns are smoothed by this, so that a blurred target is near one and a fit converges
_PROPOSED = 0.6  # A square that correlates less with every pattern is not worth a fit.
_FITTED = 0.9  # A target correlates at least so well once it is fitted. Tiles, windows and shadows do less.
_FIT_ENDS = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 30, 1e-5


@dataclass(frozen=True)
class Sighting:
    number: int
    x_px: float  # of the target's centre, in COLMAP's convention
    y_px: float
    correlation: float


def pattern(family: str, number: int) -> Bytes:
    """A target's cells, with its black border and without the white round it."""
    dictionary = _dictionary(family)
    return np.asarray(cv2.aruco.generateImageMarker(dictionary, number, dictionary.markerSize + 2), np.uint8)


def find_targets(grey: Bytes, family: str) -> list[Sighting]:
    """Returns the best sighting of each number."""
    cells = _dictionary(family).markerSize + 2
    parameters = cv2.aruco.DetectorParameters()
    parameters.minMarkerPerimeterRate = 4 * cells * _LEAST_CELL_PX / max(grey.shape)
    parameters.polygonalApproxAccuracyRate = 0.06  # Blur rounds a small target's corners by more than the default.
    parameters.adaptiveThreshWinSizeMin = 13  # A smaller window finds only noise.
    parameters.adaptiveThreshWinSizeMax = 43
    parameters.adaptiveThreshWinSizeStep = 30
    read, _, unread = cv2.aruco.ArucoDetector(_dictionary(family), parameters).detectMarkers(grey)
    sightings = [found for square in (*read, *unread) if (found := _sighting(grey, square[0], family))]
    best_last = sorted(sightings, key=lambda each: each.correlation)
    return sorted({each.number: each for each in best_last}.values(), key=lambda each: each.number)


def _sighting(grey: Bytes, corners: Floats, family: str) -> Sighting | None:
    templates, normalized = _templates(family)
    side = templates.shape[1]
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * (side - 2 * _MARGIN) + _MARGIN - 0.5
    to_photo = cv2.getPerspectiveTransform(square.astype(np.float32), corners.astype(np.float32))

    def straightened(margin: int) -> Floats:
        shift = np.array([[1, 0, -margin], [0, 1, -margin], [0, 0, 1]])
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        return np.asarray(
            cv2.warpPerspective(grey, to_photo @ shift, (side + 2 * margin,) * 2, flags=flags), np.float32
        )

    def likeliest() -> tuple[int, float]:
        correlations = normalized @ _normalized(_at_cells(straightened(0)[None]))[0]
        return int(correlations.argmax()), float(correlations.max())

    best, correlation = likeliest()
    if correlation < _PROPOSED:
        return None
    # The fit moves the square, and another pattern may then be the likelier one.
    for _ in range(2):
        start = np.array([[1, 0, _SAMPLES], [0, 1, _SAMPLES], [0, 0, 1]], np.float32)
        try:
            correlation, warp = cv2.findTransformECC(
                templates[best], straightened(_SAMPLES), start.copy(), cv2.MOTION_HOMOGRAPHY, _FIT_ENDS
            )
        except cv2.error:  # The fit has not converged.
            return None
        to_photo = to_photo @ np.linalg.inv(start) @ warp
        fitted, best = best, likeliest()[0]
        if fitted == best:
            x, y = cv2.perspectiveTransform(np.full((1, 1, 2), (side - 1) / 2), to_photo)[0, 0] + 0.5
            is_sure = correlation > _FITTED and _reads_as(straightened(0), templates[best])
            return Sighting(best // 4, float(x), float(y), float(correlation)) if is_sure else None
    return None


def _reads_as(seen: Floats, template: Floats) -> bool:
    """Whether all of the pattern's black cells are darker than all of its white ones."""
    cells, is_white = _at_cells(seen[None])[0], _at_cells(template[None])[0] > 0.5
    return bool(cells[~is_white].max() < cells[is_white].min(initial=np.inf))


@cache
def _dictionary(family: str) -> cv2.aruco.Dictionary:
    return cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, f"DICT_{family}"))


@cache
def _templates(family: str) -> tuple[Floats, Floats]:
    """Each pattern in each of its four turns, smoothed; and its cells as a row with mean 0 and length 1."""
    turned = (
        np.rot90(pattern(family, n), turn) for n in range(len(_dictionary(family).bytesList)) for turn in range(4)
    )
    enlarged = (
        np.pad(np.kron(each / 255, np.ones((_SAMPLES, _SAMPLES))), _MARGIN, constant_values=1) for each in turned
    )
    templates = np.array([cv2.GaussianBlur(each, (0, 0), _BLUR * _SAMPLES) for each in enlarged], np.float32)
    return templates, _normalized(_at_cells(templates))


def _at_cells(pictures: Floats) -> Floats:
    """The mean (n, cells²) of the middle of each cell of straightened pictures (n, side, side)."""
    cells = (pictures.shape[1] - 2 * _MARGIN) // _SAMPLES
    inside = pictures[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN].reshape(-1, cells, _SAMPLES, cells, _SAMPLES)
    return np.asarray(inside[:, :, 1:-1, :, 1:-1].mean((2, 4)).reshape(len(pictures), -1))


def _normalized(rows: Floats) -> Floats:
    centred = rows - rows.mean(1, keepdims=True)
    return np.asarray(centred / np.linalg.norm(centred, axis=1, keepdims=True).clip(1e-9))
