"""Reads a finished model's photos with their poses, as they were taken or undistorted, for the dense stages."""

from dataclasses import dataclass

import numpy as np

from sparkfsm.dense.cameras import View
from sparkfsm.dense.pictures import Picture, resampled, shrunk
from sparkfsm.geometry.numerics.arrays import Bytes, Flags
from sparkfsm.geometry.scene import Scene
from sparkfsm.store.photos import Photos, quick_size_px
from sparkfsm.store.workspace import Workspace


@dataclass(frozen=True)
class PosedPhotos:
    """The photos of a scene, each named by the number of its view. It can be sent to executors."""

    scene: Scene
    photos: Photos
    size_px: int  # an undistorted picture has the detail of its photo at this longer side

    @staticmethod
    def of(workspace: Workspace, scene: Scene) -> "PosedPhotos":
        return PosedPhotos(scene, Photos.of(workspace, scene.image_ids), workspace.options.dense.max_size_px)

    @property
    def absent(self) -> Flags:
        """(N,) the photos that were taken out of their folder, and so cannot be read."""
        return np.array(self.photos.images["absent"].fill_null(False))

    def view(self, number: int) -> View:
        """The photo's pose, its lens, and the ideal camera of its undistorted picture."""
        return View.of(self.scene, number, self.size_px)

    def longer_side_px(self, number: int) -> int:
        return int(self.scene.cameras.sizes[self.scene.camera_rows[number]].max())

    def undistorted(self, number: int) -> Picture:
        """The photo and its mask, as the view's ideal camera would have seen them."""
        rgb, visible = self.photos.read(number, quick_size_px(self.longer_side_px(number), self.size_px))
        if visible is None:
            visible = np.ones(rgb.shape[:2], np.uint8)
        return resampled(shrunk(Picture(rgb, visible), self.size_px), self.view(number))

    def as_taken(self, number: int, at_least_px: float) -> Bytes:
        """The photo with its distortion and without its mask, shrunk to no less than this longer side."""
        return self.photos.pixels(number, quick_size_px(self.longer_side_px(number), at_least_px)).rgb
