"""Tests what was assumed of a cluster's cameras against its tracks, and takes other cameras where they fit far better.

The assumptions: photos that look alike in their headers share a camera, its principal point is in the middle, and its
lens is perspective. A wrong one bends the model until the errors look ordinary, so only the alternative exposes it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sparkfsm.geometry.cameras import FISHEYE_GUESS
from sparkfsm.geometry.projection import CAMERA_MODEL, DISTORTION, FX, FY, OPENCV_FISHEYE, RADIAL
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.mapping.local.lenses import alike_focals
from sparkfsm.mapping.local.polishing import LocalModel, adjusted, polish
from sparkfsm.mapping.local.thinning import confirmed, thin
from sparkfsm.numerics.arrays import Ints
from sparkfsm.options.declarations import TriangulationOptions
from sparkfsm.triangulation.rays import triangulate

Solve = Callable[[Scene, int], LocalModel]  # from cameras without poses, in so many attempts
_PROBE_KEYPOINTS = 300
_SUSPECT = 0.2  # sound real sets have up to 0.17, with a rolling shutter; a wrong kind of camera has about twice that
# What each freedom must lower the errors to. Focus, stabilisers and rolling shutters give any of them a little.
_ONE_CHANGE, _EACH_FOCAL, _EACH_PRINCIPAL = 0.88, 0.85, 0.7
_MOST_FISHEYE_CAMERAS = 6  # a mapper cannot find so many parameters for each of a crowd's cameras
_ROUNDS = 25  # the way from a bent model is long


def revise_cameras(
    model: LocalModel, assumed: Cameras, solve: Solve, options: TriangulationOptions, divisible: bool
) -> LocalModel:
    whole = model.largest > 0.8 * len(model.scene) or model.sound_in_pieces
    if len(model.scene) < 4 or (whole and _probe(model, options) < _SUSPECT):
        return model
    scored = [(1.0, model)]
    for needed, other in _alternatives(model, assumed, solve, options, divisible):
        if other.largest >= max(4, model.largest):
            scored.append((other.error_ratio(model) / needed, other))
    return min(scored, key=lambda each: each[0])[1]


def _probe(model: LocalModel, options: TriangulationOptions) -> float:
    """The share of the cost that every freedom at once would remove, to first order and beyond what chance would.

    It is one round on few tracks, and all that a sound cluster pays.
    """
    scene = _regrouped(model.scene, True)
    scene.cameras.lenses[:, CAMERA_MODEL] = RADIAL
    block = triangulate(
        thin(model.block.tracks, scene, _PROBE_KEYPOINTS), scene, scene.limits_px(), options.min_angle_deg
    )
    first, points = adjusted(block, scene, scene.cameras, 1).rounds[0], confirmed(block.points(), scene)
    by_chance = 11 * scene.posed.sum() / max(2 * len(points.observations) - 3 * len(points), 1)
    return float(first.dual_residual**2 / first.cost - by_chance)


def _alternatives(
    model: LocalModel, assumed: Cameras, solve: Solve, options: TriangulationOptions, divisible: bool
) -> Iterator[tuple[float, LocalModel]]:
    """Each after the ratio of errors that would justify it."""

    def polished(scene: Scene) -> LocalModel:
        return polish(model.block.tracks, scene, scene.cameras, options, _ROUNDS)

    scene, unposed = model.scene, model.scene.without(model.scene.posed)
    yield _ONE_CHANGE, polished(replace(scene, cameras=replace(scene.cameras, principal_free=~assumed.fixed)))
    if len(assumed) <= _MOST_FISHEYE_CAMERAS:
        yield _ONE_CHANGE, polished(solve(replace(unposed, cameras=_as_fisheyes(assumed)), 2).scene)
    if not divisible:
        return
    if len(assumed) < len(scene):
        starts = _regrouped(scene), solve(_regrouped(replace(unposed, cameras=assumed)), 2).scene
        each = min(map(polished, starts), key=lambda other: other.error_ratio(model))
        yield _EACH_FOCAL, each
        alike = alike_focals(scene.camera_rows, each.scene.focals_px)
        if len(assumed) < alike.max() + 1 < len(scene):
            yield _ONE_CHANGE, polished(_regrouped(each.scene, groups=alike))
        scene = each.scene
    yield _EACH_PRINCIPAL, polished(_regrouped(scene, True))


def _regrouped(scene: Scene, principal_free: bool = False, groups: Ints | None = None) -> Scene:
    """With a camera for each group of views, or for each view. It starts as that of the group's first view."""
    groups = np.arange(len(scene)) if groups is None else groups
    cameras = scene.cameras.take(scene.camera_rows[np.unique(groups, return_index=True)[1]])
    cameras.principal_free[:] = principal_free
    return replace(scene, camera_rows=groups, cameras=cameras)


def _as_fisheyes(cameras: Cameras) -> Cameras:
    lenses = cameras.lenses.copy()
    guessed = ~cameras.focal_known
    lenses[guessed, FX] = lenses[guessed, FY] = FISHEYE_GUESS * cameras.sizes[guessed].max(1)
    lenses[:, DISTORTION:CAMERA_MODEL], lenses[:, CAMERA_MODEL] = 0, OPENCV_FISHEYE
    return replace(cameras, lenses=lenses)
