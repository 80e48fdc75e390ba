"""The poses of `--poses`, found among the user's files and matched to the images."""

from dataclasses import replace
from pathlib import PurePosixPath

from sparkfsm.errors import InputError
from sparkfsm.formats.colmap_model import MODEL_FILES
from sparkfsm.formats.photos.listing import PHOTO_SUFFIXES, suffix
from sparkfsm.formats.poses import GivenModel, read_binary_model, read_text_model, read_transforms
from sparkfsm.formats.positions import NameFinder
from sparkfsm.geometry.cameras import Camera
from sparkfsm.records import Frame
from sparkfsm.spark.spread import Record
from sparkfsm.stages.ingest.poses_on_map import on_the_map
from sparkfsm.store.captures import read_user_file
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import Files

_SAME_SHAPE = 0.01  # A picture that was resized keeps the ratio of its sides to this share.
_POSE = "qw qx qy qz center_x center_y center_z".split()
_COLMAP_FILES = {".bin": ("cameras.bin", "images.bin"), ".txt": ("cameras.txt", "images.txt")}


def pose_files(files: Files, path: str) -> list[str]:
    """The files that `--poses PATH` means: a `transforms.json`, or a COLMAP model's cameras and then its images.

    The path may name a file, the model's folder, or a folder above it as COLMAP lays them out. A model's file stands
    for the model in its own form, binary or text. In a folder the binary form comes first, as it does for COLMAP.
    """
    if (entry := files.entry(path)) is None:
        raise InputError(f"--poses is {path}, which does not exist.")
    choices: list[list[str]] = []
    if entry.is_folder:
        folders = (path, f"{path}/0", f"{path}/sparse/0")
        forms = (*_COLMAP_FILES.values(), ("transforms.json",))
        choices = [[f"{folder}/{name}" for name in names] for folder in folders for names in forms]
    elif suffix(path) not in _COLMAP_FILES:
        return [path]
    elif entry.name in MODEL_FILES:
        choices = [[f"{path.rpartition('/')[0]}/{name}" for name in _COLMAP_FILES[suffix(path)]]]
    for paths in choices:
        if all(map(files.entry, paths)):
            return paths
    raise InputError(
        f"--poses is {path}, but must be a COLMAP model with cameras and images, both .bin or both .txt, or a "
        "transforms.json."
    )


def read_given_model(workspace: Workspace) -> tuple[GivenModel, Frame | None]:
    """The poses and the cameras. If the poses' system is named, they are in the frame that comes with them."""
    poses, cameras = _read_files(workspace)
    if not workspace.options.ingest.poses_crs:
        return (poses, cameras), None
    poses, frame = on_the_map(poses, workspace.options)
    return (poses, cameras), frame


def _read_files(workspace: Workspace) -> GivenModel:
    path = workspace.options.ingest.poses
    files = workspace.engine.files(path)
    first, *others = pose_files(files, path)
    folder = first.rpartition("/")[0]
    if not others:
        return read_transforms(read_user_file(workspace, first), first)
    if suffix(first) == ".txt":
        return read_text_model(files.read(first), files.read(others[0]), folder)
    with files.reading(first) as cameras, files.reading(others[0]) as images:
        return read_binary_model(cameras, images, folder)


def given_rows(workspace: Workspace, images: list[Record]) -> tuple[list[Record], list[Record], list[str]]:
    """Rows of `known_poses` and of `known_cameras` for these used images, and warnings."""
    (poses, cameras), _ = read_given_model(workspace)
    path = workspace.options.ingest.poses
    finders = NameFinder(i["name"] for i in images), NameFinder(_stem(i["name"]) for i in images)
    rows = dict[int, Record]()
    lenses = dict[int, Record]()
    unknown = []
    for pose in poses:
        if (row := _find(pose.name, *finders)) is None:
            unknown.append(pose.name)
            continue
        image = images[row]
        if image["image_id"] in rows:
            raise InputError(f"{path} gives {image['name']} two poses. Name each photo as in the input folder.")
        camera = _at_size_of(image, cameras[pose.camera_id], path)
        if lenses.setdefault(pose.camera_id, camera.to_row(pose.camera_id))["width"] != camera.width:
            raise InputError(f"{path} gives one camera to photos of two sizes, such as {image['name']}.")
        ids = {"image_id": image["image_id"], "camera_id": pose.camera_id, "model_id": 0}
        rows[image["image_id"]] = ids | dict(zip(_POSE, [*pose.quaternion, *pose.center], strict=True))
    if len(rows) < 2:
        raise InputError(
            f"{path} names {'one' if rows else 'none'} of the images, and a frame takes two. It has "
            f"{(unknown or [poses[0].name])[0]}, and they are named like {images[0]['name'] if images else 'nothing'}."
        )
    warnings = [f"{len(unknown)} names in {path} fit no single image: {', '.join(unknown[:5])}."] * bool(unknown)
    return list(rows.values()), list(lenses.values()), warnings


def _stem(name: str) -> str:
    return name.removesuffix(PurePosixPath(name).suffix) if suffix(name) in PHOTO_SUFFIXES else name


def _find(name: str, by_name: NameFinder, by_stem: NameFinder) -> int | None:
    """Other tools name a photo from another folder, such as `./images/a.png`, and some without its suffix."""
    parts = name.replace("\\", "/").split("/")
    tails = ["/".join(parts[start:]) for start in range(len(parts))]
    found = (*map(by_name.find, tails), *(by_stem.find(_stem(tail)) for tail in tails))
    return next((row for row in found if row is not None), None)


def _at_size_of(image: Record, camera: Camera, path: str) -> Camera:
    """Poses are often made from smaller copies of the photos."""
    width = image["width"]
    height = image["height"]
    focals = camera.model.focals
    if not camera.width:
        return replace(camera, width=width, height=height, params=[camera.params[0] * width, width / 2, height / 2])
    scales = width / camera.width, height / max(camera.height, 1)
    if abs(scales[0] / scales[1] - 1) > _SAME_SHAPE:
        raise InputError(
            f"{path} has a camera of {camera.width} x {camera.height} for {image['name']}, which is "
            f"{width} x {height}. Give the pictures that the poses were made from."
        )
    factors = [*scales[:focals], *scales, *[1.0] * camera.model.distortions]
    return replace(
        camera, width=width, height=height, params=[a * b for a, b in zip(camera.params, factors, strict=True)]
    )
