"""Which frames of a video are worth keeping. Each function takes and gives pairs of a time in seconds and a frame."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import cv2
import numpy as np

from sparkfsm.geometry.numerics.arrays import Bytes, Floats

Frames = Iterable[tuple[float, Any]]
_SIDE_PX = 480  # Motion and sharpness still show at this size, and are quick to measure.
_CORNERS = 120  # This many tracked corners cover the picture.
_LEAST_CORNERS = 10  # With fewer, a frame is blank and its motion cannot be measured.
_ALIKE_FROM = 0.6  # Any frame from this share of a step to the whole step will do, so the sharpest is taken.
_MOVED_AT_ALL = 0.1  # The last frame is kept if it has moved by this share of a step.
_LOST = 0.5  # To lose this share of the corners counts as a whole step.


def at_rate(frames: Frames, fps: float, first_slot: int) -> Iterator[tuple[float, Any]]:
    """The first frame in each slot of time, with the slot's time, so that the cameras of a rig agree on it."""
    for time_s, frame in frames:
        if (slot := math.floor(time_s * fps + 1e-6)) >= first_slot:
            yield slot / fps, frame
            first_slot = slot + 1


def by_motion(frames: Frames, step: float, start_s: float) -> Iterator[tuple[float, Any]]:
    """The sharpest recent frame, each time the view has moved by about `step` of its longer side."""
    motion = None
    latest = None
    sharpest = None  # of the frames that have moved far enough to be kept
    best_sharpness = -math.inf
    progress = 0.0
    for latest in frames:
        time_s, frame = latest
        grey = _small_grey(frame)
        if motion is None:
            motion = _Motion(grey)
            if time_s >= start_s:  # An earlier frame belongs to the stretch before this one.
                yield latest
            continue
        progress = motion.follow(grey, step)
        if progress >= _ALIKE_FROM:
            sharpness = float(cv2.Laplacian(grey, cv2.CV_32F).var())
            if sharpness > best_sharpness:
                sharpest = latest
                best_sharpness = sharpness
        if sharpest and progress >= 1:
            yield sharpest
            if progress >= 2 and latest is not sharpest:  # A jump has left the sharpest frame a whole step behind.
                yield latest
            motion = _Motion(grey)
            sharpest = None
            best_sharpness = -math.inf
            progress = 0.0
    if sharpest:
        yield sharpest
    elif latest and progress >= _MOVED_AT_ALL:
        yield latest


def _small_grey(frame: Any) -> Bytes:
    shrink = min(1.0, _SIDE_PX / max(frame.width, frame.height))
    size = {"width": max(round(frame.width * shrink), 1), "height": max(round(frame.height * shrink), 1)}
    return np.ascontiguousarray(frame.to_ndarray(format="gray", interpolation="AREA", threads=1, **size))


class _Motion:
    """Corners of one frame, followed through the next ones."""

    def __init__(self, grey: Bytes) -> None:
        self._grey = grey
        self._first = _corners(grey)
        self._now = self._first
        self._count = len(self._first)

    def follow(self, grey: Bytes, step: float) -> float:
        """Tracks the corners into the next frame, and returns how many steps the view has moved since the first.

        It goes by the upper quartile of the shifts: an orbit leaves the middle in place, so the median would miss it.
        """
        if self._count < _LEAST_CORNERS or grey.shape != self._grey.shape:
            # Nothing can be tracked, so the first frame that has corners counts as a whole step.
            return float(len(_corners(grey)) >= _LEAST_CORNERS)
        flow: Any = cv2.calcOpticalFlowPyrLK
        ahead, found, errors = flow(self._grey, grey, self._now, None, winSize=(15, 15))
        kept = (found[:, 0] > 0) & (errors[:, 0] < 25)
        self._grey = grey
        self._first = self._first[kept]
        self._now = ahead[kept]
        lost = (1 - len(self._now) / self._count) / _LOST
        if lost >= 1:
            return lost
        shift_px = float(np.quantile(np.linalg.norm(self._now - self._first, axis=1), 0.75))
        return shift_px / (step * max(grey.shape))


def _corners(grey: Bytes) -> Floats:
    found = cv2.goodFeaturesToTrack(grey, _CORNERS, 0.01, max(grey.shape) / 25)
    return np.empty((0, 2), np.float32) if found is None else np.asarray(found, np.float32).reshape(-1, 2)
