"""Rigs from the tables, and the poses of their frames."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.rigs import NO_FRAME, Rigs, fit_rigs
from sparkfsm.geometry.scene import Scene
from sparkfsm.spark.arrow import Rows, column, from_records
from sparkfsm.spark.joins import rows_by_id
from sparkfsm.store.schemas import CAMERAS, FRAMES, IMAGES
from sparkfsm.store.workspace import Workspace


def frame_numbers(workspace: Workspace, images: Rows) -> Ints:
    """Returns the frame's number for each row of `images`, or NO_FRAME. Frames are numbered by rig, then by name."""
    cameras = workspace.collect(CAMERAS).select(["camera_id", "rig_id"])
    rig_ids = rows_by_id(cameras, "camera_id", images["camera_id"])["rig_id"]
    in_rig = np.flatnonzero(pc.and_(rig_ids.is_valid(), images["frame"].is_valid()))
    name_ranks = np.unique(column(images, "frame")[in_rig].astype(str), return_inverse=True)[1]
    keys = np.array(rig_ids.take(in_rig), np.int64) << 32 | name_ranks
    numbers = np.full(len(images), NO_FRAME)
    numbers[in_rig] = np.unique(keys, return_inverse=True)[1]
    return numbers


def rig_cameras(images: Rows) -> Ints:
    """Returns each image's camera id if it is in a rig, and else 0. Each camera of a rig has its own sequence."""
    return np.asarray(column(images, "camera_id") * np.array(images["frame"].is_valid()))


def _images(workspace: Workspace, scene: Scene) -> Rows:
    """Returns the row of `images` for each view."""
    return rows_by_id(workspace.collect(IMAGES), "image_id", scene.image_ids)


def read_rigs(workspace: Workspace, scene: Scene, among: Ints | None = None) -> Rigs | None:
    """The scene's rigs, or None if it has none. An image whose id is not in `among` stays a lone photo."""
    mounted = workspace.collect(CAMERAS).filter(
        pc.field("rig_id").is_valid() & pc.field("camera_id").isin(scene.cameras.ids)
    )
    if not len(mounted):
        return None
    frames = frame_numbers(workspace, _images(workspace, scene))
    if among is not None:
        frames[~np.isin(scene.image_ids, among)] = NO_FRAME
    count = len(scene.cameras)
    rigs = Rigs(frames, np.zeros(count, np.int64), np.full((count, 3, 3), np.nan), np.full((count, 3), np.nan))
    for camera in mounted.to_pylist():
        row = np.searchsorted(scene.cameras.ids, camera["camera_id"])
        pose = camera["cam_from_rig"]  # qw, qx, qy, qz, tx, ty, tz; or None if it is to be estimated
        rigs.rig_ids[row] = camera["rig_id"]
        if pose:
            rigs.rotations[row] = Rotation.from_quat(pose[:4], scalar_first=True).as_matrix()
            rigs.offsets[row] = -np.array(pose[4:]) @ rigs.rotations[row]
    return rigs


def with_references_alone(rigs: Rigs) -> Rigs:
    """Returns the rigs with every nonzero offset made unknown, so that it is estimated from the poses.

    Georeferencing may have changed a finished model's scale, and the given baselines then no longer fit it.
    """
    is_reference = np.isclose(rigs.rotations, np.eye(3)).all((1, 2)) & ~rigs.offsets.any(1)
    centred = is_reference | (rigs.known & ~rigs.offsets.any(1))
    return replace(rigs, offsets=np.where(centred[:, None], rigs.offsets, np.nan))


def frame_rows(workspace: Workspace, scene: Scene, rigs: Rigs | None) -> Rows:
    """Returns the rows of `frames`: the pose of each frame of each rig, fitted to the poses of its images."""
    if not rigs:
        return from_records(FRAMES.schema, [])
    names = _images(workspace, scene)["frame"]
    records = []
    for fit in fit_rigs(scene, with_references_alone(rigs)):
        first_views = fit.views[np.unique(rigs.frames[fit.views], return_index=True)[1]]
        quaternions = Rotation.from_matrix(fit.frame_rotations).as_quat(canonical=True, scalar_first=True)
        poses = np.c_[quaternions, fit.frame_centers]
        for view, pose in zip(first_views.tolist(), poses.tolist(), strict=True):
            rig_id = rigs.rig_ids[scene.camera_rows[view]]
            cells = scene.image_ids[view], names[view].as_py(), rig_id, scene.models[view], *pose
            records.append(dict(zip(FRAMES.schema.names, cells, strict=True)))
    return from_records(FRAMES.schema, records)
