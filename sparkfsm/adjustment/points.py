"""What happens to a block's points around an adjustment: they follow their model, and lose their outliers."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparkfsm.adjustment.residuals import reprojection_errors, reprojection_offsets, settled_points
from sparkfsm.adjustment.statistics import Noise
from sparkfsm.geometry.numerics.arrays import Ints, Positions
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points

_OUTLIER_SIGMAS = 6.0  # A refined observation that is further off shows no fixed point, but an outline or a reflection.
_TIGHTEST = 0.25  # of a detected keypoint's limit: an observation within this does a point no harm


def point_models(points: Points, scene: Scene) -> Ints:
    """(P,) the model of each point."""
    return scene.models[scene.views_of(points.observations.image_ids[points.starts[:-1]])]


def move_points(points: Points, scene: Scene, moves: dict[int, Callable[[Positions], Positions]]) -> Points:
    """Moves each model's points by that model's function."""
    models = point_models(points, scene)
    xyz = points.xyz.copy()
    for model in np.unique(models):
        xyz[models == model] = moves[model](xyz[models == model])
    return replace(points, xyz=xyz)


def with_steady_observations(points: Points, scene: Scene) -> Points:
    """Moves each observation to where a global shutter at its view's pose would have seen it, with the same error."""
    if not scene.has_motion:
        return points
    seen = points.observations
    shifts_px = reprojection_offsets(points, scene.without_motion()) - reprojection_offsets(points, scene)
    return replace(points, observations=replace(seen, pixels=(seen.pixels + shifts_px).astype(seen.pixels.dtype)))


def without_outliers(noise: Noise, max_error_px: float, points: Points, scene: Scene) -> Points:
    """Moves the points to their best places, and keeps only the posed views' observations within the limit."""
    points = settled_points(points, scene, noise.loss_scale_px)
    views = scene.views_of(points.observations.image_ids)
    limits_px = scene.limits_px(max_error_px)[views]
    if points.precision and not max_error_px:
        own_px = _OUTLIER_SIGMAS * noise.sigma_px * points.precision.relative_sigmas
        limits_px = np.where(points.precision.refined, own_px.clip(_TIGHTEST * limits_px, limits_px), limits_px)
    return points.keeping(scene.posed[views] & (reprojection_errors(points, scene) <= limits_px))
