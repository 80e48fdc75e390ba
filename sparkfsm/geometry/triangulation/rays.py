"""Robust triangulation. What a track's best point leaves over is tried again, which splits wrongly joined tracks."""

import math
from typing import NamedTuple

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions
from sparkfsm.geometry.numerics.kernels import kernel, subkernel
from sparkfsm.geometry.projection import CY, READOUT, world_rays
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import NO_POINT, Observations, Triangulation
from sparkfsm.geometry.vectors import ZERO, ZERO_MATRIX, Vector, add, add_diagonal, add_outer, dot, row, set_row, solve

_MAX_TRIALS = 64  # So many pairs of rays hold a right one 99% of the time, if 27% of the rays are right.


class Rays(NamedTuple):
    """The ray of each observation, in its model's frame."""

    origins: Positions  # (O, 3)
    directions: Floats  # (O, 3) unit
    models: Ints  # (O,)
    tolerances: Floats  # (O,) the largest angle to a point that is accepted, in radians


def triangulate(
    tracks: Observations, scene: Scene, max_error_px: Floats | float, min_angle_deg: float
) -> Triangulation:
    """The points of the tracks, made from their posed views. `max_error_px` is one number, or one for each view."""
    views = scene.views_of(tracks.image_ids)
    directions = world_rays(scene.cameras.lenses, scene.camera_rows, scene.rotations, views, tracks.pixels)
    usable = scene.posed[views] & np.isfinite(directions[:, 0])
    origins = scene.centers[views]
    if scene.velocities is not None:
        # With a rolling shutter, a ray starts where the camera was when its row was read out.
        middle_rows, readouts_ms = scene.cameras.lenses[scene.camera_rows][:, [CY, READOUT]][views].T
        origins += ((tracks.pixels[:, 1] - middle_rows) * readouts_ms)[:, None] * scene.sweeps()[views]
    rays = Rays(origins, directions, scene.models[views], (max_error_px / scene.focals_px)[views])
    point_rows = np.full(len(tracks), NO_POINT, np.int32)
    xyz = np.empty((len(tracks) // 2, 3))
    max_cosine = math.cos(math.radians(min_angle_deg))
    scratch = np.empty((2, len(tracks)), np.int64)
    count = _triangulate_tracks(tracks.track_starts(), usable, rays, max_cosine, scratch, point_rows, xyz)
    return Triangulation(tracks, point_rows, xyz[:count].copy())


@subkernel
def _intersect(rays: Rays, members: Ints) -> Vector:
    """The point nearest to the rays. A second pass divides by the squared distances, and so minimises angles."""
    point = ZERO
    for attempt in range(2):
        matrix = ZERO_MATRIX
        right_side = ZERO
        for member in members:
            origin = row(rays.origins, member)
            direction = row(rays.directions, member)
            offset = add(origin, point, -1.0)
            weight = 1 / dot(offset, offset) if attempt else 1.0
            matrix = add_diagonal(add_outer(matrix, direction, -weight), weight)
            right_side = add(right_side, add(offset, direction, -dot(direction, offset)), weight)
        point = add(point, solve(matrix, right_side), 1.0)
    return point


@subkernel
def _find_inliers(rays: Rays, pool: Ints, point: Vector, model: int, inliers: Ints) -> tuple[int, float]:
    """Fills `inliers` with the rays in `pool` that see the point. Returns their number, and a score that rewards a
    close fit.
    """
    count = 0
    score = 0.0
    for member in pool:
        offset = add(point, row(rays.origins, member), -1.0)
        depth = dot(offset, row(rays.directions, member))
        # This is the squared tangent of the angle to the point, over the squared tolerance.
        misfit = (dot(offset, offset) / (depth * depth) - 1) / rays.tolerances[member] ** 2
        if depth > 0 and misfit < 1 and rays.models[member] == model:
            inliers[count] = member
            count += 1
            score = score + 1 - 0.5 * misfit
    return count, score


@subkernel
def _wide_enough(rays: Rays, members: Ints, max_cosine: float) -> bool:
    """Whether some two of the rays meet at the least angle, whose cosine is `max_cosine`, or at a wider one."""
    for first in range(len(members)):
        for second in range(len(members) - 1, first, -1):
            if dot(row(rays.directions, members[first]), row(rays.directions, members[second])) <= max_cosine:
                return True
    return False


@subkernel
def _best_point(rays: Rays, pool: Ints, max_cosine: float, inliers: Ints) -> tuple[Vector, int]:
    """The best point of the rays in `pool`, and the number of its inliers, which it leaves in `inliers`.

    If the rays do not all agree, this is RANSAC on pairs of rays in a fixed order, with a refit to the inliers.
    """
    size = len(pool)
    model = rays.models[pool[0]]
    best = _intersect(rays, pool)
    if _find_inliers(rays, pool, best, model, inliers)[0] == size:
        return best, size
    best_score = 0.0
    for trial in range(min(size * (size // 2), _MAX_TRIALS)):
        # A prime stride scatters the first ray. The second starts half a track away, where the baseline is widest.
        first = trial * 7919 % size
        inliers[0] = pool[first]
        inliers[1] = pool[(first + size // 2 - trial // size) % size]
        trial_model = rays.models[inliers[0]]
        if trial_model != rays.models[inliers[1]] or not _wide_enough(rays, inliers[:2], max_cosine):
            continue
        point = _intersect(rays, inliers[:2])
        count, score = _find_inliers(rays, pool, point, trial_model, inliers)
        if count >= 2 and score > best_score:
            best = point
            best_score = score
            model = trial_model
    if best_score == 0:
        return best, 0
    for _ in range(2):
        count = _find_inliers(rays, pool, best, model, inliers)[0]
        refitted = _intersect(rays, inliers[:count])
        if _find_inliers(rays, pool, refitted, model, inliers)[0] >= count:
            best = refitted
    return best, _find_inliers(rays, pool, best, model, inliers)[0]


@kernel
def _triangulate_tracks(
    starts: Ints, usable: Flags, rays: Rays, max_cosine: float, scratch: Ints, point_rows: Ints, xyz: Positions
) -> int:
    """Fills `xyz` and `point_rows`, and returns the number of points. A track's leftover rays are tried again."""
    pool = scratch[0]
    inliers = scratch[1]
    points = 0
    for track in range(len(starts) - 1):
        while True:
            size = 0
            for member in range(starts[track], starts[track + 1]):
                if usable[member] and point_rows[member] == NO_POINT:
                    pool[size] = member
                    size += 1
            if size < 2:
                break
            point, count = _best_point(rays, pool[:size], max_cosine, inliers)
            if not _wide_enough(rays, inliers[:count], max_cosine):
                break
            for member in inliers[:count]:
                point_rows[member] = points
            set_row(xyz, points, point)
            points += 1
    return points
