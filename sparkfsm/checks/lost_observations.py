"""Observations that the first, loose triangulation had and the adjusted model has lost.

An adjustment brings a sound model nearer to its keypoints, so it keeps nearly all of them within the final limit. A
large loss means that no rigid scene explains the tracks.
"""

import numpy as np

from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import NO_POINT, Triangulation

_MOST_LOST = 0.15  # Gaussian errors of 2 px lose this share to the limit of 4 px. Sound models lose about 0.02.


def excessive_loss(
    initial: Blocks[Triangulation], final: Blocks[Triangulation], scene: Scene, initial_total: int, final_total: int
) -> float | None:
    """Returns the share of its observations that the median view has lost, or None if a sound model loses as much.

    The totals count the observations that have a point. They clear most models without a Spark stage.
    """
    if final_total >= (1 - _MOST_LOST) * initial_total:
        return None
    before = initial.sum_by_view(_count_observations, scene)[0]
    after = final.sum_by_view(_count_observations, scene)[0]
    judged = scene.posed & (before > 0)  # A view that has lost its pose is no sign against the rest.
    loss = float(np.median(1 - after[judged] / before[judged])) if judged.any() else 0.0
    return loss if loss > _MOST_LOST else None


def _count_observations(block: Triangulation, scene: Scene) -> Ints:
    image_ids = block.tracks.image_ids[block.point_rows != NO_POINT]
    return np.bincount(scene.views_of(image_ids), minlength=len(scene))
