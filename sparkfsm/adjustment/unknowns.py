"""The unknowns of the adjustment: frames and sensors, as in COLMAP 4.

A frame is the images of one moment, and has the pose rig_from_world. A sensor has a mount (its cam_from_rig),
intrinsics and a read-out time. An image's pose is cam_from_rig @ rig_from_world. A lone photo is a frame of a rig with
one camera, whose mount is held at the identity.

A step is one vector of 6-wide slots: one for each frame, one for each free mount, each camera's free intrinsics,
padded, one for each view's vibration if that is modelled, and last one for each bias of a prior, such as a flight's GPS
offset. The slot of a pose has a small rotation, applied on the left, and a shift of the centre.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.cameras import CAMERA_MODELS
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions, Rotations, ceil_div
from sparkfsm.geometry.numerics.graphs import components
from sparkfsm.geometry.numerics.ragged import joined, ranges, starts_of
from sparkfsm.geometry.projection import CAMERA_MODEL, CX, CY, DISTORTION, FX, FY, LENS_SIZE, READOUT
from sparkfsm.geometry.rigs import Rigs, fit_rigs
from sparkfsm.geometry.scene import Scene

WIDTH = 6  # A slot is as wide as a pose, so that every block of the normal equations has one shape.
NO_SLOT = -1  # This stands for a held unknown, and pads a list of slots.
_FOCALS_AND_DISTORTION = np.array(
    [
        np.isin(range(LENS_SIZE), np.r_[: model.focals, DISTORTION : DISTORTION + model.distortions])
        for model in CAMERA_MODELS
    ]
)


@dataclass(frozen=True)
class Poses:
    """Frames in the world, or mounts in their rig."""

    rotations: Rotations  # (n, 3, 3) rig_from_world, or cam_from_rig
    centers: Positions  # (n, 3) of the rig in the world, or of the camera in the rig
    held: Flags  # (n,)

    def __len__(self) -> int:
        return len(self.held)

    def take(self, rows: Ints) -> "Poses":
        return Poses(self.rotations[rows], self.centers[rows], self.held[rows])

    def stepped(self, free_steps: Floats) -> "Poses":
        """Moves each pose that is not held by its row of `free_steps`, along a screw: the exponential of SE(3).

        A camera that turns about its scene then stays at its distance. A straight step would leave that arc, and fail.
        """
        if not len(free_steps):
            return self
        free = ~self.held
        rotations = self.rotations.copy()
        centers = self.centers.copy()
        turns = -np.einsum("nji,nj->ni", rotations[free], free_steps[:, :3])  # of the camera, in the world
        shifts = free_steps[:, 3:]
        angles = np.linalg.norm(turns, axis=1, keepdims=True).clip(1e-4)  # Below this, the factors are constant.
        across = np.cross(turns, shifts)
        inward = np.cross(turns, across)
        centers[free] += (
            shifts + (1 - np.cos(angles)) / angles**2 * across + (1 - np.sinc(angles / np.pi)) / angles**2 * inward
        )
        rotations[free] = Rotation.from_rotvec(free_steps[:, :3]).as_matrix() @ rotations[free]
        return Poses(rotations, centers, self.held)


@dataclass(frozen=True)
class Layout:
    """Where each unknown is in a step. Frame f has slot f, which stays zero if the frame is held."""

    mount_slots: Ints  # (M,) NO_SLOT for a held mount
    first_lens_slots: Ints  # (C + 1,)
    free_intrinsics: Flags  # (C, LENS_SIZE) the columns of each lens that its slots have, in their order
    first_bias_slot: int
    slots: int

    @staticmethod
    def of(frames: Poses, mounts: Poses, scene: Scene, biases: int) -> "Layout":
        cameras = scene.cameras
        free = _FOCALS_AND_DISTORTION[cameras.lenses[:, CAMERA_MODEL].astype(int)]
        free[:, CX] = free[:, CY] = cameras.principal_free
        free[cameras.fixed] = False
        free[:, READOUT] = cameras.readout_free
        slots_so_far = len(frames) + np.cumsum(~mounts.held)
        first_lens_slots = slots_so_far[-1] + starts_of(ceil_div(free.sum(1), WIDTH))
        first_bias_slot = int(first_lens_slots[-1]) + (len(scene) if scene.vibration else 0)
        mount_slots = np.where(mounts.held, NO_SLOT, slots_so_far - 1)
        return Layout(mount_slots, first_lens_slots, free, first_bias_slot, first_bias_slot + biases)

    def intrinsics(self) -> tuple[Ints, Ints, Ints]:
        """For each free intrinsic: its place in the flattened step, its camera, and its column in the lens."""
        cameras, columns = np.nonzero(self.free_intrinsics)
        nth = np.arange(len(cameras)) - starts_of(self.free_intrinsics.sum(1))[cameras]
        return WIDTH * self.first_lens_slots[cameras] + nth, cameras, columns


@dataclass(frozen=True)
class Unknowns:
    """The frames and the sensors at one estimate."""

    scene: Scene  # Its cameras have the intrinsics and read-out times. Its poses follow from the frames and mounts.
    frames: Poses  # (F,)
    mounts: Poses  # (M,) A camera has one in each model, since each model has its own scale.
    frame_rows: Ints  # (N,) of each view
    mount_rows: Ints  # (N,) of each view
    biases: Floats = field(default_factory=lambda: np.empty((0, 3)))  # (B, 3) Only priors depend on these.

    @staticmethod
    def of(scene: Scene, rigs: Rigs | None = None) -> "Unknowns":
        """The frames and mounts that come nearest to the scene's poses.

        A mount that `rigs` knows is held. So are the frame and the mount of each held view, which keeps its pose.
        """
        lone, frame_rows, mount_rows = np.ones(len(scene), bool), *np.zeros((2, len(scene)), np.int64)
        frame_parts: list[tuple[Rotations, Positions]] = []
        # The first mount is that of every lone photo.
        mount_parts: list[tuple[Rotations, Positions, Flags]] = [(np.eye(3)[None], np.zeros((1, 3)), np.ones(1, bool))]
        frame_count, mount_count = 0, 1
        for fit in fit_rigs(scene, rigs) if rigs else ():
            assert rigs is not None
            own_frames, own_mounts = fit.places(scene, rigs, fit.views)
            frame_rows[fit.views], mount_rows[fit.views] = frame_count + own_frames, mount_count + own_mounts
            frame_parts.append((fit.frame_rotations, fit.frame_centers))
            mount_parts.append((fit.rotations, fit.offsets, rigs.known[fit.cameras]))
            frame_count, mount_count = frame_count + len(fit.frames), mount_count + len(fit.cameras)
            lone[fit.views] = False
        frame_rows[lone] = frame_count + np.arange(lone.sum())
        frame_parts.append((scene.rotations[lone], scene.centers[lone]))

        rotations, centers = joined(frame_parts)
        frames, mounts = Poses(rotations, centers, np.zeros(len(centers), bool)), Poses(*joined(mount_parts))
        held_views = ~scene.free
        frames.held[frame_rows[held_views]] = mounts.held[mount_rows[held_views]] = True
        if not mounts.held.all():
            mounts.held[_missing_references(len(frames), mounts, frame_rows, mount_rows)] = True
        return Unknowns(scene, frames, mounts, frame_rows, mount_rows)._with_view_poses(held_views)

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.frames, self.mounts, self.scene, len(self.biases))

    def of_frames(self, values: Ints) -> Ints:
        """For each frame, the value that its first view has in `values` (N,)."""
        return values[np.unique(self.frame_rows, return_index=True)[1]]

    def stepped(self, step: Floats) -> "Unknowns":
        """The unknowns after a step (slots, 6). What is held stays the same to the last bit."""
        layout, lenses = self.layout, self.scene.cameras.lenses.copy()
        places, cameras, columns = layout.intrinsics()
        lenses[cameras, columns] += step.ravel()[places]
        one_focal = layout.free_intrinsics[:, FX] & ~layout.free_intrinsics[:, FY]
        lenses[one_focal, FY] = lenses[one_focal, FX]
        frames = self.frames.stepped(step[: len(self.frames)][~self.frames.held])
        mounts = self.mounts.stepped(step[len(self.frames) : layout.first_lens_slots[0]])
        scene = self.scene.with_lenses(lenses)
        if scene.vibration:
            turns = scene.vibration.turns + step[self.vibration_slots()[:, 0]] * ~scene.vibration.held[:, None]
            scene = replace(scene, vibration=replace(scene.vibration, turns=turns))
        biases = self.biases + step[layout.first_bias_slot :, :3]
        moved = replace(self, scene=scene, frames=frames, mounts=mounts, biases=biases)
        return moved._with_view_poses(frames.held[self.frame_rows] & mounts.held[self.mount_rows])

    def take(self, views: Ints) -> "Unknowns":
        """These views alone, with just the frames and sensors that they use."""
        frames, frame_rows = np.unique(self.frame_rows[views], return_inverse=True)
        mounts, mount_rows = np.unique(self.mount_rows[views], return_inverse=True)
        scene = self.scene.take(views)
        return Unknowns(scene, self.frames.take(frames), self.mounts.take(mounts), frame_rows, mount_rows)

    def slots_of(self, views: Ints) -> Ints:
        """The slots that `take(views)` has, in its order."""
        mount_slots = self.layout.mount_slots[np.unique(self.mount_rows[views])]
        cameras, firsts = np.unique(self.scene.camera_rows[views]), self.layout.first_lens_slots
        lens_slots = ranges(firsts[cameras], firsts[cameras + 1])
        of_poses = np.unique(self.frame_rows[views]), mount_slots[mount_slots != NO_SLOT]
        return np.concatenate([*of_poses, lens_slots, self.vibration_slots()[views].ravel()])

    def pose_slots(self) -> Ints:
        """(N, 1 or 2) the slot of each view's frame and, if any mount is free, that of its mount."""
        frame_slots = np.where(self.frames.held[self.frame_rows], NO_SLOT, self.frame_rows)
        if self.mounts.held.all():
            return frame_slots[:, None]
        return np.column_stack([frame_slots, self.layout.mount_slots[self.mount_rows]])

    def lens_slots(self) -> Ints:
        """(N, k) the slots of each view's intrinsics, padded."""
        firsts, cameras = self.layout.first_lens_slots, self.scene.camera_rows
        slots = firsts[cameras, None] + np.arange(np.diff(firsts).max())
        return np.where(slots < firsts[cameras + 1, None], slots, NO_SLOT)

    def vibration_slots(self) -> Ints:
        """(N, 0 or 1) the slot of each view's vibration, if that is modelled."""
        return np.arange(self.layout.first_lens_slots[-1], self.layout.first_bias_slot).reshape(len(self.scene), -1)

    def view_slots(self) -> Ints:
        """(N, k) all the slots that each view's observations depend on, ascending apart from NO_SLOT."""
        return np.ascontiguousarray(np.hstack([self.pose_slots(), self.lens_slots(), self.vibration_slots()]))

    def pose_jacobians(self, views: Ints) -> tuple[Ints, Floats]:
        """These views' `pose_slots` (n, k), and the derivatives (n, k, 6, 6) of each view's own pose by those slots."""
        slots, mounts = self.pose_slots()[views], self.mounts.take(self.mount_rows[views])
        world_from_rig = self.frames.rotations[self.frame_rows[views]].transpose(0, 2, 1)
        by_slot = np.tile(np.eye(WIDTH), (*slots.shape, 1, 1))
        by_slot[:, 0, :3, :3] = mounts.rotations
        by_slot[:, 0, 3:, :3] = np.cross(world_from_rig, mounts.centers[:, None])  # A turn swings the lever arm.
        by_slot[:, 1:, 3:, 3:] = world_from_rig[:, None]
        by_slot[slots == NO_SLOT] = 0
        return slots, by_slot

    def _with_view_poses(self, held: Flags) -> "Unknowns":
        """Poses each view by its frame and mount, but for the `held` ones, which rounding would move."""
        frames, mounts = self.frames.take(self.frame_rows), self.mounts.take(self.mount_rows)
        rotations = mounts.rotations @ frames.rotations
        centers = frames.centers + np.einsum("nji,nj->ni", frames.rotations, mounts.centers)
        rotations[held], centers[held] = self.scene.rotations[held], self.scene.centers[held]
        return replace(self, scene=replace(self.scene, rotations=rotations, centers=centers))


def _missing_references(frame_count: int, mounts: Poses, frame_rows: Ints, mount_rows: Ints) -> Ints:
    """One mount of each set that shares frames and has no held mount. Such a set could move against its frames."""
    first_of_set = components(len(mounts) + frame_count, mount_rows, len(mounts) + frame_rows)[: len(mounts)]
    return np.setdiff1d(first_of_set, first_of_set[mounts.held])
