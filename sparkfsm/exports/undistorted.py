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
from sparkfsm.exports.colmap import ImageChange, write_models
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
    """The plan of an export: the camera, the turn and the name that each view's picture gets."""

    scene: Scene
    pinholes: Cameras  # for each camera of the scene, the one without distortion that replaces it
    turns: Ints  # (N,) the quarter turns against the clock that make each picture upright
    flat_names: list[str]  # (N,) of the new files

    def upright_scene(self) -> Scene:
        return turned_scene(replace(self.scene.without_motion(), cameras=self.pinholes), self.turns)

    def exported_keypoints(self, image_id: int, pixels: Floats) -> tuple[str, Floats]:
        """An image's new name, and where its steady keypoints (K, 2) lie in the undistorted and upright picture."""
        view = int(np.searchsorted(self.scene.image_ids, image_id))
        row = self.scene.camera_rows[view]
        pixels = pinhole_pixels(pixels, self.scene.cameras.lenses[row], self.pinholes.lenses[row])
        return self.flat_names[view], turned_pixels(pixels, self.pinholes.sizes[row], self.turns[view])

    def picture_path(self, view: int, factor: int = 1) -> str:
        return f"{_folder(PICTURES, factor)}/{self.flat_names[view]}"

    def mask_path(self, view: int, factor: int = 1) -> str:
        return f"{_folder(MASKS, factor)}/{self.flat_names[view]}.png"


@dataclass(frozen=True)
class _Picture:
    """What a task tells the driver of one photo that it has undistorted."""

    has_mask: bool
    unwritten_files: dict[str, bytes]  # by their paths in the export; empty if the task has written them itself


@dataclass(frozen=True)
class _Unreadable:
    """A photo is gone or has changed. A task that raised this would be tried again, and Spark would bury the cause."""

    error: InputError


def _folder(name: str, factor: int) -> str:
    return name if factor == 1 else f"{name}_{factor}"


def _shrink_factors(target: Target) -> tuple[int, ...]:
    return (1, *DOWNSCALES) if target.wishes.downscale else (1,)


def flat_names(names: list[str]) -> list[str]:
    """New names for the pictures: ASCII, without folders, spaces or inner dots, and distinct in any letter case."""
    taken: dict[str, str] = {}
    for name in names:
        without_suffix = str(PurePosixPath(name).with_suffix(""))
        letters = unicodedata.normalize("NFKD", without_suffix).encode("ascii", "ignore").decode()
        stem = re.sub(r"[^\w-]+", "_", letters)[-200:] or "photo"
        while stem.lower() in taken:
            stem += f"_{len(taken)}"
        taken[stem.lower()] = f"{stem}.jpg"
    return list(taken.values())


def write_colmap(workspace: Workspace, target: Target) -> None:
    """Writes the folder that COLMAP's `image_undistorter` would."""
    plan, _ = _write_photos(workspace, target)
    change = ImageChange(plan.scene, plan.exported_keypoints)
    write_models(workspace, plan.upright_scene(), target.files, lambda _: f"{target.path}/sparse/0", change)
    # Splat trainers open sparse/0; OpenMVS and COLMAP's dense tools open sparse.
    replace(target, path=f"{target.path}/sparse").copy_model(target.files, f"{target.path}/sparse/0")
    _write_stereo_folder(target, plan.flat_names)


def _write_stereo_folder(target: Target, names: list[str]) -> None:
    """Writes what COLMAP's `patch_match_stereo` and `stereo_fusion` expect of `image_undistorter`."""
    files = {
        "stereo/patch-match.cfg": "".join(f"{name}\n__auto__, {_STEREO_SOURCES}\n" for name in names).encode(),
        "stereo/fusion.cfg": "".join(f"{name}\n" for name in names).encode(),
    }
    # COLMAP does not make these folders, and an object store has no empty ones.
    _write_files(target, files | {f"stereo/{folder}/.keep": b"" for folder in _STEREO_FOLDERS})


def write_nerfstudio(workspace: Workspace, target: Target) -> None:
    """Writes the pictures, `transforms.json` and the sparse points."""
    plan, has_masks = _write_photos(workspace, target)
    scene = plan.upright_scene()
    frames = []
    for view, row in enumerate(scene.camera_rows):
        world_from_cam = np.eye(4)
        world_from_cam[:3] = np.c_[scene.rotations[view].T @ OPENGL_FROM_COLMAP, scene.centers[view]]
        frame: dict[str, object] = dict(zip(("fl_x", "fl_y", "cx", "cy"), scene.cameras[row].params, strict=True))
        frame |= dict(zip("wh", scene.cameras.sizes[row].tolist(), strict=True))
        frame |= {"file_path": plan.picture_path(view), "colmap_im_id": int(scene.image_ids[view])}
        if has_masks:
            frame["mask_path"] = plan.mask_path(view)
        frames.append(frame | {"transform_matrix": world_from_cam.tolist()})
    # A scene for splatting is often published, and nerfstudio has no use for where on earth it is.
    write_float_ply(workspace, replace(target, path=f"{target.path}/sparse_pc.ply", system=None))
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
    context = workspace.engine.context
    scene = final_model(workspace, target.model)
    photos = Photos.of(workspace, scene.image_ids)
    images = photos.images
    # A rig's camera has one pose in its rig, so its pictures cannot be turned one by one.
    turns = QUARTER_TURNS[column(images, "orientation")] * np.array(images["frame"].is_null())
    names = images["name"].to_pylist()
    plan = Undistorted(scene, pinholes(scene), turns, flat_names(names))
    views_by_camera = np.argsort(scene.camera_rows, kind="stable").tolist()
    tasks = chunks(views_by_camera, _MIN_PHOTOS_PER_TASK, _MAX_PHOTOS_PER_TASK)
    work = workspace.counted(shared(context, partial(_undistort, plan, photos, target)), len(scene), "photos")
    masked = np.zeros(len(scene), bool)
    for view, made in stream(map_items(context, tasks, work, MESSAGES)):
        if isinstance(made, _Unreadable):
            raise made.error
        masked[view] = made.has_mask
        _write_files(target, made.unwritten_files)
    if masked.any():
        _write_white_masks(plan, target, np.flatnonzero(~masked))
    _write_names(target, names, plan.flat_names)
    return plan, bool(masked.any())


def _undistort(plan: Undistorted, photos: Photos, target: Target, views: list[int]) -> Iterator[Record]:
    """Sends a `_Picture` for each view, and stops at the first that is `_Unreadable`.

    An executor writes to a remote place itself. A local path is on the driver's disk, so those files are sent there.
    """
    last_warp = None
    for view in views:
        try:
            rgb, visible = photos.read(view)
        except InputError as error:
            yield message(view, _Unreadable(error))
            return
        warp = plan.scene.camera_rows[view], plan.scene.readout(view).tolist()
        if warp != last_warp:
            sources = source_pixels(plan.scene, plan.pinholes, view)
            last_warp = warp
        picture, mask = undistorted_picture(rgb, visible, sources, plan.turns[view])
        files = {plan.picture_path(view, factor): picture_jpeg(picture, factor) for factor in _shrink_factors(target)}
        if mask is not None:
            files |= {plan.mask_path(view, factor): mask_png(mask, factor) for factor in _shrink_factors(target)}
        if is_remote(target.path):
            _write_files(target, files)
            files = {}
        yield message(view, _Picture(mask is not None, files))


def _write_files(target: Target, files: dict[str, bytes]) -> None:
    for name, data in files.items():
        write_file(target.files, f"{target.path}/{name}", data)


def _write_white_masks(plan: Undistorted, target: Target, views: Ints) -> None:
    """Gives these views masks that hide nothing, since trainers need a mask for every picture or for none."""
    scene = plan.upright_scene()
    for row, some in groups(scene.camera_rows[views]):
        for factor in _shrink_factors(target):
            white = mask_png(np.ones(scene.cameras.sizes[row, ::-1], np.uint8), factor)
            _write_files(target, {plan.mask_path(view, factor): white for view in views[some]})


def _write_names(target: Target, names: list[str], new_names: list[str]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["photo", "exported"])
    writer.writerows(map(as_text_cell, pair) for pair in zip(names, new_names, strict=True))
    _write_files(target, {_NAMES: text.getvalue().encode("utf-8-sig")})  # Excel needs the byte order mark.
