"""Rigs from the tables, and the poses of their frames."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.rigs import NO_FRAME, Rigs, fit_rigs
from sparkfsm.geometry.scene import Scene
from sparkfsm.spark.arrow import Rows, column, from_records
from sparkfsm.store.schemas import CAMERAS, FRAMES, IMAGES
from sparkfsm.store.workspace import Workspace


def frame_numbers(workspace: Workspace, images: Rows) -> Ints:
    """The frame of each row of `images`, or NO_FRAME. Frames are numbered by rig, and then by name."""
    cameras, numbers = workspace.collect(CAMERAS), np.full(len(images), NO_FRAME)
    rig_ids = cameras["rig_id"].take(pc.index_in(images["camera_id"], cameras["camera_id"].combine_chunks()))
    rows = np.flatnonzero(pc.and_(rig_ids.is_valid(), images["frame"].is_valid()))
    names = np.unique(column(images, "frame")[rows].astype(str), return_inverse=True)[1]
    numbers[rows] = np.unique(np.array(rig_ids.take(rows), np.int64) << 32 | names, return_inverse=True)[1]
    return numbers


def rig_cameras(images: Rows) -> Ints:
    """The camera's id where it is in a rig, else 0. Each of a rig's cameras takes a sequence of its own."""
    return np.asarray(column(images, "camera_id") * np.array(images["frame"].is_valid()))


def _images(workspace: Workspace, scene: Scene) -> Rows:
    images = workspace.collect(IMAGES)
    return images.take(pc.index_in(scene.image_ids, images["image_id"].combine_chunks()))


def read_rigs(workspace: Workspace, scene: Scene, among: Ints | None = None) -> Rigs | None:
    """The scene's rigs, or None if it has none. An image whose id is not in `among` stays a lone photo."""
    mounted = workspace.collect(CAMERAS).filter(
        pc.field("rig_id").is_valid() & pc.field("camera_id").isin(scene.cameras.ids)
    )
    if not len(mounted):
        return None
    frames, count = frame_numbers(workspace, _images(workspace, scene)), len(scene.cameras)
    if among is not None:
        frames[~np.isin(scene.image_ids, among)] = NO_FRAME
    rigs = Rigs(frames, np.zeros(count, np.int64), np.full((count, 3, 3), np.nan), np.full((count, 3), np.nan))
    for camera in mounted.to_pylist():
        row, pose = np.searchsorted(scene.cameras.ids, camera["camera_id"]), camera["cam_from_rig"]
        rigs.rig_ids[row] = camera["rig_id"]
        if pose:
            rigs.rotations[row] = Rotation.from_quat(pose[:4], scalar_first=True).as_matrix()
            rigs.offsets[row] = -np.array(pose[4:]) @ rigs.rotations[row]
    return rigs


def with_references_alone(rigs: Rigs) -> Rigs:
    """Forgets the known baselines, since a map may have changed a finished model's scale. Its poses give them."""
    is_reference = np.isclose(rigs.rotations, np.eye(3)).all((1, 2)) & ~rigs.offsets.any(1)
    centred = is_reference | (rigs.known & ~rigs.offsets.any(1))
    return replace(rigs, offsets=np.where(centred[:, None], rigs.offsets, np.nan))


def frame_rows(workspace: Workspace, scene: Scene, rigs: Rigs | None) -> Rows:
    records, names = [], _images(workspace, scene)["frame"]
    for fit in fit_rigs(scene, with_references_alone(rigs)) if rigs else []:
        assert rigs is not None
        firsts = fit.views[np.unique(rigs.frames[fit.views], return_index=True)[1]]
        poses = np.c_[Rotation.from_matrix(fit.frame_rotations).as_quat(True, scalar_first=True), fit.frame_centers]
        for view, pose in zip(firsts.tolist(), poses.tolist(), strict=True):
            ids = scene.image_ids[view], names[view].as_py(), rigs.rig_ids[scene.camera_rows[view]], scene.models[view]
            records.append(dict(zip(FRAMES.schema.names, (*ids, *pose), strict=True)))
    return from_records(FRAMES.schema, records)
