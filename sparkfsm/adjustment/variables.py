"""The consensus variables as one vector of 6-wide slots: a slot for each pose, then slots for free intrinsics.

A pose's slot holds a small rotation, applied on the left of cam_from_world, and a shift of the centre.
A camera's slots hold its focal lengths and distortion, padded; its principal point and read-out only where freed.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.cameras import CAMERA_MODELS
from sparkfsm.geometry.projection import CAMERA_MODEL, CX, CY, DISTORTION, FX, FY, LENS_SIZE, READOUT
from sparkfsm.geometry.scene import Scene
from sparkfsm.numerics.arrays import Flags, Floats, Ints, ceil_div
from sparkfsm.numerics.ragged import ranges, starts_of

WIDTH = 6
_USUALLY_FREE = np.array(
    [
        np.isin(range(LENS_SIZE), np.r_[: model.focals, DISTORTION : DISTORTION + model.distortions])
        for model in CAMERA_MODELS
    ]
)


@dataclass(frozen=True)
class Layout:
    free: Flags  # (C, LENS_SIZE) the columns of each lens that are variables, in their order
    first_slots: Ints  # (C + 1,)

    @staticmethod
    def of(scene: Scene) -> "Layout":
        cameras = scene.cameras
        free = _USUALLY_FREE[cameras.lenses[:, CAMERA_MODEL].astype(int)]
        free[:, CX] = free[:, CY] = cameras.principal_free
        free[cameras.fixed] = False
        free[:, READOUT] = cameras.readout_free
        return Layout(free, len(scene) + starts_of(ceil_div(free.sum(1), WIDTH)))

    @property
    def slots(self) -> int:
        return int(self.first_slots[-1])

    def intrinsics(self) -> tuple[Ints, Ints, Ints]:
        """For each free intrinsic: its place in the flat vector, its camera, and its column in the lens."""
        cameras, columns = np.nonzero(self.free)
        nth = np.arange(len(cameras)) - starts_of(self.free.sum(1))[cameras]
        return WIDTH * self.first_slots[cameras] + nth, cameras, columns


def stepped(scene: Scene, step: Floats) -> Scene:
    """The scene moved by `step` (slots, 6)."""
    layout, lenses = Layout.of(scene), scene.cameras.lenses.copy()
    places, cameras, columns = layout.intrinsics()
    lenses[cameras, columns] += step.ravel()[places]
    one_focal = layout.free[:, FX] & ~layout.free[:, FY]
    lenses[one_focal, FY] = lenses[one_focal, FX]
    rotations = Rotation.from_rotvec(step[: len(scene), :3]).as_matrix() @ scene.rotations
    return replace(scene.with_lenses(lenses), rotations=rotations, centers=scene.centers + step[: len(scene), 3:])


def slots_of(scene: Scene, layout: Layout, views: Ints) -> Ints:
    """The slots that `scene.take(views)` has, in its order."""
    cameras = np.unique(scene.camera_rows[views])
    return np.r_[views, ranges(layout.first_slots[cameras], layout.first_slots[cameras + 1])]
