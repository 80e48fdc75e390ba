"""How large the reprojection errors are. The robust loss and the rule for stopping take their scale from this."""

from dataclasses import dataclass

import numpy as np

from sparkfsm.adjustment.residuals import reprojection_errors
from sparkfsm.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.kernels import Array

_BINS_PX = np.r_[0, np.geomspace(0.01, 1e4, 600)]
_LOSS_SCALES = np.geomspace(2, 20, 25)  # times the median


@dataclass(frozen=True)
class Noise:
    median_px: float
    loss_scale_px: float
    observations: int

    def small_step(self, scene: Scene) -> float:
        return self.median_px**2 * max(1.0, 0.02 * len(scene))

    def harmless_step(self) -> float:
        """One that moves the keypoints by a seventh of their noise, which no triangulation will notice."""
        return 0.02 * self.observations * self.median_px**2


def measure_noise(blocks: Blocks[Points], scene: Scene) -> Noise:
    everything, telling = np.sum([each for _, each in blocks.map(_histograms, blocks.scenes(scene)).collect()], axis=0)
    counts = telling if telling.any() else everything
    median_px = float(_BINS_PX[1 + np.searchsorted(np.cumsum(counts), counts.sum() / 2)])
    return Noise(median_px, _likeliest_scale(counts, median_px * _LOSS_SCALES), int(everything.sum()))


def _histograms(points: Points, scene: Scene) -> Array:
    """Of all errors; and of those in three views or more, enlarged by the share that their point has absorbed."""
    errors, lengths = reprojection_errors(points, scene), np.repeat(points.lengths, points.lengths)
    telling = (errors * np.sqrt(lengths / (lengths - 1.5)))[lengths >= 3]
    return np.array([np.histogram(each, _BINS_PX)[0] for each in (errors, telling)])


def _likeliest_scale(counts: Array, scales: Array) -> float:
    """Cauchy's loss is the likelihood of Student's t. Its fit is wide for Gaussian errors, narrow for a long tail."""
    losses = np.log1p((_BINS_PX[1:] / scales[:, None]) ** 2) @ counts / max(counts.sum(), 1) + 1e-300
    return float(scales[(np.log(losses * scales**2) + losses).argmin()])
