"""COLMAP 4's `rigs.bin` and `frames.bin`. Where they exist it takes the poses from them, so they cover every image."""

import struct

import numpy as np
from scipy.spatial.transform import Rotation

from sparkfsm.formats.colmap_model import count_header
from sparkfsm.geometry.numerics.arrays import Floats, Ints, Positions, Rotations
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.rigs import NO_FRAME, Rigs, fit_rigs
from sparkfsm.geometry.scene import Scene

RIGS = "rigs.bin"
FRAMES = "frames.bin"
_CAMERA = 0  # COLMAP's number of this type of sensor.
_HAS_POSE = 1  # This flag says that a sensor's pose in its rig follows.


def rig_files(scene: Scene, rigs: Rigs) -> dict[str, bytes]:
    """Returns the content of `rigs.bin` and `frames.bin` for one model, by the files' names.

    A rig has its reference camera's id, and a frame its least image's. An image that is in no rig is a frame of its
    own, in a rig of one camera.
    """
    rig_records = []
    frame_records = []
    for fit in fit_rigs(scene, rigs):
        frames, cameras = fit.places(scene, rigs, fit.views)
        camera_ids = scene.cameras.ids[fit.cameras]
        # COLMAP's reference has the rig's own pose, so the camera nearest to that pose among this model's is taken.
        present = np.unique(cameras)
        turns = np.linalg.norm(fit.rotations[present] - np.eye(3), axis=(1, 2))
        shifts = np.linalg.norm(fit.offsets[present], axis=1)
        nearest = (turns + shifts).argmin()
        reference = present[nearest]
        others = np.delete(present, nearest)
        rig_from_reference = fit.rotations[reference].T
        cams_from_reference = colmap_poses(
            fit.rotations[others] @ rig_from_reference,
            (fit.offsets[others] - fit.offsets[reference]) @ rig_from_reference,
        )
        rig_records.append(_rig_record(camera_ids[reference], camera_ids[others], cams_from_reference))
        poses = colmap_poses(*fit.poses(np.arange(len(fit.frames)), np.full(len(fit.frames), reference)))
        for frame, rows in groups(frames):
            frame_records.append(_frame_record(scene, fit.views[rows], camera_ids[reference], poses[frame]))

    lone_views = np.flatnonzero(rigs.frames == NO_FRAME)
    lone_camera_ids = scene.cameras.ids[scene.camera_rows[lone_views]]
    lone_poses = colmap_poses(scene.rotations[lone_views], scene.centers[lone_views])
    for camera_id in np.unique(lone_camera_ids):
        rig_records.append(_rig_record(camera_id, np.empty(0, int), np.empty((0, 7))))
    for view, camera_id, pose in zip(lone_views, lone_camera_ids, lone_poses, strict=True):
        frame_records.append(_frame_record(scene, np.array([view]), camera_id, pose))
    return {
        RIGS: count_header(len(rig_records)) + b"".join(rig_records),
        FRAMES: count_header(len(frame_records)) + b"".join(frame_records),
    }


def _rig_record(reference_id: int, other_ids: Ints, cams_from_reference: Floats) -> bytes:
    head = struct.pack("<IIiI", reference_id, 1 + len(other_ids), _CAMERA, reference_id)
    sensors = (
        struct.pack("<iIB7d", _CAMERA, camera_id, _HAS_POSE, *pose)
        for camera_id, pose in zip(other_ids, cams_from_reference, strict=True)
    )
    return head + b"".join(sensors)


def _frame_record(scene: Scene, views: Ints, rig_id: int, rig_from_world: Floats) -> bytes:
    image_ids = scene.image_ids[views]
    camera_ids = scene.cameras.ids[scene.camera_rows[views]]
    head = struct.pack("<II7dI", image_ids[0], rig_id, *rig_from_world, len(views))
    images = (struct.pack("<iIQ", _CAMERA, *ids) for ids in zip(camera_ids, image_ids, strict=True))
    return head + b"".join(images)


def colmap_poses(rotations: Rotations, centers: Positions) -> Floats:
    """Returns each cam_from_world as COLMAP writes it (n, 7): qw, qx, qy, qz, tx, ty, tz."""
    quaternions = Rotation.from_matrix(rotations).as_quat(canonical=True, scalar_first=True)
    return np.c_[quaternions, -np.einsum("nij,nj->ni", rotations, centers)]
