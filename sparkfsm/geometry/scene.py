"""The cameras and poses of a reconstruction: everything that grows with images alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkfsm.geometry.cameras import CAMERA_MODELS, FROM_MATCHES, FROM_USER, Camera, CameraModel
from sparkfsm.geometry.projection import CAMERA_MODEL, CX, DISTORTION, FX, FY, LENS_SIZE
from sparkfsm.geometry.similarity import Similarity
from sparkfsm.numerics.arrays import Flags, Floats, Ints, Lenses, Positions, Rotations

NO_MODEL = -1


def make_lens(model: CameraModel, params: Sequence[float] | Floats) -> Lenses:
    lens = np.zeros(LENS_SIZE)
    lens[FX], lens[FY], lens[CAMERA_MODEL] = params[0], params[model.focals - 1], model.id
    lens[CX : DISTORTION + model.distortions] = params[model.focals :]
    return lens


@dataclass(frozen=True)
class Cameras:
    """Many of `Camera`, as the arrays that kernels read. `projection` describes the layout of a lens."""

    ids: Ints  # (C,) ascending
    sizes: Ints  # (C, 2) width, height
    lenses: Lenses  # (C, LENS_SIZE)
    focal_known: Flags  # (C,) the focal length is more than a guess
    fixed: Flags  # (C,)

    @staticmethod
    def of(by_id: Mapping[int, Camera]) -> "Cameras":
        rows = [
            (camera_id, (c.width, c.height), make_lens(c.model, c.params), c.focal_source != FROM_MATCHES, c.fixed)
            for camera_id, c in sorted(by_id.items())
        ]
        return Cameras(*map(np.array, zip(*rows, strict=True)))

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, row: int) -> Camera:
        """Of the focal length's source, it keeps only whether that is a guess."""
        lens, (width, height) = self.lenses[row], self.sizes[row].tolist()
        model = CAMERA_MODELS[int(lens[CAMERA_MODEL])]
        params = [*lens[: model.focals].tolist(), *lens[CX : DISTORTION + model.distortions].tolist()]
        source = FROM_USER if self.focal_known[row] else FROM_MATCHES
        return Camera(model, width, height, params, source, fixed=bool(self.fixed[row]))

    def take(self, rows: Ints) -> "Cameras":
        return Cameras(self.ids[rows], self.sizes[rows], self.lenses[rows], self.focal_known[rows], self.fixed[rows])


@dataclass(frozen=True)
class Scene:
    """Images and their poses. A "view" is a row of these arrays. Each model has a frame of its own."""

    image_ids: Ints  # (N,) ascending
    camera_rows: Ints  # (N,) into cameras
    cameras: Cameras
    models: Ints  # (N,) NO_MODEL for an image without a pose
    rotations: Rotations  # (N, 3, 3) cam_from_world
    centers: Positions  # (N, 3)

    @staticmethod
    def without_poses(image_ids: Ints, camera_rows: Ints, cameras: Cameras) -> "Scene":
        count = len(image_ids)
        models, rotations = np.full(count, NO_MODEL), np.tile(np.eye(3), (count, 1, 1))
        return Scene(image_ids, camera_rows.astype(np.int64), cameras, models, rotations, np.zeros((count, 3)))

    def __len__(self) -> int:
        return len(self.image_ids)

    @property
    def posed(self) -> Flags:
        return np.asarray(self.models != NO_MODEL)

    @property
    def focals_px(self) -> Floats:
        return self.cameras.lenses[self.camera_rows, FX]

    def views_of(self, image_ids: Ints) -> Ints:
        return np.searchsorted(self.image_ids, image_ids)

    def take(self, views: Ints) -> "Scene":
        """These views alone, with just the cameras that they use."""
        used, rows = np.unique(self.camera_rows[views], return_inverse=True)
        poses = self.models[views], self.rotations[views], self.centers[views]
        return Scene(self.image_ids[views], rows, self.cameras.take(used), *poses)

    def with_poses(self, views: Ints, models: Ints | int, rotations: Rotations, centers: Positions) -> "Scene":
        scene = replace(self, models=self.models.copy(), rotations=self.rotations.copy(), centers=self.centers.copy())
        scene.models[views], scene.rotations[views], scene.centers[views] = models, rotations, centers
        return scene

    def with_lenses(self, lenses: Lenses) -> "Scene":
        return replace(self, cameras=replace(self.cameras, lenses=lenses))

    def without(self, unposed: Flags) -> "Scene":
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
