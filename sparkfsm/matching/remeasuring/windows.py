"""Where each observation's window lies in its photo.

All windows of a point show the same small square of a plane through that point, which faces its views. So they look
alike whatever the cameras' roll, distance and lens, and matching is left with only the slant of the true surface.
"""

from typing import NamedTuple

import numpy as np

from sparkfsm.adjustment.residuals import Problem, make_problem, project, settle
from sparkfsm.adjustment.statistics import point_means
from sparkfsm.geometry.numerics.arrays import Floats, Ints, Positions, unit_vectors
from sparkfsm.geometry.numerics.kernels import kernel
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.geometry.vectors import rotate_back, row, set_row


class Windows(NamedTuple):
    """The sample (u, v) of a window, counted from its middle, is at `middles + axes @ (u, v)` in its photo."""

    rows: Ints  # (n,) int32, in the block's observations
    point_rows: Ints  # (n,) int32
    image_ids: Ints  # (n,) int32
    middles: Floats  # (n, 2) float32, where the point projects
    axes: Floats  # (n, 2, 2) float32
    unlikeness: Floats  # (n,) float32, how far the view is from the middle of its point's, in direction and in scale

    def take(self, rows: Ints) -> "Windows":
        return Windows._make(each[rows] for each in self)

    @property
    def steps_px(self) -> Floats:
        """(n,) the usual distance between two samples."""
        return _steps_px(self.axes)


def place_windows(points: Points, scene: Scene, search_size_px: int) -> Windows:
    """A window for each observation. `search_size_px` is the longer side at which the keypoints were detected."""
    problem = make_problem(points, scene, 1.0)
    point_rows = points.point_rows
    xyz = settle(problem, points.xyz)[0]
    rays = unit_vectors(xyz[point_rows] - scene.centers[problem.views])
    normals = unit_vectors(np.add.reduceat(rays, points.starts[:-1]))
    # Any direction in the plane would do. This one follows the first view's rows, which memory holds in order.
    across = unit_vectors(np.cross(scene.rotations[problem.views[points.starts[:-1]], 1], normals))
    offsets = np.empty((len(rays), 2))
    by_point = np.empty((len(rays), 2, 3))
    _fill_projections(problem, xyz, offsets, by_point)
    axes = by_point @ np.stack([across, np.cross(normals, across)], axis=2)[point_rows]
    # The square is as large as gives the wanted step on average over the point's views.
    log_steps = np.log(_steps_px(axes).clip(1e-30) / _wanted_steps_px(scene, search_size_px)[problem.views])
    mean_log_steps = point_means(points, log_steps)[point_rows]
    unlikeness = ((rays - normals[point_rows]) ** 2).sum(1) + (log_steps - mean_log_steps) ** 2
    return Windows(
        np.arange(len(rays), dtype=np.int32),
        point_rows.astype(np.int32),
        points.observations.image_ids,
        (points.observations.pixels + offsets).astype(np.float32),
        (axes * np.exp(-mean_log_steps)[:, None, None]).astype(np.float32),
        unlikeness.astype(np.float32),
    )


def _wanted_steps_px(scene: Scene, search_size_px: int) -> Floats:
    """(N,) the step between samples: the geometric mean of a pixel of the photo and one at SIFT's working size.

    With a finer step, a window of a large photo would see too little of its keypoint's blob, and start too far off.
    """
    return np.asarray(np.sqrt(np.maximum(scene.cameras.sizes.max(1) / search_size_px, 1.0))[scene.camera_rows])


def _steps_px(axes: Floats) -> Floats:
    return np.asarray(np.sqrt(np.abs(axes[:, 0, 0] * axes[:, 1, 1] - axes[:, 0, 1] * axes[:, 1, 0])))


@kernel
def _fill_projections(problem: Problem, xyz: Positions, offsets: Floats, by_point: Floats) -> None:
    """Each observation's error (O, 2), and its derivatives (O, 2, 3) by the point."""
    for index in range(len(xyz)):
        for observation in range(problem.starts[index], problem.starts[index + 1]):
            _, error_x, error_y, x_by_cam, y_by_cam = project(problem, observation, row(xyz, index))
            offsets[observation, 0] = error_x
            offsets[observation, 1] = error_y
            rotation = problem.rotations[problem.views[observation]]
            set_row(by_point[observation], 0, rotate_back(rotation, x_by_cam))
            set_row(by_point[observation], 1, rotate_back(rotation, y_by_cam))
