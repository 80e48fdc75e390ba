"""One view's pose from the points that it sees, and from its matches with posed views where there is no point.

A photo at the edge of a flight may share hundreds of matches with one neighbour, and only a few with two. The matches
fix its rotation and the direction of its baseline, and the few points fix the length.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Positions, Rotations, unit_vectors

Pose = tuple[Rotations, Positions]  # cam_from_world, and the centre
LEAST_POINTS = 4  # Three points give a pose, and the fourth confirms it.
_TRIPLES = 50  # If half of the points are right, one of so many triples all but surely is.
_STARTS = 4  # So many of the best poses are refined, since a plane allows two.
_MOSTLY = 0.5  # A right pose explains at least this share of the points, and of the matches.
_MOST_SIGMA = 0.05  # Errors at the limit may move the centre by this share of its distance from the points.


@dataclass(frozen=True)
class Resection:
    """What the posed views say of each keypoint of one view: a point, or else one view's ray."""

    bearings: Floats  # (n, 3) the keypoints as unit rays, in the camera's frame
    places: Positions  # (n, 3) the point, or the centre of the other view
    directions: Floats  # (n, 3) the other view's unit ray; zero for a point
    limit_rad: float

    @cached_property
    def is_point(self) -> Flags:
        return np.asarray(~self.directions.any(1))

    def residuals(self, pose: Pose) -> Floats:
        """(n, 3) in units of the limit: the angle to a point, or to the epipolar plane of a match."""
        cam_from_world, center = pose
        rays = self.bearings @ cam_from_world
        toward = unit_vectors(self.places - center)
        normals = unit_vectors(np.cross(toward, self.directions))
        off_plane = normals * (normals * rays).sum(1, keepdims=True)
        return np.where(self.is_point[:, None], rays - toward, off_plane) / self.limit_rad

    def errors(self, pose: Pose) -> Floats:
        return np.asarray(np.linalg.norm(self.residuals(pose), axis=1))

    def cost(self, pose: Pose) -> float:
        """The sum of Cauchy's loss of the errors."""
        return float(np.log1p(self.errors(pose) ** 2).sum())


def resect(problem: Resection) -> Pose | None:
    """The view's pose, or None unless one pose explains most of the points and of the matches, and they fix it well."""
    if problem.is_point.sum() < LEAST_POINTS:
        return None
    starts = sorted(_poses_of_triples(problem), key=problem.cost)[:_STARTS]
    if not starts:
        return None
    refined = [_refined(problem, start) for start in starts]
    pose, sigma = min(refined, key=lambda found: problem.cost(found[0]))
    agrees = problem.errors(pose) < 1
    is_point = problem.is_point
    is_explained = agrees[is_point].sum() >= max(LEAST_POINTS, _MOSTLY * is_point.sum()) and agrees.mean() >= _MOSTLY
    return pose if is_explained and sigma < _MOST_SIGMA else None


def _poses_of_triples(problem: Resection) -> Iterator[Pose]:
    """The poses that P3P finds for random triples of the points. Each triple gives up to four."""
    rng = np.random.default_rng(0)
    rows = np.flatnonzero(problem.is_point)
    origin = problem.places[rows].mean(0)
    planar = problem.bearings[:, :2] / problem.bearings[:, 2:]
    for triple in np.unique([np.sort(rng.choice(rows, 3, replace=False)) for _ in range(_TRIPLES)], axis=0):
        xyz = problem.places[triple] - origin
        _, rotation_vectors, translations = cv2.solveP3P(xyz, planar[triple], np.eye(3), None, cv2.SOLVEPNP_AP3P)
        for rotation_vector, translation in zip(rotation_vectors, translations, strict=True):
            if np.isfinite([rotation_vector, translation]).all():
                rotation = Rotation.from_rotvec(rotation_vector.ravel()).as_matrix()
                yield rotation, origin - translation.ravel() @ rotation


def _refined(problem: Resection, start: Pose) -> tuple[Pose, float]:
    """The pose of least cost near `start`, and its centre's standard deviation over its distance from the points."""
    start_rotation, start_center = start
    depth = np.median(np.linalg.norm(problem.places[problem.is_point] - start_center, axis=1))

    def pose_at(step: Floats) -> Pose:
        return Rotation.from_rotvec(step[:3]).as_matrix() @ start_rotation, start_center + depth * step[3:]

    def residuals_at(step: Floats) -> Floats:
        return problem.residuals(pose_at(step)).ravel()

    step = np.zeros(6)

    # Three points near each other give a rough start, so the loss is first as wide as its errors.
    for scale in (max(np.median(problem.errors(start)), 1.0), 0.5):
        found = least_squares(residuals_at, step, loss="cauchy", f_scale=scale, max_nfev=30)
        step = found.x
    # The covariance is V S⁻² Vᵀ, and this is the root of the trace of its part for the centre.
    _, singular_values, axes = np.linalg.svd(found.jac, full_matrices=False)
    return pose_at(step), float(np.linalg.norm(axes[:, 3:] / singular_values[:, None].clip(1e-12)))
