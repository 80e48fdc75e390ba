"""The cameras and poses of a reconstruction: everything that grows with images alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from sparkfsm.geometry.cameras import CAMERA_MODELS, FROM_MATCHES, FROM_USER, Camera, CameraModel
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Lenses, Positions, Rotations
from sparkfsm.geometry.numerics.ragged import places_in
from sparkfsm.geometry.projection import CAMERA_MODEL, CX, DISTORTION, FX, FY, LENS_SIZE
from sparkfsm.geometry.readout import READOUT_SIZE, steady_pixels
from sparkfsm.geometry.similarity import Similarity
from sparkfsm.geometry.tracks import Observations
from sparkfsm.geometry.vibration import Vibration

NO_MODEL = -1
MAX_ERROR_PX = 4.0  # This is COLMAP's limit for a reprojection error.
_SHARP_UP_TO_PX = 3072  # SIFT runs at half this size, so a larger photo's keypoints are no more precise.


def pixel_scale(sides_px: Ints | int) -> Floats:
    """What a limit in pixels is multiplied by, to mean the same in a photo with this longer side."""
    return np.asarray(np.maximum(sides_px / _SHARP_UP_TO_PX, 1.0))


def make_lens(model: CameraModel, params: Sequence[float] | Floats) -> Lenses:
    """The row that kernels read, from a camera's parameters in COLMAP's order."""
    lens = np.zeros(LENS_SIZE)
    lens[FX] = params[0]
    lens[FY] = params[model.focals - 1]
    lens[CAMERA_MODEL] = model.id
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
    principal_free: Flags  # (C,) the principal point is adjusted too
    readout_free: Flags  # (C,) the read-out time is adjusted, even that of a fixed camera

    @staticmethod
    def of(by_id: Mapping[int, Camera]) -> "Cameras":
        ids = sorted(by_id)
        cameras = [by_id[camera_id] for camera_id in ids]
        return Cameras(
            ids=np.array(ids),
            sizes=np.array([(camera.width, camera.height) for camera in cameras]),
            lenses=np.array([make_lens(camera.model, camera.params) for camera in cameras]),
            focal_known=np.array([camera.focal_source != FROM_MATCHES for camera in cameras]),
            fixed=np.array([camera.fixed for camera in cameras]),
            principal_free=np.array([camera.principal_free for camera in cameras]),
            readout_free=np.zeros(len(cameras), bool),
        )

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, row: int) -> Camera:
        """One camera. Of its focal length's source, it keeps only whether that was a guess."""
        lens = self.lenses[row]
        width, height = self.sizes[row].tolist()
        model = CAMERA_MODELS[int(lens[CAMERA_MODEL])]
        params = [*lens[: model.focals].tolist(), *lens[CX : DISTORTION + model.distortions].tolist()]
        source = FROM_USER if self.focal_known[row] else FROM_MATCHES
        return Camera(model, width, height, params, source, "", bool(self.fixed[row]), bool(self.principal_free[row]))

    def take(self, rows: Ints) -> "Cameras":
        return Cameras(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True)
class Scene:
    """Images and their poses. A "view" is a row of these arrays. Each model has its own coordinates."""

    image_ids: Ints  # (N,) ascending
    camera_rows: Ints  # (N,) into cameras
    cameras: Cameras
    models: Ints  # (N,) NO_MODEL for an image without a pose
    rotations: Rotations  # (N, 3, 3) cam_from_world
    centers: Positions  # (N, 3) as the middle row is read out
    velocities: Positions | None = None  # (N, 3) the centre's travel in a millisecond; only for a rolling shutter
    vibration: Vibration | None = None  # only for a rolling shutter that shakes
    held: Flags | None = None  # (N,) views whose pose is known; `with_poses` and `without` leave them as they are
    ranks: Ints | None = None  # (N,) the order of capture, if the matches bear it out; it jumps at each break
    # (N, READOUT_SIZE) Only a finished scene has these, in place of velocities and vibration. Its points are seen at
    # steady pixels, so the read-outs concern just its photos and their detected keypoints.
    readouts: Floats | None = None

    @staticmethod
    def without_poses(image_ids: Ints, camera_rows: Ints, cameras: Cameras) -> "Scene":
        count = len(image_ids)
        models = np.full(count, NO_MODEL)
        rotations = np.tile(np.eye(3), (count, 1, 1))
        return Scene(image_ids, camera_rows.astype(np.int64), cameras, models, rotations, np.zeros((count, 3)))

    def __len__(self) -> int:
        return len(self.image_ids)

    @property
    def posed(self) -> Flags:
        return np.asarray(self.models != NO_MODEL)

    @property
    def free(self) -> Flags:
        """(N,) the views that are not held."""
        return np.ones(len(self), bool) if self.held is None else ~self.held

    @property
    def held_models(self) -> Ints:
        """The models that may not be moved, since they have a held view."""
        return np.unique(self.models[~self.free])

    def model_weights(self) -> Ints:
        """The number of views of each model, and a last 0 that NO_MODEL indexes.

        When two models are joined, the lighter is moved. So a model with a held view weighs more than any other.
        """
        weights = np.r_[np.bincount(self.models[self.posed]), 0]
        weights[self.held_models] += len(self)
        return weights

    @property
    def focals_px(self) -> Floats:
        return self.cameras.lenses[self.camera_rows, FX]

    @property
    def sizes(self) -> Ints:
        """(N, 2) the width and height of each view."""
        return self.cameras.sizes[self.camera_rows]

    @property
    def has_motion(self) -> bool:
        """Whether projection allows for a travel or a turn during the read-out."""
        return self.velocities is not None or self.vibration is not None

    @property
    def pixel_scales(self) -> Floats:
        """(N,) the `pixel_scale` of each view."""
        return pixel_scale(self.cameras.sizes.max(1))[self.camera_rows]

    def limits_px(self, given: float = 0.0) -> Floats:
        """(N,) the largest reprojection error to accept. `given` is a user's limit, which is not scaled, or 0."""
        return np.full(len(self), given) if given else MAX_ERROR_PX * self.pixel_scales

    def views_of(self, image_ids: Ints) -> Ints:
        """The view of each image id. Every id must be in the scene."""
        return places_in(self.image_ids, image_ids)

    def take(self, views: Ints) -> "Scene":
        """These views alone, with just the cameras that they use."""
        used, rows = np.unique(self.camera_rows[views], return_inverse=True)
        poses = self.models[views], self.rotations[views], self.centers[views]
        velocities = None if self.velocities is None else self.velocities[views]
        vibration = None if self.vibration is None else self.vibration.take(views)
        held = None if self.held is None else self.held[views]
        ranks = None if self.ranks is None else self.ranks[views]
        readouts = None if self.readouts is None else self.readouts[views]
        cameras = self.cameras.take(used)
        return Scene(self.image_ids[views], rows, cameras, *poses, velocities, vibration, held, ranks, readouts)

    def without_motion(self) -> "Scene":
        """The same poses and lenses, with a global shutter."""
        return replace(self, velocities=None, vibration=None, readouts=None)

    def readout(self, view: int) -> Floats:
        """(READOUT_SIZE,) a finished view's motion during its read-out."""
        return np.zeros(READOUT_SIZE) if self.readouts is None else self.readouts[view]

    def steady_photo_pixels(self, view: int, pixels: Floats) -> Floats:
        """(n, 2) where a global shutter would have seen these pixels of a finished view's photo."""
        row = self.camera_rows[view]
        return steady_pixels(pixels, self.cameras.lenses[row], self.cameras.sizes[row], self.readout(view))

    def steady_pixels(self, seen: Observations) -> Floats:
        """(O, 2) the keypoints with any vibration taken out."""
        if self.vibration is None:
            return seen.pixels
        return self.vibration.steadied(self.views_of(seen.image_ids), seen.pixels)

    def sweeps(self) -> Positions:
        """(N, 3) how far a centre travels from one row of pixels to the next, for each millisecond of read-out."""
        if self.velocities is None:
            return np.zeros((len(self), 3))
        return np.asarray(self.velocities / self.cameras.sizes[self.camera_rows, 1:])

    def with_poses(self, views: Ints, models: Ints | int, rotations: Rotations, centers: Positions) -> "Scene":
        """A copy in which these views have these models and poses. Held views keep theirs."""
        scene = replace(self, models=self.models.copy(), rotations=self.rotations.copy(), centers=self.centers.copy())
        scene.models[views] = models
        scene.rotations[views] = rotations
        scene.centers[views] = centers
        if (held := self.held) is not None:
            scene.models[held] = self.models[held]
            scene.rotations[held] = self.rotations[held]
            scene.centers[held] = self.centers[held]
        return scene

    def with_fixed_cameras(self) -> "Scene":
        """A copy in which the intrinsics of all cameras are fixed."""
        return replace(self, cameras=replace(self.cameras, fixed=np.ones(len(self.cameras), bool)))

    def with_lenses(self, lenses: Lenses) -> "Scene":
        return replace(self, cameras=replace(self.cameras, lenses=lenses))

    def without(self, unposed: Flags) -> "Scene":
        """A copy in which the flagged views belong to no model, unless they are held."""
        return replace(self, models=np.where(unposed & self.free, NO_MODEL, self.models))

    def unposed(self) -> "Scene":
        """The same views with no pose at all, not even a held one."""
        return replace(Scene.without_poses(self.image_ids, self.camera_rows, self.cameras), ranks=self.ranks)

    def moved(self, model: int, new_from_old: Similarity) -> "Scene":
        """A copy in which a similarity has moved the views of one model."""
        views = np.flatnonzero(self.models == model)
        rotations = self.rotations[views] @ new_from_old.rotation.T
        scene = self.with_poses(views, model, rotations, new_from_old.apply(self.centers[views]))
        if self.velocities is None:
            return scene
        turned = new_from_old.scale * self.velocities @ new_from_old.rotation.T
        return replace(scene, velocities=np.where((self.models == model)[:, None], turned, self.velocities))

    def largest_first(self) -> "Scene":
        """The same scene with its models numbered 0, 1, ... by falling size."""
        _, model_of, sizes = np.unique(self.models[self.posed], return_inverse=True, return_counts=True)
        models = self.models.copy()
        models[self.posed] = np.argsort(np.argsort(-sizes, kind="stable"))[model_of]
        return replace(self, models=models)
