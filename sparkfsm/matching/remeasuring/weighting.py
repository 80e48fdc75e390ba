"""Puts the new measurements in the place of the keypoints, and gives each observation its standard deviation.

A formal σ ranks the matches well, but is several times too small. So it only says how an observation compares with a
usual one, and the fall of the reprojection errors says how a usual one compares with a keypoint as it was detected.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparkfsm.adjustment.residuals import reprojection_errors, settled_points
from sparkfsm.adjustment.statistics import histogram, median_of
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points, Precision
from sparkfsm.matching.remeasuring.alignment import Measured

_SHARED_VARIANCE = 0.5  # This share of a usual variance is from what no window shows, such as the lens or the shutter.
_LUMA = 0.299, 0.587, 0.114  # These shares of red, green and blue make the grey that JPEG and Pillow use.
# These two are standard deviations, as multiples of a usual match's.
_WORST_MATCH = 3.0  # A match whose formal σ is larger is still about as precise as a keypoint.
_UNMATCHED = 4.0  # Keypoints that fail to match lie on edges of depth or on broad blobs, and are the worst.


@dataclass(frozen=True)
class Gain:
    """How much the new measurements lower the reprojection errors, with the poses and lenses unchanged."""

    observations: int
    matched: int
    before_px: float  # the median error
    after_px: float
    formal_sigma_px: float  # the median

    @staticmethod
    def of(histograms: Ints) -> "Gain":
        """The gain that a sum of `gain_histograms` shows."""
        before, after, sigmas = histograms
        return Gain(int(before.sum()), int(sigmas.sum()), median_of(before), median_of(after), median_of(sigmas))

    @property
    def error_ratio(self) -> float:
        """The median error after matching, as a share of that before."""
        return self.after_px / self.before_px if self.matched else 1.0


def gain_histograms(loss_scale_px: float, points: Points, measured: Measured, scene: Scene) -> Ints:
    """Three histograms (3, bins): the reprojection errors before and after, and the formal standard deviations."""

    def error_histogram(some: Points) -> Ints:
        return histogram(reprojection_errors(settled_points(some, scene, loss_scale_px), scene))

    before = error_histogram(points)
    after = error_histogram(_with_pixels(points, measured))
    return np.array([before, after, histogram(measured.sigmas_px)])


def measure_gain(points: Blocks[Points], measured: Blocks[Measured], scene: Scene, loss_scale_px: float) -> Gain:
    counted = points.map(partial(gain_histograms, loss_scale_px), measured, points.scenes(scene))
    return Gain.of(np.asarray(sum(each for _, each in counted.collect())))


def weighted_points(gain: Gain, loss_scale_px: float, points: Points, measured: Measured, scene: Scene) -> Points:
    """The points with their new pixels and standard deviations, at their best places for this scene."""
    matched: Flags = np.zeros(len(points.observations), bool)
    matched[measured.rows] = True
    sigmas: Floats = np.full(len(matched), max(_UNMATCHED * gain.error_ratio, 1.0), np.float32)
    variances = _SHARED_VARIANCE + (1 - _SHARED_VARIANCE) * (measured.sigmas_px / gain.formal_sigma_px) ** 2
    sigmas[measured.rows] = gain.error_ratio * np.minimum(np.sqrt(variances), _WORST_MATCH)
    points = replace(_with_pixels(points, measured), precision=Precision(sigmas, matched))
    return settled_points(points, scene, loss_scale_px)


def _with_pixels(points: Points, measured: Measured) -> Points:
    """The points with the measured pixels in the place of their keypoints.

    A keypoint that has moved takes the brightness of its new place. Its hue changes far less over a few pixels.
    """
    pixels = points.observations.pixels.copy()
    colors = points.observations.colors.copy()
    brighter = measured.greys - (colors[measured.rows] * _LUMA).sum(1)
    pixels[measured.rows] = measured.pixels
    colors[measured.rows] = (colors[measured.rows] + brighter[:, None]).round().clip(0, 255)
    return replace(points, observations=replace(points.observations, pixels=pixels, colors=colors))
