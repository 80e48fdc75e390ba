"""Observations that the first, loose triangulation had and the adjusted model has lost.

An adjustment brings a sound model nearer to its keypoints, so it keeps nearly all of them within the final limit. A
large loss means that no rigid scene explains the tracks.
"""

from typing import Any

import numpy as np

from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import NO_POINT, Triangulation
from sparkfsm.numerics.arrays import Ints
from sparkfsm.options.declarations import Options

_MOST_LOST = 0.15  # Gaussian errors of 2 px lose this share to the limit of 4 px. Sound models lose about 0.02.


def excessive_loss(
    initial: Blocks[Triangulation], final: Blocks[Triangulation], scene: Scene, passes: list[Any], options: Options
) -> float | None:
    """The share of its observations that the median view has lost, if that is more than a sound model loses."""
    # A user's own limit may be as tight as they like. The totals cost no Spark stage, so they are asked first.
    if options.adjust.max_error_px or passes[-1]["observations"] >= (1 - _MOST_LOST) * passes[0]["observations"]:
        return None
    before, after = (blocks.sum_by_view(_count_observations, scene)[0] for blocks in (initial, final))
    views = scene.posed & (before > 0)  # A view that a split has dropped is no sign against the rest.
    loss = float(np.median(1 - after[views] / before[views])) if views.any() else 0.0
    return loss if loss > _MOST_LOST else None


def _count_observations(block: Triangulation, scene: Scene) -> Ints:
    return np.bincount(scene.views_of(block.tracks.image_ids[block.point_rows != NO_POINT]), minlength=len(scene))
