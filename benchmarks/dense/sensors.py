"""A cloud's accuracy and completeness against the depth sensor that came with the photos."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import pycolmap
from scipy.spatial import KDTree

from benchmarks.dense.in_memory import Capture, unmasked
from benchmarks.scoring import read_centers
from sparkfsm.dense.samples import sample_block
from sparkfsm.formats.photos.decoding import decode
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME, Camera
from sparkfsm.geometry.numerics.arrays import Floats, Positions
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.similarity import Similarity, fit_similarity

LIMITS_M = 0.02, 0.05
_VOXEL_M = 0.01  # Both clouds are thinned to one point in each, so that scores go by area.
_SCORED = 100_000
_MIN_READINGS = 3  # A voxel with fewer is taken for the sensor's noise.
_KINECT = np.array([[585, 0, 320], [0, 585, 240], [0, 0, 1]])


def _frames(folder: Path) -> Iterator[tuple[Path, Floats, Floats]]:
    """Each depth picture with its calibration and world_from_cam, in the layout of either set."""
    if (folder / "poses.txt").exists():
        poses, calibration = np.loadtxt(folder / "poses.txt").reshape(-1, 4, 4), np.loadtxt(folder / "K.txt")
        for path, pose in zip(sorted(folder.glob("depth/*.png")), poses, strict=True):
            yield path, calibration, pose
    for path in sorted(folder.glob("*.depth.png")):
        yield path, _KINECT, np.loadtxt(str(path).replace("depth.png", "pose.txt"))


def thinned(xyz: Positions, at_least: int = 1) -> Positions:
    keys = (np.floor(xyz / _VOXEL_M).astype(np.int64) + 2**20) @ np.array([2**42, 2**21, 1])
    _, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
    return xyz[firsts[counts >= at_least]]


def sensor_cloud(folder: Path) -> Positions:
    clouds = []
    for path, calibration, pose in _frames(folder):
        millimetres = cv2.imread(str(path), cv2.IMREAD_UNCHANGED)[::2, ::2]
        rows, columns = np.nonzero((millimetres > 0) & (millimetres < 65535))
        rays = np.c_[2 * columns, 2 * rows, np.ones(len(rows))] @ (pose[:3, :3] @ np.linalg.inv(calibration)).T
        clouds.append((rays * millimetres[rows, columns, None] / 1000 + pose[:3, 3]).astype(np.float32))
    return thinned(np.concatenate(clouds), _MIN_READINGS)


def read_capture(model: pycolmap.Reconstruction, photos: Path) -> Capture:
    images = [model.images[image_id] for image_id in sorted(model.images)]
    cameras = Cameras.of(
        {
            number: Camera(CAMERA_MODEL_BY_NAME[each.model.name], each.width, each.height, each.params.tolist())
            for number, each in model.cameras.items()
        }
    )
    ids, rows = np.array(sorted(model.images)), np.searchsorted(cameras.ids, [image.camera_id for image in images])
    rotations = np.array([image.cam_from_world().rotation.matrix() for image in images])
    scene = Scene(ids, rows, cameras, 0 * ids, rotations, np.array([image.projection_center() for image in images]))
    points = list(model.points3D.values())
    seen = [each for point in points for each in point.track.elements]
    xyz, lengths = np.array([point.xyz for point in points]), np.array([point.track.length() for point in points])
    pixels = np.array([model.images[each.image_id].points2D[each.point2D_idx].xy for each in seen])
    views = scene.views_of(np.array([each.image_id for each in seen]))
    samples = sample_block(scene, np.arange(len(xyz)), xyz, lengths, views, pixels)
    return Capture.of(scene, samples, lambda view: unmasked(decode((photos / images[view].name).read_bytes()).rgb))


@dataclass(frozen=True)
class Truth:
    tree: KDTree
    sensor_from_model: Similarity

    @staticmethod
    def of(cloud: Positions, model: pycolmap.Reconstruction, centers: Path) -> "Truth":
        """The model is aligned by its cameras, then by ICP of its sparse points. No dense result has a part in it."""
        tree, true = KDTree(cloud), read_centers(centers)
        pairs = [(image.projection_center(), true[image.name]) for image in model.images.values()]
        fit = fit_similarity(*map(np.array, zip(*pairs, strict=True)))
        sparse = np.array([point.xyz for point in model.points3D.values() if point.track.length() > 3])[::3]
        for reach_m in np.geomspace(0.2, 0.04, 60):
            distances, nearest = tree.query(fit.apply(sparse), distance_upper_bound=reach_m)
            fit = fit_similarity(sparse[distances < reach_m], cloud[nearest[distances < reach_m]])
        return Truth(tree, fit)

    def scores(self, xyz: Positions) -> list[float]:
        """Accuracy, completeness and F-score in percent, at each of the limits."""
        found, rng, scores = KDTree(thinned(self.sensor_from_model.apply(xyz))), np.random.default_rng(0), []
        errors, gaps = (
            to.query(of.data[rng.integers(0, of.n, _SCORED)], distance_upper_bound=max(LIMITS_M))[0]
            for of, to in ((found, self.tree), (self.tree, found))
        )
        for limit in LIMITS_M:
            accuracy, completeness = 100 * np.mean(errors < limit), 100 * np.mean(gaps < limit)
            scores += [accuracy, completeness, 2 * accuracy * completeness / (accuracy + completeness)]
        return scores
