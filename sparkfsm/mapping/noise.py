"""How large the reprojection errors are. The robust loss and the rule for stopping take their scale from this."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkfsm.adjustment.residuals import reprojection_errors
from sparkfsm.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.kernels import Array

_BINS_PX = np.r_[0, np.geomspace(0.01, 1e4, 600)]


@dataclass(frozen=True)
class Noise:
    median_px: float
    observations: int

    @property
    def loss_scale_px(self) -> float:
        """Wide enough to lose little on Gaussian errors, narrow enough for the long tail of real ones."""
        return 3 * self.median_px

    def small_step(self, scene: Scene) -> float:
        return self.median_px**2 * max(1.0, 0.02 * len(scene))


def measure_noise(blocks: Blocks[Points], scene: Scene) -> Noise:
    counts = np.cumsum(np.sum(list(blocks.collect(partial(_histogram, scene)).values()), axis=0))
    return Noise(float(_BINS_PX[1 + np.searchsorted(counts, counts[-1] / 2)]), int(counts[-1]))


def _histogram(scene: Scene, _: int, points: Points) -> Array:
    return np.histogram(reprojection_errors(points, scene), _BINS_PX)[0]
