"""One view's pose from the points that it sees, and from its matches with posed views where there is no point.

This is the only resection: the mapper, the registration of left-over views, the joining of models and `locate` use it.
Matches fix the rotation and the direction of the baseline, so a few points are enough to fix its length.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions, Rotations
from sparkfsm.geometry.numerics.kernels import kernel, subkernel
from sparkfsm.geometry.vectors import ZERO, Vector, add, cross, dot, rotate, rotate_back, row

LEAST_POINTS = 4  # Three points give a pose, and the fourth confirms it.
LEAST_SHARE = 0.25  # Chance explains less of the evidence than this, and COLMAP asks for as much.
_TRIPLES = 12  # So many triples are drawn at a time. With most points right, one batch is enough.
_MOST_BATCHES = 25  # With a quarter of the points right, so many batches all but surely hold a right triple.
_STEPS = 12  # Gauss-Newton converges in fewer from a triple's pose.
_CUT_OFF = 4.0  # of the loss's scale: beyond it, wrong matches would still pull at what the right ones fix weakly
_FOCAL_SPREAD = 0.5  # A guessed focal length is off by about this much, in its logarithm.
_MOST_SIGMA = 0.05  # Errors at the limit may move the centre by this share of its distance from the points.


class Evidence(NamedTuple):
    """What the posed views say of one view's keypoints: for each a point, or else another view's ray."""

    planar: Floats  # (n, 2) the keypoints as x/z and y/z, by the lens that the view is thought to have
    places: Positions  # (n, 3) the point, or the centre of the other view
    directions: Floats  # (n, 3) the other view's unit ray; zero for a point
    weights: Floats  # (n,) how far each row is trusted to choose between poses
    limit_rad: float  # the largest error of a row that agrees

    @property
    def is_point(self) -> Flags:
        return np.asarray(~self.directions.any(1))

    def errors(self, pose: "Pose") -> Floats:
        """(n,) the angle to each point, or to each epipolar plane, in units of the limit."""
        return _errors(self, pose)

    def share(self, pose: "Pose") -> float:
        """The weighted share of the rows that agree with the pose."""
        return float(self.weights @ (self.errors(pose) < 1) / self.weights.sum())


class Pose(NamedTuple):
    rotation: Rotations  # cam_from_world
    center: Positions
    zoom: float = 1.0  # the focal length over the assumed one
    radial: float = 0.0  # a keypoint at radius r, after the zoom, belongs at r (1 + radial r²)


@dataclass(frozen=True)
class Resected:
    pose: Pose
    agrees: Flags  # (n,) of the evidence's rows


def resect(evidence: Evidence, least_points: int, lens_freedoms: int = 0) -> Resected | None:
    """The view's pose, or None unless enough points and enough of the evidence agree with one that they fix well.

    With 1 for `lens_freedoms` the focal length is found too, and with 2 also one term of distortion.
    """
    is_point = evidence.is_point
    if is_point.sum() < least_points or not (start := _best_of_triples(evidence, lens_freedoms)):
        return None
    pose, curvature = _refine(evidence, start, lens_freedoms)
    agrees = evidence.errors(pose) < 1
    points = evidence.places[agrees & is_point]
    if len(points) < least_points or evidence.share(pose) < LEAST_SHARE:
        return None
    sigma = np.sqrt(abs(np.linalg.inv(curvature)[3:6, 3:6].trace()))
    depth = np.median(np.linalg.norm(points - pose.center, axis=1))
    # A free focal length trades against the distance, which says nothing against the pose.
    return Resected(pose, agrees) if lens_freedoms or sigma < _MOST_SIGMA * depth else None


def _best_of_triples(evidence: Evidence, lens_freedoms: int) -> Pose | None:
    """RANSAC, in which each pose that is the best so far is refined (Chum et al. 2003)."""
    rng = np.random.default_rng(0)
    rows = np.flatnonzero(evidence.is_point)
    weights = evidence.weights[rows]

    def cost(pose: Pose) -> float:
        return float(evidence.weights @ np.minimum(evidence.errors(pose), 1))

    best = None
    least_cost = math.inf  # of any triple's pose, before it was refined
    right_share = 0.0
    for batch in range(1, _MOST_BATCHES + 1):
        # The three least of these keys are a draw by weight (Efraimidis and Spirakis 2006).
        keys = rng.exponential(size=(_TRIPLES, len(rows))) / weights
        triples = rows[np.argpartition(keys, 2)[:, :3]]
        zooms = np.exp(rng.normal(0, _FOCAL_SPREAD, _TRIPLES) * (lens_freedoms > 0 and batch > 1))
        poses = [pose for triple, zoom in zip(triples, zooms, strict=True) for pose in _p3p(evidence, triple, zoom)]
        if poses and cost(start := min(poses, key=cost)) < least_cost:
            least_cost = cost(start)
            found = _refine(evidence, start, lens_freedoms)[0]
            best = found if best is None else min(best, found, key=cost)
            right_share = weights @ (evidence.errors(best)[rows] < 1) / weights.sum()
        if (1 - right_share**3) ** (batch * _TRIPLES) < 1e-2:
            break
    return best


def _p3p(evidence: Evidence, triple: Ints, zoom: float) -> Iterator[Pose]:
    """The poses, up to four, under which three keypoints see their points."""
    origin = evidence.places[triple[0]]
    xyz = evidence.places[triple] - origin
    _, turns, shifts = cv2.solveP3P(xyz, evidence.planar[triple] / zoom, np.eye(3), None, cv2.SOLVEPNP_AP3P)
    for turn, shift in zip(turns, shifts, strict=True):
        if math.isfinite(turn.sum() + shift.sum()):
            rotation = np.asarray(cv2.Rodrigues(turn)[0], float)
            yield Pose(rotation, origin - shift.ravel() @ rotation, zoom)


def _refine(evidence: Evidence, pose: Pose, lens_freedoms: int) -> tuple[Pose, Floats]:
    """The pose of least Cauchy loss near this one, and the curvature by its turn, its centre and its lens."""
    free = 6 + lens_freedoms
    for nth in range(_STEPS):
        # Three points near each other give a rough start, so the loss starts wide.
        curvature, gradient = _normal_equations(evidence, pose, max(0.5, 4 / 2**nth))
        # This prior holds the lens where the points cannot tell it, as on a plane.
        curvature[6:, 6:] += np.eye(2) / _FOCAL_SPREAD**2
        gradient[6:] += np.array([math.log(pose.zoom), pose.radial]) / _FOCAL_SPREAD**2
        curvature = curvature[:free, :free] * (1 + 1e-9 * np.eye(free)) + 1e-30 * np.eye(free)
        step = np.zeros(8)
        step[:free] = -np.linalg.solve(curvature, gradient[:free])
        if not np.isfinite(step).all():
            break
        rotation = pose.rotation @ cv2.Rodrigues(-step[:3])[0]
        pose = Pose(rotation, pose.center + step[3:6], pose.zoom * math.exp(step[6].clip(-1, 1)), pose.radial + step[7])
        if nth > 2 and -step @ gradient < 1e-3:
            break
    return pose, curvature


@subkernel
def _unit(vector: Vector) -> tuple[Vector, float]:
    """The vector's direction, and its length."""
    length = max(dot(vector, vector) ** 0.5, 1e-300)
    return add(ZERO, vector, 1 / length), length


@subkernel
def _compare(evidence: Evidence, pose: Pose, at: int) -> tuple[Vector, Vector, Vector, float]:
    """One keypoint's ray in the world, its error in radians, and a unit vector with the length that it had.

    That vector points at the point, or is the normal of the epipolar plane.
    """
    x = evidence.planar[at, 0] / pose.zoom
    y = evidence.planar[at, 1] / pose.zoom
    stretch = 1 + pose.radial * (x * x + y * y)
    ray = rotate_back(pose.rotation, _unit((stretch * x, stretch * y, 1.0))[0])
    offset = add(row(evidence.places, at), (pose.center[0], pose.center[1], pose.center[2]), -1.0)
    direction = row(evidence.directions, at)
    if dot(direction, direction) == 0:
        toward, distance = _unit(offset)
        return ray, add(ray, toward, -1.0), toward, distance
    normal, length = _unit(cross(offset, direction))
    return ray, add(ZERO, normal, dot(normal, ray)), normal, length


@kernel
def _errors(evidence: Evidence, pose: Pose) -> Floats:
    errors = np.empty(len(evidence.planar))
    for at in range(len(errors)):
        error = _compare(evidence, pose, at)[1]
        errors[at] = dot(error, error) ** 0.5 / evidence.limit_rad
    return errors


@kernel
def _normal_equations(evidence: Evidence, pose: Pose, loss_scale: float) -> tuple[Floats, Floats]:
    """JᵀWJ (8, 8) and JᵀWe by a turn of the rays in the world, the centre, the zoom's logarithm and the distortion."""
    curvature = np.zeros((8, 8))
    gradient = np.zeros(8)
    axes = np.eye(3)
    for at in range(len(evidence.planar)):
        ray, error, unit, length = _compare(evidence, pose, at)
        misfit = dot(error, error) / (loss_scale * evidence.limit_rad) ** 2
        if misfit > _CUT_OFF**2:
            continue
        weight = 1 / (1 + misfit) / evidence.limit_rad**2
        # A zoom and a distortion both move the ray away from the optical axis.
        in_cam = rotate(pose.rotation, ray)
        outward = add(add(ZERO, ray, in_cam[2] ** 2), row(pose.rotation, 2), -in_cam[2])
        radius_squared = (evidence.planar[at, 0] ** 2 + evidence.planar[at, 1] ** 2) / pose.zoom**2
        bend = pose.radial * radius_squared
        direction = row(evidence.directions, at)
        is_point = dot(direction, direction) == 0
        for nth in range(3 if is_point else 1):
            # A point's error is measured along each axis of the world, and a match's along its plane's normal.
            axis = row(axes, nth) if is_point else unit
            sideways = add(axis, unit, -dot(unit, axis)) if is_point else cross(add(ray, error, -1.0), direction)
            by_lens = dot(axis, outward) / (1 + bend)
            slopes = (
                *cross(ray, axis),
                *add(ZERO, sideways, 1 / length),
                -by_lens * (1 + 3 * bend),
                by_lens * radius_squared,
            )
            for i in range(8):
                gradient[i] += weight * slopes[i] * dot(axis, error)
                for j in range(8):
                    curvature[i, j] += weight * slopes[i] * slopes[j]
    return curvature, gradient
