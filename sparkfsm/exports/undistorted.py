"""Undistorted photos, made on executors, with a COLMAP model or nerfstudio's `transforms.json` that fits them."""

import json
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePosixPath

import numpy as np
import pyarrow.compute as pc

from sparkfsm.errors import InputError
from sparkfsm.exports.clouds import write_ply
from sparkfsm.exports.colmap import image_names, write_models
from sparkfsm.exports.destination import PICTURES
from sparkfsm.exports.freshness import changed_photo, has_digest
from sparkfsm.exports.target import Target
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.numerics.arrays import Flags, Floats
from sparkfsm.photos.decoding import decode
from sparkfsm.photos.undistortion import pinhole_pixels, pinholes, source_pixels, undistorted_jpeg
from sparkfsm.spark.files import Folder, is_remote, write_file
from sparkfsm.spark.spread import MESSAGES, Record, chunks, map_items, message, shared, stream
from sparkfsm.workspace.scenes import final_model
from sparkfsm.workspace.schemas import IMAGES
from sparkfsm.workspace.workspace import Workspace

_PHOTOS_PER_TASK = 8, 16  # least and most
_OPENGL_FROM_COLMAP = np.diag([1.0, -1.0, -1.0])


@dataclass(frozen=True)
class Undistorted:
    scene: Scene
    pinholes: Cameras
    names: list[str]  # (N,) of the photos
    flat_names: list[str]  # (N,) of the new files

    def change(self, image_id: int, pixels: Floats) -> tuple[str, Floats]:
        view = int(np.searchsorted(self.scene.image_ids, image_id))
        row = self.scene.camera_rows[view]
        return self.flat_names[view], pinhole_pixels(pixels, self.scene.cameras.lenses[row], self.pinholes.lenses[row])


@dataclass(frozen=True)
class _Photos:
    folders: tuple[Folder, Folder]  # of the input, and of the cut frames
    was_cut: Flags  # (N,)
    digests: list[str]  # (N,)

    def read(self, view: int, name: str) -> bytes:
        """The very file that the model was made from."""
        files, folder = self.folders[int(self.was_cut[view])]
        try:
            photo = files.read(f"{folder}/{name}")
        except FileNotFoundError:
            raise InputError(
                f"{folder}/{name} is gone, and this export needs it. If the photos have moved, give their new place "
                "to `sparkfsm run`, then export."
            ) from None
        if not has_digest(photo, self.digests[view]):
            raise changed_photo(f"{folder}/{name}")
        return photo


def flat_names(names: list[str]) -> list[str]:
    """ASCII, without folders, spaces or inner dots, and distinct in any letter case."""
    taken: dict[str, str] = {}
    for name in names:
        letters = (
            unicodedata.normalize("NFKD", str(PurePosixPath(name).with_suffix(""))).encode("ascii", "ignore").decode()
        )
        stem = re.sub(r"[^\w-]+", "_", letters)[-200:] or "photo"
        while stem.lower() in taken:
            stem += f"_{len(taken)}"
        taken[stem.lower()] = f"{stem}.jpg"
    return list(taken.values())


def write_colmap(workspace: Workspace, target: Target) -> None:
    done = _write_photos(workspace, target)
    scene = replace(done.scene, cameras=done.pinholes)
    write_models(workspace, scene, target.files, lambda _: f"{target.path}/sparse/0", done.change)
    # Splat trainers open sparse/0; OpenMVS and COLMAP's dense tools open sparse.
    replace(target, path=f"{target.path}/sparse").copy_model(target.files, f"{target.path}/sparse/0")


def write_nerfstudio(workspace: Workspace, target: Target) -> None:
    done, frames = _write_photos(workspace, target), []
    for view, row in enumerate(done.scene.camera_rows):
        world_from_cam = np.eye(4)
        world_from_cam[:3] = np.c_[done.scene.rotations[view].T @ _OPENGL_FROM_COLMAP, done.scene.centers[view]]
        frame: dict[str, object] = dict(zip(("fl_x", "fl_y", "cx", "cy"), done.pinholes[row].params, strict=True))
        frame |= dict(zip("wh", done.pinholes.sizes[row].tolist(), strict=True))
        frame |= {"file_path": f"{PICTURES}/{done.flat_names[view]}", "colmap_im_id": int(done.scene.image_ids[view])}
        frames.append(frame | {"transform_matrix": world_from_cam.tolist()})
    # A scene for splatting is often published, and nerfstudio has no use for where on earth it is.
    write_ply(workspace, replace(target, path=f"{target.path}/sparse_pc.ply", crs=None))
    # nerfstudio would take the tops of the pictures for up, and tip over a flight or portrait photos.
    transforms = {
        "camera_model": "OPENCV",
        "orientation_override": "none",
        "ply_file_path": "sparse_pc.ply",
        "frames": frames,
    }
    write_file(target.files, f"{target.path}/transforms.json", json.dumps(transforms, indent=1).encode())


def _write_photos(workspace: Workspace, target: Target) -> Undistorted:
    if workspace.summary_of("ingest")["database"]:
        raise InputError("This workspace was made from a database, and has no photos. Use colmap image_undistorter.")
    scene, engine = final_model(workspace, target.model), workspace.engine
    names = image_names(workspace, scene)
    plan = Undistorted(scene, pinholes(scene.cameras), names, flat_names(names))
    images = workspace.collect(IMAGES, "image_id", "source", "digest")
    images = images.take(pc.index_in(scene.image_ids, images["image_id"].combine_chunks()))
    photos = _Photos(workspace.picture_folders(), np.array(images["source"].is_valid()), images["digest"].to_pylist())
    tasks = chunks(np.argsort(scene.camera_rows, kind="stable").tolist(), *_PHOTOS_PER_TASK)
    work = workspace.counted(shared(engine.context, partial(_undistort, plan, photos, target)), len(scene), "photos")
    for view, made in stream(map_items(engine.context, tasks, work, MESSAGES)):
        if isinstance(made, InputError):
            raise made
        if made is not None:
            write_file(target.files, f"{target.path}/{PICTURES}/{plan.flat_names[view]}", made)
    return plan


def _undistort(plan: Undistorted, photos: _Photos, target: Target, views: list[int]) -> Iterator[Record]:
    """An executor writes to a remote place itself. A local one is the driver's disk, so the photo goes there."""
    mapped = None
    for view in views:
        try:
            original = photos.read(view, plan.names[view])
        except InputError as error:  # Spark would try a failed task again, and bury the cause
            yield message(view, error)
            return
        if (row := plan.scene.camera_rows[view]) != mapped:
            mapped, sources = row, source_pixels(plan.scene.cameras, plan.pinholes, row)
        data = undistorted_jpeg(decode(original).rgb, sources)
        if is_remote(target.path):
            write_file(target.files, f"{target.path}/{PICTURES}/{plan.flat_names[view]}", data)
        yield message(view, None if is_remote(target.path) else data)
