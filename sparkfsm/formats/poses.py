"""The files of `--poses`: a COLMAP model, binary or text, or nerfstudio's `transforms.json`.

pycolmap would also load the model's points, which the driver has no room for and which hand-made models lack.
"""

import io
import json
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from scipy.spatial.transform import Rotation

from sparkfsm.errors import InputError
from sparkfsm.formats.colmap_model import read_name, read_values
from sparkfsm.formats.nerf_cameras import nerf_camera
from sparkfsm.formats.text import decode_text
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME, CAMERA_MODELS, Camera, CameraModel
from sparkfsm.geometry.numerics.arrays import Floats, Positions, Rotations

OPENGL_FROM_COLMAP = np.diag([1.0, -1.0, -1.0])  # of a camera's axes
_KEYPOINT_BYTES = 24
_ORTHONORMAL = 1e-2  # Matrices are often written with few digits.


@dataclass(frozen=True)
class GivenPose:
    name: str
    quaternion: Floats  # (4,) cam_from_world: w, x, y, z
    center: Positions  # (3,)
    camera_id: int


GivenModel = tuple[list[GivenPose], dict[int, Camera]]


def read_binary_model(cameras: BinaryIO, images: BinaryIO, folder: str) -> GivenModel:
    try:
        return _checked(list(_binary_poses(images)), dict(_binary_cameras(cameras, folder)), folder)
    except (struct.error, ValueError, OverflowError, OSError):
        raise InputError(f"The model in {folder} is cut short or damaged.") from None


def _binary_cameras(stream: BinaryIO, folder: str) -> Iterator[tuple[int, Camera]]:
    for _ in range(*read_values(stream, "Q")):
        camera_id, number, width, height = read_values(stream, "IiQQ")
        model = _model(CAMERA_MODELS[number].name if 0 <= number < len(CAMERA_MODELS) else f"number {number}", folder)
        yield camera_id, Camera(model, width, height, list(read_values(stream, f"{model.size}d")))


def _binary_poses(stream: BinaryIO) -> Iterator[GivenPose]:
    for _ in range(*read_values(stream, "Q")):
        _, *pose, camera_id = read_values(stream, "I7dI")
        name = read_name(stream)
        stream.seek(_KEYPOINT_BYTES * read_values(stream, "Q")[0], io.SEEK_CUR)
        yield _from_colmap(name, pose, camera_id)


def read_text_model(cameras: bytes, images: bytes, folder: str) -> GivenModel:
    found, poses = {}, []
    for place, words in _lines(cameras, f"{folder}/cameras.txt"):
        try:
            params = list(map(float, words[4:]))
            found[int(words[0])] = Camera(_model(words[1], place), int(words[2]), int(words[3]), params)
        except (ValueError, IndexError):
            raise InputError(f"{place}: expected CAMERA_ID MODEL WIDTH HEIGHT PARAMS, with decimal points.") from None
    for place, words in _lines(images, f"{folder}/images.txt"):
        # Editors drop the empty line of an image without keypoints, so such lines are known by their content.
        if len(words) % 3 == 0 and words[-1].lstrip("-").isdecimal():
            continue
        try:
            poses.append(_from_colmap(" ".join(words[9:]), list(map(float, words[1:8])), int(words[8])))
        except (ValueError, IndexError):
            raise InputError(f"{place}: expected IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME.") from None
    return _checked(poses, found, folder)


def _lines(data: bytes, file: str) -> Iterator[tuple[str, list[str]]]:
    """Yields the place and the words of each line that is neither empty nor a comment."""
    for number, line in enumerate(decode_text(data, file).split("\n"), 1):
        if (words := line.split()) and not words[0].startswith("#"):
            yield f"{file} line {number}", words


def _from_colmap(name: str, pose: list[float], camera_id: int) -> GivenPose:
    if not np.isfinite(pose).all():
        return GivenPose(name, np.full(4, np.nan), np.full(3, np.nan), camera_id)
    rotation = Rotation.from_quat(pose[:4], scalar_first=True)
    return GivenPose(name, rotation.as_quat(True, scalar_first=True), -rotation.inv().apply(pose[4:]), camera_id)


def _model(name: str, place: str) -> CameraModel:
    if name.upper() not in CAMERA_MODEL_BY_NAME:
        raise InputError(f"{place}: the camera model {name} is no perspective or fisheye model of COLMAP.")
    return CAMERA_MODEL_BY_NAME[name.upper()]


def read_transforms(data: bytes, file: str) -> GivenModel:
    """Returns the poses and cameras of a `transforms.json`. Frames with equal cameras share one.

    A camera's width and height are 0 if the file has none. Its parameters are then in widths of the picture.
    """
    camera_ids: dict[str, int] = {}
    cameras = {}
    poses = []
    place = file
    try:
        content = json.loads(decode_text(data, file))
        for nth, frame in enumerate(content["frames"], 1):
            place = f"{file}, frame {nth}"
            camera = nerf_camera(_not_null(content) | _not_null(frame), place)
            camera_id = camera_ids.setdefault(repr(camera), len(camera_ids) + 1)
            cameras[camera_id] = camera
            world_from_cam = np.array(frame["transform_matrix"], float)[:3].reshape(3, 4)
            quaternion = _quaternion(np.diag(OPENGL_FROM_COLMAP)[:, None] * world_from_cam[:, :3].T, place)
            poses.append(GivenPose(str(frame["file_path"]), quaternion, world_from_cam[:, 3], camera_id))
    except KeyError as error:
        raise InputError(f"{place} has no {error.args[0]}, which a transforms.json needs.") from None
    except (ValueError, TypeError, IndexError, ArithmeticError, RecursionError) as error:
        raise InputError(f"{place} is not as a transforms.json must be: {error}.") from None
    return _checked(poses, cameras, file)


def _quaternion(matrix: Rotations, place: str) -> Floats:
    if not np.isfinite(matrix).all():
        return np.full(4, np.nan)
    if not (np.allclose(matrix @ matrix.T, np.eye(3), atol=_ORTHONORMAL) and np.linalg.det(matrix) > 0):
        raise InputError(f"{place}: transform_matrix is mirrored or scaled, but must be a rotation and a shift.")
    return np.asarray(Rotation.from_matrix(matrix).as_quat(True, scalar_first=True))


def _not_null(members: dict[str, Any]) -> dict[str, Any]:
    """Returns the members that have a value. Some writers give null for what they do not know."""
    return {name: value for name, value in dict(members).items() if value is not None}


def _checked(poses: list[GivenPose], cameras: dict[int, Camera], place: str) -> GivenModel:
    """A tracker writes a pose that is not finite where it has lost its way. Such a photo is placed like a new one."""
    poses = [pose for pose in poses if np.isfinite([*pose.quaternion, *pose.center]).all()]
    if not poses:
        raise InputError(f"{place} has no poses that are finite.")
    for pose in poses:
        if pose.camera_id not in cameras or not pose.name:
            raise InputError(f"{place}: the image {pose.name} lacks a name or a camera.")
    for camera_id, camera in cameras.items():
        if len(camera.params) != camera.model.size or not (np.isfinite(camera.params).all() and camera.params[0] > 0):
            raise InputError(
                f"{place}: camera {camera_id} needs the {camera.model.size} finite parameters of {camera.model.name}, "
                "with a positive focal length."
            )
    return poses, cameras
