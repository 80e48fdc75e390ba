"""The cameras and poses of a reconstruction: everything that grows with images alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparkfsm.geometry.camera_models import MODELS, CameraModel
from sparkfsm.geometry.projection import CX, DISTORTION, FX, FY, LENS_SIZE, MODEL
from sparkfsm.geometry.similarity import Similarity
from sparkfsm.kernels import Array

NO_MODEL = -1


def make_lens(model: CameraModel, params: Sequence[float] | Array) -> Array:
    lens = np.zeros(LENS_SIZE)
    lens[FX], lens[FY], lens[MODEL] = params[0], params[model.focals - 1], model.id
    lens[CX : DISTORTION + model.distortions] = params[model.focals :]
    return lens


@dataclass(frozen=True)
class Cameras:
    """Physical cameras. `projection` describes the layout of a lens."""

    ids: Array  # (C,) ascending
    sizes: Array  # (C, 2) width, height
    lenses: Array  # (C, LENS_SIZE)
    focal_known: Array  # (C,) the focal length is more than a guess
    fixed: Array  # (C,)

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: Array) -> "Cameras":
        return Cameras(self.ids[rows], self.sizes[rows], self.lenses[rows], self.focal_known[rows], self.fixed[rows])

    def model(self, row: int) -> CameraModel:
        return MODELS[int(self.lenses[row, MODEL])]

    def params(self, row: int) -> Array:
        """In COLMAP's order."""
        lens, model = self.lenses[row], self.model(row)
        return np.r_[lens[: model.focals], lens[CX : DISTORTION + model.distortions]]

    def to_colmap(self, row: int) -> Any:
        import pycolmap

        width, height = self.sizes[row].tolist()
        camera = pycolmap.Camera(model=self.model(row).name, width=width, height=height, params=self.params(row))
        camera.has_prior_focal_length = bool(self.focal_known[row])
        return camera


@dataclass(frozen=True)
class Scene:
    """Images and their poses. A "view" is a row of these arrays. Each model has a frame of its own."""

    image_ids: Array  # (N,) ascending
    camera_rows: Array  # (N,) into cameras
    cameras: Cameras
    models: Array  # (N,) NO_MODEL for an image without a pose
    rotations: Array  # (N, 3, 3) cam_from_world
    centers: Array  # (N, 3)

    @staticmethod
    def without_poses(image_ids: Array, camera_rows: Array, cameras: Cameras) -> "Scene":
        count = len(image_ids)
        models, rotations = np.full(count, NO_MODEL), np.tile(np.eye(3), (count, 1, 1))
        return Scene(image_ids, camera_rows.astype(np.int64), cameras, models, rotations, np.zeros((count, 3)))

    def __len__(self) -> int:
        return len(self.image_ids)

    @property
    def posed(self) -> Array:
        return np.asarray(self.models != NO_MODEL)

    @property
    def focals_px(self) -> Array:
        return self.cameras.lenses[self.camera_rows, FX]

    def views_of(self, image_ids: Array) -> Array:
        return np.searchsorted(self.image_ids, image_ids)

    def take(self, views: Array) -> "Scene":
        """These views alone, with just the cameras that they use."""
        used, rows = np.unique(self.camera_rows[views], return_inverse=True)
        poses = self.models[views], self.rotations[views], self.centers[views]
        return Scene(self.image_ids[views], rows, self.cameras.take(used), *poses)

    def with_poses(self, views: Array, models: Array | int, rotations: Array, centers: Array) -> "Scene":
        scene = replace(self, models=self.models.copy(), rotations=self.rotations.copy(), centers=self.centers.copy())
        scene.models[views], scene.rotations[views], scene.centers[views] = models, rotations, centers
        return scene

    def with_lenses(self, lenses: Array) -> "Scene":
        return replace(self, cameras=replace(self.cameras, lenses=lenses))

    def without(self, unposed: Array) -> "Scene":
        return replace(self, models=np.where(unposed, NO_MODEL, self.models))

    def moved(self, model: int, new_from_old: Similarity) -> "Scene":
        views = np.flatnonzero(self.models == model)
        rotations = self.rotations[views] @ new_from_old.rotation.T
        return self.with_poses(views, model, rotations, new_from_old.apply(self.centers[views]))

    def largest_first(self) -> "Scene":
        """Models numbered 0, 1, ... by falling size."""
        _, model_of, sizes = np.unique(self.models[self.posed], return_inverse=True, return_counts=True)
        models = self.models.copy()
        models[self.posed] = np.argsort(np.argsort(-sizes, kind="stable"))[model_of]
        return replace(self, models=models)
