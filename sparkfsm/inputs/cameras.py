"""Gives each image of a folder its camera, and in a rig its frame."""

from collections import Counter
from pathlib import PurePosixPath

from sparkfsm.errors import InputError
from sparkfsm.formats.rig_config import IDENTITY, Sensor, read_rig_config
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME, FROM_PANORAMA, Camera
from sparkfsm.inputs.carrying import file_of
from sparkfsm.inputs.source import read_user_file
from sparkfsm.options.declarations import IngestOptions
from sparkfsm.photos.grouping import camera_key, factory_camera, make_camera
from sparkfsm.photos.panoramas import FACES
from sparkfsm.spark.spread import Record
from sparkfsm.workspace.workspace import Workspace

Mounts = dict[int, Record]  # by camera id: rig_id and cam_from_rig


def assign_cameras(workspace: Workspace, images: list[Record], folder: str) -> tuple[dict[int, Camera], Mounts]:
    """`folder` is where the names of the present input start."""
    options, usable = workspace.options.ingest, [image for image in images if image["reason"] is None]
    sensors = find_sensors(workspace, [image for image in usable if not image["face"]])
    ids, rig_ids = dict[tuple[object, ...], int](), dict[object, int]()
    cameras, mounts = {}, {}
    key: tuple[object, ...]
    rig: object
    pose: object
    for image in usable:
        size, sensor, face = (image["width"], image["height"]), sensors.get(image["name"]), image["face"]
        given = (sensor and sensor.camera) or options.camera
        calibration = None if given or face else image["factory_calibration"]
        if face or sensor:
            key = (face or sensor, *size)
        else:
            key = *camera_key(_place(image, folder), image["device"], *size, options), *(calibration or ())
        image["camera_id"] = camera_id = ids.setdefault(key, len(ids) + 1)
        if camera_id in cameras:
            continue
        if face:
            pinhole = CAMERA_MODEL_BY_NAME["PINHOLE"]
            cameras[camera_id] = Camera(pinhole, *size, [size[0] / 2] * 4, FROM_PANORAMA, face, fixed=True)
            rig, pose = size, [*FACES[face].as_quat(scalar_first=True).tolist(), 0.0, 0.0, 0.0]
        else:
            lens = image["focal_px"], image["focal_source"], image["device"]
            cameras[camera_id] = (
                factory_camera(*size, calibration, image["device"]) if calibration else make_camera(*size, *lens, given)
            )
            rig, pose = sensor and sensor.rig, sensor and sensor.cam_from_rig
        if rig:
            mounts[camera_id] = {"rig_id": rig_ids.setdefault(rig, len(rig_ids) + 1), "cam_from_rig": pose}
    return cameras, mounts


def _place(image: Record, folder: str) -> str:
    """The image's name after the folder that it came from, since two inputs may each have a camera without EXIF."""
    path = image["origin"] or f"{folder}/{file_of(image)}"
    return f"{path.rpartition('/')[0]}/{image['name']}"


def camera_rows(cameras: dict[int, Camera], mounts: Mounts, options: IngestOptions) -> list[Record]:
    return [
        camera.to_row(camera_id) | {"fixed": camera.fixed or options.fix_intrinsics} | mounts.get(camera_id, {})
        for camera_id, camera in cameras.items()
    ]


def find_sensors(workspace: Workspace, images: list[Record]) -> dict[str, Sensor]:
    """Each image's sensor, by name. Sets its `frame`: its name without the sensor's prefix and its own suffix."""
    options, found = workspace.options.ingest, {}
    if options.rig_config:
        sensors = read_rig_config(read_user_file(workspace, options.rig_config), options.rig_config)
    else:
        folders = sorted({image["name"].partition("/")[0] for image in images if options.rig and "/" in image["name"]})
        sensors = [Sensor(1, f"{folder}/", None if nth else IDENTITY) for nth, folder in enumerate(folders)]
    longest_first = sorted(sensors, key=lambda sensor: -len(sensor.prefix))
    for image in images:
        sensor, image["frame"] = (
            next((each for each in longest_first if image["name"].startswith(each.prefix)), None),
            None,
        )
        if sensor:
            rest = image["name"][len(sensor.prefix) :]
            found[image["name"]], image["frame"] = sensor, rest.removesuffix(PurePosixPath(rest).suffix)
    if options.rig or options.rig_config:
        _check(sensors, [(found[image["name"]], image["frame"]) for image in images if image["name"] in found], images)
    return found


def _check(sensors: list[Sensor], members: list[tuple[Sensor, str]], images: list[Record]) -> None:
    named = f" They are named like {images[0]['name']}." if images else ""
    if unused := {sensor.prefix for sensor in sensors} - {sensor.prefix for sensor, _ in members}:
        raise InputError(f"No image's name starts with {min(unused)}, a prefix of the rig configuration.{named}")
    if len(twice := [each for each, count in Counter(members).items() if count > 1]):
        raise InputError(f"The rig's camera {twice[0][0].prefix} has two images of the moment {twice[0][1]}.")
    if len({(sensor.rig, frame) for sensor, frame in members}) == len(members):
        raise InputError(
            "A rig needs a sub-folder for each camera, with the same file name for the same moment, as in "
            f"left/0001.png and right/0001.png. No two images are of one moment.{named}"
        )
