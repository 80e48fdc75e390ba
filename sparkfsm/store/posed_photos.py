"""Reads a finished model's photos with their poses, as they were taken or undistorted, for the dense stages."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from sparkfsm.dense.cameras import View
from sparkfsm.dense.fixed_parts import without
from sparkfsm.dense.pictures import Picture, resampled, shrunk
from sparkfsm.dense.visits import visits_of
from sparkfsm.formats.photos.decoding import deep_values
from sparkfsm.geometry.numerics.arrays import Bytes, Flags, Floats, Ints, ceil_div
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import Scene
from sparkfsm.spark.arrow import column
from sparkfsm.store.photos import Photos, quick_size_px
from sparkfsm.store.workspace import Workspace

_SAMPLED = 16  # So many photos tell the range of all.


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

    def visits(self, on_map: Collection[int]) -> Ints:
        """(N,) each view's visit within its model. Off the map there is no ground to change, and so only one."""
        visits = np.zeros(len(self.scene), int)
        for model, views in groups(self.scene.models):
            if model in on_map:
                visits[views] = visits_of(column(self.photos.images, "taken_s")[views])
        return visits

    def value_range(self, numbers: Ints) -> tuple[float, float] | None:
        """The usual range of these photos' values, if all are measurements: one channel of over 8 bits."""
        if not self.photos.images["is_deep"].take(numbers).fill_null(False).to_numpy().all():
            return None
        sample = [self.measurements(number) for number in numbers[:: ceil_div(len(numbers), _SAMPLED)]]
        if any(each.ndim > 2 for each in sample):
            return None
        low, high = np.nanquantile(np.concatenate([each[::4, ::4].ravel() for each in sample]), [0.001, 0.999])
        return float(low), float(high if high > low else low + 1)

    def measurements(self, number: int) -> Floats:
        """The values of a photo of over 8 bits, as it was taken."""
        return deep_values(self.photos.file(number))

    def undistorted(self, number: int, fixed: Flags | None = None) -> Picture:
        """The photo and its mask, as the view's ideal camera would have seen them. `fixed` is masked too."""
        rgb, visible = self.photos.read(number, quick_size_px(self.longer_side_px(number), self.size_px))
        if visible is None:
            visible = np.ones(rgb.shape[:2], np.uint8)
        return resampled(shrunk(Picture(rgb, without(visible, fixed)), self.size_px), self.view(number))

    def as_taken(self, number: int, at_least_px: float) -> Bytes:
        """The photo with its distortion and without its mask, shrunk to no less than this longer side."""
        return self.photos.pixels(number, quick_size_px(self.longer_side_px(number), at_least_px)).rgb
