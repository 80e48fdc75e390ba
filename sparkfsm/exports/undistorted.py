"""Undistorted photos, made on executors, with a COLMAP model or nerfstudio's `transforms.json` that fits them."""

import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePosixPath

import numpy as np

from sparkfsm.errors import InputError
from sparkfsm.exports.clouds import write_float_ply
from sparkfsm.exports.colmap import write_models
from sparkfsm.exports.destination import DOWNSCALES, MASKS, PICTURES
from sparkfsm.exports.target import Target
from sparkfsm.formats.photos.orientation import QUARTER_TURNS
from sparkfsm.formats.photos.undistortion import (
    mask_png,
    picture_jpeg,
    pinhole_pixels,
    pinholes,
    source_pixels,
    turned_pixels,
    turned_scene,
    undistorted_picture,
)
from sparkfsm.formats.poses import OPENGL_FROM_COLMAP
from sparkfsm.formats.text import as_text_cell
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import column
from sparkfsm.spark.spread import MESSAGES, Record, chunks, map_items, message, shared, stream
from sparkfsm.store.photos import Photos
from sparkfsm.store.scenes import final_model
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import is_remote, write_file

_MIN_PHOTOS_PER_TASK = 8  # A task works out its camera's warp once, and this many photos pay for that.
_MAX_PHOTOS_PER_TASK = 16  # The driver holds the files of one task at a time.
_NAMES = "names.csv"
_STEREO_FOLDERS = "depth_maps", "normal_maps", "consistency_graphs"
_STEREO_SOURCES = 20  # COLMAP's own default: it compares a picture with this many others.


@dataclass(frozen=True)
class Undistorted:
    scene: Scene
    pinholes: Cameras
    turns: Ints  # (N,) the quarter turns against the clock that make each picture upright
    flat_names: list[str]  # (N,) of the new files

    def upright_scene(self) -> Scene:
        return turned_scene(replace(self.scene, cameras=self.pinholes), self.turns)

    def change(self, image_id: int, pixels: Floats) -> tuple[str, Floats]:
        view = int(np.searchsorted(self.scene.image_ids, image_id))
        row = self.scene.camera_rows[view]
        pixels = pinhole_pixels(pixels, self.scene.cameras.lenses[row], self.pinholes.lenses[row])
        return self.flat_names[view], turned_pixels(pixels, self.pinholes.sizes[row], self.turns[view])

    def picture_path(self, view: int, factor: int = 1) -> str:
        return f"{_folder(PICTURES, factor)}/{self.flat_names[view]}"

    def mask_path(self, view: int, factor: int = 1) -> str:
        return f"{_folder(MASKS, factor)}/{self.flat_names[view]}.png"


def _folder(name: str, factor: int) -> str:
    return name if factor == 1 else f"{name}_{factor}"


def _factors(target: Target) -> tuple[int, ...]:
    return (1, *DOWNSCALES) if target.downscale else (1,)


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
    done, _ = _write_photos(workspace, target)
    write_models(workspace, done.upright_scene(), target.files, lambda _: f"{target.path}/sparse/0", done.change)
    # Splat trainers open sparse/0; OpenMVS and COLMAP's dense tools open sparse.
    replace(target, path=f"{target.path}/sparse").copy_model(target.files, f"{target.path}/sparse/0")
    _write_stereo_folder(target, done.flat_names)


def _write_stereo_folder(target: Target, names: list[str]) -> None:
    """What COLMAP's `patch_match_stereo` and `stereo_fusion` expect of `image_undistorter`."""
    files = {
        "stereo/patch-match.cfg": "".join(f"{name}\n__auto__, {_STEREO_SOURCES}\n" for name in names).encode(),
        "stereo/fusion.cfg": "".join(f"{name}\n" for name in names).encode(),
    }
    # COLMAP does not make these folders, and an object store has no empty ones.
    _write_files(target, files | {f"stereo/{folder}/.keep": b"" for folder in _STEREO_FOLDERS})


def write_nerfstudio(workspace: Workspace, target: Target) -> None:
    done, has_masks = _write_photos(workspace, target)
    scene, frames = done.upright_scene(), []
    for view, row in enumerate(scene.camera_rows):
        world_from_cam = np.eye(4)
        world_from_cam[:3] = np.c_[scene.rotations[view].T @ OPENGL_FROM_COLMAP, scene.centers[view]]
        frame: dict[str, object] = dict(zip(("fl_x", "fl_y", "cx", "cy"), scene.cameras[row].params, strict=True))
        frame |= dict(zip("wh", scene.cameras.sizes[row].tolist(), strict=True))
        frame |= {"file_path": done.picture_path(view), "colmap_im_id": int(scene.image_ids[view])}
        frame |= {"mask_path": done.mask_path(view)} if has_masks else {}
        frames.append(frame | {"transform_matrix": world_from_cam.tolist()})
    # A scene for splatting is often published, and nerfstudio has no use for where on earth it is.
    write_float_ply(workspace, replace(target, path=f"{target.path}/sparse_pc.ply", crs=None))
    # nerfstudio would take the tops of the pictures for up, and tip over a flight or portrait photos.
    transforms = {
        "camera_model": "OPENCV",
        "orientation_override": "none",
        "ply_file_path": "sparse_pc.ply",
        **({"refuted": target.warning} if target.warning else {}),
        "frames": frames,
    }
    write_file(target.files, f"{target.path}/transforms.json", json.dumps(transforms, indent=1).encode())


def _write_photos(workspace: Workspace, target: Target) -> tuple[Undistorted, bool]:
    """Writes the pictures, their masks and the list of names. The flag says whether there are masks."""
    if workspace.told(Ingested).database:
        raise InputError("This workspace was made from a database, and has no photos. Use colmap image_undistorter.")
    scene, engine = final_model(workspace, target.model), workspace.engine
    photos = Photos.of(workspace, scene.image_ids)
    images = photos.images
    # A rig's camera has one pose in its rig, so its pictures cannot be turned one by one.
    turns = QUARTER_TURNS[column(images, "orientation")] * np.array(images["frame"].is_null())
    names = images["name"].to_pylist()
    plan = Undistorted(scene, pinholes(scene.cameras), turns, flat_names(names))
    tasks = chunks(np.argsort(scene.camera_rows, kind="stable").tolist(), _MIN_PHOTOS_PER_TASK, _MAX_PHOTOS_PER_TASK)
    work = workspace.counted(shared(engine.context, partial(_undistort, plan, photos, target)), len(scene), "photos")
    masked = np.zeros(len(scene), bool)
    for view, made in stream(map_items(engine.context, tasks, work, MESSAGES)):
        if isinstance(made, InputError):
            raise made
        masked[view], unwritten = made
        _write_files(target, unwritten)
    if masked.any():
        _write_white_masks(plan, target, np.flatnonzero(~masked))
    _write_names(target, names, plan.flat_names)
    return plan, bool(masked.any())


def _undistort(plan: Undistorted, photos: Photos, target: Target, views: list[int]) -> Iterator[Record]:
    """An executor writes to a remote place itself. A local one is the driver's disk, so the files go there."""
    mapped = None
    for view in views:
        try:
            rgb, visible = photos.read(view)
        except InputError as error:  # Spark would try a failed task again, and bury the cause.
            yield message(view, error)
            return
        if (row := plan.scene.camera_rows[view]) != mapped:
            mapped, sources = row, source_pixels(plan.scene.cameras, plan.pinholes, row)
        picture, mask = undistorted_picture(rgb, visible, sources, plan.turns[view])
        files = {plan.picture_path(view, factor): picture_jpeg(picture, factor) for factor in _factors(target)}
        if mask is not None:
            files |= {plan.mask_path(view, factor): mask_png(mask, factor) for factor in _factors(target)}
        if is_remote(target.path):
            _write_files(target, files)
            files = {}
        yield message(view, (mask is not None, files))


def _write_files(target: Target, files: dict[str, bytes]) -> None:
    for name, data in files.items():
        write_file(target.files, f"{target.path}/{name}", data)


def _write_white_masks(plan: Undistorted, target: Target, views: Ints) -> None:
    """Trainers need a mask for every picture or for none."""
    scene = plan.upright_scene()
    for row, some in groups(scene.camera_rows[views]):
        for factor in _factors(target):
            white = mask_png(np.ones(scene.cameras.sizes[row, ::-1], np.uint8), factor)
            _write_files(target, {plan.mask_path(view, factor): white for view in views[some]})


def _write_names(target: Target, names: list[str], new_names: list[str]) -> None:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(["photo", "exported"])
    writer.writerows(map(as_text_cell, pair) for pair in zip(names, new_names, strict=True))
    _write_files(target, {_NAMES: text.getvalue().encode("utf-8-sig")})  # Excel needs the byte order mark.
