"""Depths and errors of the points, small enough to collect. The loss and the rule for stopping scale with the noise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkfsm.adjustment.residuals import reprojection_errors
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points

_BINS_PX = np.r_[0, np.geomspace(0.01, 1e4, 600)]  # Each bin is 2% wide, so blocks can send histograms of errors.
_LOSS_SCALES = np.geomspace(2, 20, 25)  # times the median error: from a long tail's loss to almost least squares
# of a keypoint's variance: each pose then moves by a third of its σ, and the next step would be under half as long
_SMALL_STEP_PER_VIEW = 0.1
_MEDIAN_IN_SIGMAS = 1.1774  # This is the median length of an error that is Gaussian along two axes.
_HARMLESS_SHIFT = 0.02  # of a keypoint's variance: each keypoint then moves by a seventh of its noise


def measure_depths(blocks: Blocks[Points], scene: Scene) -> Floats:
    """(N,) the harmonic mean distance of each view's points."""
    return _harmonic_means(blocks, scene, _nearness)


def measure_axial_depths(blocks: Blocks[Points], scene: Scene) -> Floats:
    """(N,) the harmonic mean depth of each view's points, along its axis."""
    return _harmonic_means(blocks, scene, _axial_nearness)


def _harmonic_means(blocks: Blocks[Points], scene: Scene, inverse: Callable[[Points, Scene], Floats]) -> Floats:
    counts, sums = blocks.sum_by_view(partial(_sums, inverse), scene)
    return np.asarray(counts / sums.clip(1e-300))


def measure_ground_sample(blocks: Blocks[Points], scene: Scene, views: Flags) -> float:
    """What one pixel covers at the points of these views, in the model's unit."""
    counts, sizes = blocks.sum_by_view(partial(_sums, _pixel_sizes), scene)
    return float(np.median((sizes / counts.clip(1))[views]))


def _pixel_sizes(points: Points, scene: Scene) -> Floats:
    return np.asarray(_axial_depths(points, scene) / scene.focals_px[scene.views_of(points.observations.image_ids)])


def _axial_nearness(points: Points, scene: Scene) -> Floats:
    return 1 / _axial_depths(points, scene)


def _axial_depths(points: Points, scene: Scene) -> Floats:
    views = scene.views_of(points.observations.image_ids)
    offsets = points.xyz[points.point_rows] - scene.centers[views]
    return np.asarray(np.einsum("ni,ni->n", offsets, scene.rotations[views, 2]))


def measure_errors(blocks: Blocks[Points], scene: Scene) -> tuple[Ints, Floats]:
    """Returns the number of each view's observations, and their mean error in pixels."""
    counts, errors = blocks.sum_by_view(partial(_sums, reprojection_errors), scene)
    return counts.astype(np.int32), errors / counts.clip(1)


def point_means(points: Points, values: Floats) -> Floats:
    """(P,) the mean over each point's observations of `values` (O,)."""
    return np.asarray(np.bincount(points.point_rows, values, len(points)) / points.lengths)


def _nearness(points: Points, scene: Scene) -> Floats:
    centers = scene.centers[scene.views_of(points.observations.image_ids)]
    return np.asarray(1 / np.linalg.norm(points.xyz[points.point_rows] - centers, axis=1))


def _sums(measure: Callable[[Points, Scene], Floats], points: Points, scene: Scene) -> Floats:
    """(2, N) the number of each view's observations, and the sum of the measure over them."""
    views = scene.views_of(points.observations.image_ids)
    return np.array([np.bincount(views, values, len(scene)) for values in (None, measure(points, scene))])


@dataclass(frozen=True)
class Noise:
    """The size of the reprojection errors, weighted as in the cost, and the scale of the loss that suits them."""

    median_px: float
    loss_scale_px: float
    observations: int

    @property
    def sigma_px(self) -> float:
        """The standard deviation along each axis of an observation whose weight is 1."""
        return self.median_px / _MEDIAN_IN_SIGMAS

    def small_step(self, scene: Scene) -> float:
        """The size of a step, as `Goal.small_step` measures it, that is lost in the uncertainty of the result."""
        return self.median_px**2 * max(1.0, _SMALL_STEP_PER_VIEW * len(scene))

    def harmless_step(self) -> float:
        """The size of a step that moves the keypoints too little for the next triangulation to notice."""
        return _HARMLESS_SHIFT * self.observations * self.median_px**2


def measure_noise(blocks: Blocks[Points], scene: Scene) -> Noise:
    """Measures the errors on the points of three views or more, if there are any: a point of two absorbs most."""
    histograms = [each for _, each in blocks.map(_histograms, blocks.scenes(scene)).collect()]
    everything, multiview = np.sum(histograms, axis=0)
    counts = multiview if multiview.any() else everything
    median_px = median_of(counts)
    return Noise(median_px, _likeliest_scale(counts, median_px * _LOSS_SCALES), int(everything.sum()))


def _histograms(points: Points, scene: Scene) -> Ints:
    """Histograms of all weighted errors, and of those in three views or more, enlarged by what their point absorbed."""
    errors = reprojection_errors(points, scene) * np.sqrt(points.weights)
    lengths = np.repeat(points.lengths, points.lengths)
    multiview = (errors * np.sqrt(lengths / (lengths - 1.5)))[lengths >= 3]
    return np.array([histogram(errors), histogram(multiview)])


def histogram(values_px: Floats) -> Ints:
    """Counts that blocks can add up, for `median_of`."""
    return np.histogram(values_px, _BINS_PX)[0]


def median_of(counts: Ints) -> float:
    return float(_BINS_PX[1 + np.searchsorted(np.cumsum(counts), counts.sum() / 2)])


def _likeliest_scale(counts: Ints, scales: Floats) -> float:
    """The scale at which Cauchy's loss, as Student's t, fits best: wide for Gaussian errors, narrow for a tail."""
    losses = np.log1p((_BINS_PX[1:] / scales[:, None]) ** 2) @ counts / max(counts.sum(), 1) + 1e-300
    return float(scales[(np.log(losses * scales**2) + losses).argmin()])
