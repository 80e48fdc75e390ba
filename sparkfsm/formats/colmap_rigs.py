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
_CAMERA = 0  # the kind of sensor


def rig_files(scene: Scene, rigs: Rigs) -> dict[str, bytes]:
    """Of one model. A rig has its reference camera's id, and a frame its least image's. A lone image is a frame too."""
    camera_ids, rig_records, frame_records = scene.cameras.ids[scene.camera_rows], [], []

    def add_frame(views: Ints, rig_id: int, pose: Floats) -> None:
        data = (struct.pack("<iIQ", _CAMERA, camera_ids[view], scene.image_ids[view]) for view in views)
        frame_records.append(
            struct.pack("<II7dI", scene.image_ids[views[0]], rig_id, *pose, len(views)) + b"".join(data)
        )

    for fit in fit_rigs(scene, rigs):
        frames, cameras = fit.places(scene, rigs, fit.views)
        present = np.unique(cameras)
        unturned = np.linalg.norm(fit.rotations[present] - np.eye(3), axis=(1, 2)) + np.linalg.norm(
            fit.offsets[present], axis=1
        )
        reference, others = present[unturned.argmin()], np.delete(present, unturned.argmin())
        turn, ids = fit.rotations[reference], scene.cameras.ids[fit.cameras]
        mounts = colmap_poses(fit.rotations[others] @ turn.T, (fit.offsets[others] - fit.offsets[reference]) @ turn.T)
        sensors = (
            struct.pack("<iIB7d", _CAMERA, ids[other], 1, *pose) for other, pose in zip(others, mounts, strict=True)
        )
        rig_records.append(
            struct.pack("<IIiI", ids[reference], len(present), _CAMERA, ids[reference]) + b"".join(sensors)
        )
        poses = colmap_poses(*fit.poses(np.arange(len(fit.frames)), np.full(len(fit.frames), reference)))
        for frame, rows in groups(frames):
            add_frame(fit.views[rows], ids[reference], poses[frame])
    lone = np.flatnonzero(rigs.frames == NO_FRAME)
    rig_records += [struct.pack("<IIiI", each, 1, _CAMERA, each) for each in np.unique(camera_ids[lone])]
    for view, pose in zip(lone, colmap_poses(scene.rotations[lone], scene.centers[lone]), strict=True):
        add_frame(np.array([view]), camera_ids[view], pose)
    return {
        name: count_header(len(each)) + b"".join(each) for name, each in ((RIGS, rig_records), (FRAMES, frame_records))
    }


def colmap_poses(rotations: Rotations, centers: Positions) -> Floats:
    """(n, 7) qw, qx, qy, qz, tx, ty, tz"""
    quaternions = Rotation.from_matrix(rotations).as_quat(canonical=True, scalar_first=True)
    return np.c_[quaternions, -np.einsum("nij,nj->ni", rotations, centers)]
