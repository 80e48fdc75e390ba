"""What happens to a block's points around an adjustment: they follow their model, and lose their outliers."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparkfsm.adjustment.residuals import reprojection_errors, settled_points
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.numerics.arrays import Ints, Positions


def point_models(points: Points, scene: Scene) -> Ints:
    """(P,) the model of each point."""
    return scene.models[scene.views_of(points.observations.image_ids[points.starts[:-1]])]


def move_points(points: Points, scene: Scene, moves: dict[int, Callable[[Positions], Positions]]) -> Points:
    """Moves each model's points by that model's function."""
    models, xyz = point_models(points, scene), points.xyz.copy()
    for model in np.unique(models):
        xyz[models == model] = moves[model](xyz[models == model])
    return replace(points, xyz=xyz)


def without_outliers(loss_scale_px: float, max_error_px: float, points: Points, scene: Scene) -> Points:
    """The points at their best places for this scene, with only the posed views' observations within the limit."""
    points = settled_points(points, scene, loss_scale_px)
    views = scene.views_of(points.observations.image_ids)
    return points.keeping(
        scene.posed[views] & (reprojection_errors(points, scene) <= scene.limits_px(max_error_px)[views])
    )
