"""COLMAP's rig configuration: a JSON list of rigs, each a list of cameras that a prefix of the names tells apart."""

import json
import math
from dataclasses import dataclass
from typing import Any

from sparkfsm.errors import InputError
from sparkfsm.formats.text import decode_text
from sparkfsm.geometry.cameras import parse_camera

IDENTITY = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Sensor:
    rig: int
    prefix: str
    cam_from_rig: tuple[float, ...] | None  # qw, qx, qy, qz, tx, ty, tz
    camera: str = ""  # as --camera has it


def read_rig_config(data: bytes, file: str) -> list[Sensor]:
    """Returns the cameras of all rigs, with each rig's reference first."""
    try:
        rigs = json.loads(decode_text(data, file))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is not valid JSON: {error}.") from None
    sensors = []
    for number, rig in enumerate(rigs if isinstance(rigs, list) and rigs else [None], 1):
        cameras = rig.get("cameras") if isinstance(rig, dict) else None
        if not isinstance(cameras, list) or not all(isinstance(each, dict) for each in cameras):
            raise InputError(
                f'{file}: expected a list of rigs like [{{"cameras": [{{"image_prefix": "left/", ...}}]}}].'
            )
        if sum(camera.get("ref_sensor") is True for camera in cameras) != 1:
            raise InputError(f'{file}: rig {number} needs exactly one camera with "ref_sensor": true.')
        reference_first = sorted(cameras, key=lambda camera: camera.get("ref_sensor") is not True)
        sensors += [_sensor(number, camera, file) for camera in reference_first]
    if len({sensor.prefix for sensor in sensors}) < len(sensors):
        raise InputError(f'{file}: two cameras have the same "image_prefix".')
    return sensors


def _sensor(rig: int, camera: dict[str, Any], file: str) -> Sensor:
    if not isinstance(prefix := camera.get("image_prefix"), str):
        raise InputError(f'{file}: a camera of rig {rig} has no "image_prefix".')

    def numbers(key: str, count: int | None) -> list[float]:
        values = camera.get(key)
        if not isinstance(values, list) or len(values) != (count or len(values)) or not all(map(_is_number, values)):
            raise InputError(f'{file}: "{key}" of {prefix} must be a list of {count or "its"} numbers.')
        return [float(value) for value in values]

    pose: tuple[float, ...] | None = IDENTITY if camera.get("ref_sensor") is True else None
    if camera.keys() & {"cam_from_rig_rotation", "cam_from_rig_translation"}:
        given = *numbers("cam_from_rig_rotation", 4), *numbers("cam_from_rig_translation", 3)
        if abs(math.hypot(*given[:4]) - 1) > 0.01 or pose not in (None, given):
            raise InputError(
                f"{file}: the rotation of {prefix} must be a unit quaternion, and a reference has no pose."
            )
        pose = given
    lens = str(camera.get("camera_model_name", ""))
    if "camera_params" in camera and not lens:
        raise InputError(f'{file}: "camera_params" of {prefix} need a "camera_model_name".')
    if lens:
        if "camera_params" in camera:
            lens += ":" + ",".join(map(repr, numbers("camera_params", None)))
        try:
            parse_camera(lens)
        except InputError as error:
            raise InputError(str(error).replace("--camera", f"{file}, {prefix}")) from None
    return Sensor(rig, prefix, pose, lens)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e30
