"""The consensus variables as one vector of 6-wide slots: a slot for each pose, then slots for free intrinsics.

A pose's slot holds a small rotation, applied on the left of cam_from_world, and a shift of the centre.
A camera's slots hold its focal lengths and distortion, padded. The principal point is never free.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.cameras import CAMERA_MODELS
from sparkfsm.geometry.projection import CAMERA_MODEL, DISTORTION, FY
from sparkfsm.geometry.scene import Scene
from sparkfsm.numerics.arrays import Floats, Ints, ceil_div
from sparkfsm.numerics.ragged import ranges, starts_of

WIDTH = 6
_FOCALS = np.array([model.focals for model in CAMERA_MODELS])
_DISTORTIONS = np.array([model.distortions for model in CAMERA_MODELS])


@dataclass(frozen=True)
class Layout:
    focals: Ints  # (C,) free focal lengths
    distortions: Ints  # (C,) free distortion parameters
    first_slots: Ints  # (C + 1,)

    @staticmethod
    def of(scene: Scene) -> "Layout":
        models, free = scene.cameras.lenses[:, CAMERA_MODEL].astype(int), ~scene.cameras.fixed
        focals, distortions = _FOCALS[models] * free, _DISTORTIONS[models] * free
        return Layout(focals, distortions, len(scene) + starts_of(ceil_div(focals + distortions, WIDTH)))

    @property
    def slots(self) -> int:
        return int(self.first_slots[-1])

    def intrinsics(self) -> tuple[Ints, Ints, Ints]:
        """For each free intrinsic: its place in the flat vector, its camera, and its column in the lens."""
        counts = self.focals + self.distortions
        cameras = np.repeat(np.arange(len(counts)), counts)
        nth = np.arange(len(cameras)) - starts_of(counts)[cameras]
        columns = np.where(nth < self.focals[cameras], nth, DISTORTION + nth - self.focals[cameras])
        return WIDTH * self.first_slots[cameras] + nth, cameras, columns


def stepped(scene: Scene, step: Floats) -> Scene:
    """The scene moved by `step` (slots, 6)."""
    layout, lenses = Layout.of(scene), scene.cameras.lenses.copy()
    places, cameras, columns = layout.intrinsics()
    lenses[cameras, columns] += step.ravel()[places]
    lenses[layout.focals == 1, FY] = lenses[layout.focals == 1, 0]
    rotations = Rotation.from_rotvec(step[: len(scene), :3]).as_matrix() @ scene.rotations
    return replace(scene.with_lenses(lenses), rotations=rotations, centers=scene.centers + step[: len(scene), 3:])


def slots_of(scene: Scene, layout: Layout, views: Ints) -> Ints:
    """The slots that `scene.take(views)` has, in its order."""
    cameras = np.unique(scene.camera_rows[views])
    return np.r_[views, ranges(layout.first_slots[cameras], layout.first_slots[cameras + 1])]
