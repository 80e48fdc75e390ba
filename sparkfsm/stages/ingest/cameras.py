"""Gives each image of a folder its camera, and in a rig its frame."""

from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import PurePosixPath

from sparkfsm.errors import InputError
from sparkfsm.formats.photos.grouping import camera_key, factory_camera, make_camera
from sparkfsm.formats.photos.panoramas import FACES
from sparkfsm.formats.rig_config import IDENTITY, Sensor, read_rig_config
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME, FROM_PANORAMA, Camera
from sparkfsm.options import IngestOptions
from sparkfsm.spark.spread import Record
from sparkfsm.store.captures import RIG_CONFIG, Capture

Mounts = dict[int, Record]  # by camera id: rig_id and cam_from_rig


def assign_cameras(
    images: list[Record], captures: list[Capture], options: IngestOptions
) -> tuple[dict[int, Camera], Mounts]:
    usable = [image for image in images if image["reason"] is None]
    sensors = find_sensors([image for image in usable if not image["face"]], captures)
    ids = dict[tuple[object, ...], int]()
    rig_ids = dict[object, int]()
    cameras = {}
    mounts = {}
    key: tuple[object, ...]
    rig: object
    pose: object
    for image in usable:
        size = (image["width"], image["height"])
        sensor = sensors.get(image["name"])
        face = image["face"]
        given = (sensor and sensor.camera) or options.camera
        calibration = None if given or face else image["factory_calibration"]
        if face or sensor:
            key = (face or sensor, *size)
        else:
            key = *camera_key(_place(image), image["device"], *size, options), *(calibration or ())
        image["camera_id"] = camera_id = ids.setdefault(key, len(ids) + 1)
        if camera_id in cameras:
            continue
        if face:
            pinhole = CAMERA_MODEL_BY_NAME["PINHOLE"]
            cameras[camera_id] = Camera(pinhole, *size, [size[0] / 2] * 4, FROM_PANORAMA, face, fixed=True)
            rig = size
            pose = [*FACES[face].as_quat(scalar_first=True).tolist(), 0.0, 0.0, 0.0]
        else:
            lens = image["focal_px"], image["focal_source"], image["device"]
            cameras[camera_id] = (
                factory_camera(*size, calibration, image["device"]) if calibration else make_camera(*size, *lens, given)
            )
            rig = sensor and sensor.rig
            pose = sensor and sensor.cam_from_rig
        if rig:
            mounts[camera_id] = {"rig_id": rig_ids.setdefault(rig, len(rig_ids) + 1), "cam_from_rig": pose}
    return cameras, mounts


def _place(image: Record) -> str:
    """The image's name after the folder that it came from, since two inputs may each have a camera without EXIF."""
    return f"{image['origin'].rpartition('/')[0]}/{image['name']}"


def camera_rows(cameras: dict[int, Camera], mounts: Mounts, options: IngestOptions) -> list[Record]:
    return [
        camera.to_row(camera_id) | {"fixed": camera.fixed or options.fix_intrinsics} | mounts.get(camera_id, {})
        for camera_id, camera in cameras.items()
    ]


def find_sensors(images: list[Record], captures: list[Capture]) -> dict[str, Sensor]:
    """Each image's sensor, by name. Captures that came with the same rig share its sensors."""
    by_rigging = defaultdict(list)
    sensors = dict[str, Sensor]()
    for capture in captures:
        by_rigging[capture.rigging].append(capture)
    for alike in by_rigging.values():
        prefixes = {capture.id: capture.prefix for capture in alike}
        found = _sensors_of([image for image in images if image["capture_id"] in prefixes], alike[0], prefixes)
        earlier_rigs = max((sensor.rig for sensor in sensors.values()), default=0)
        sensors |= {name: replace(sensor, rig=earlier_rigs + sensor.rig) for name, sensor in found.items()}
    return sensors


def _sensors_of(images: list[Record], capture: Capture, prefixes: dict[int, str]) -> dict[str, Sensor]:
    """Also sets each image's `frame`: its name without the sensor's prefix and its own suffix."""
    names = [image["name"].removeprefix(prefixes[image["capture_id"]]) for image in images]
    if config := capture.files.get(RIG_CONFIG):
        sensors = read_rig_config(config.content, config.path)
    else:
        folders = sorted({name.partition("/")[0] for name in names if capture.rig and "/" in name})
        sensors = [Sensor(1, f"{folder}/", None if nth else IDENTITY) for nth, folder in enumerate(folders)]
    longest_first = sorted(sensors, key=lambda sensor: -len(sensor.prefix))
    found = {}
    for image, name in zip(images, names, strict=True):
        image["frame"] = None
        if sensor := next((each for each in longest_first if name.startswith(each.prefix)), None):
            moment = name.removeprefix(sensor.prefix).removesuffix(PurePosixPath(name).suffix)
            found[image["name"]] = sensor
            image["frame"] = prefixes[image["capture_id"]] + moment
    if capture.rig or config:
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
