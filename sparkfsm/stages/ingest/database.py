"""Ingest from a COLMAP database: its images, cameras and priors. It also gives the features and matches."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparkfsm.formats.colmap_database import Database, open_database
from sparkfsm.formats.photos.grouping import make_camera
from sparkfsm.formats.photos.orientation import orientation_of_down
from sparkfsm.geometry.cameras import FROM_DATABASE, Camera
from sparkfsm.options import IngestOptions
from sparkfsm.spark.spread import Record
from sparkfsm.stages.ingest.arrangement import Arrangement
from sparkfsm.stages.ingest.cameras import Mounts, find_sensors
from sparkfsm.stages.ingest.database_matches import copy_features_and_matches
from sparkfsm.store.schemas import IMAGES
from sparkfsm.store.workspace import Workspace

_Rows = tuple[list[Record], dict[int, Camera], Mounts]


def ingest_database(workspace: Workspace, arrangement: Arrangement) -> _Rows:
    files = workspace.engine.files(workspace.input)
    with files.local_copy(workspace.input) as path, open_database(path, workspace.input) as database:
        database.check()
        counts = database.keypoint_counts()
        copy_features_and_matches(workspace, path, database, counts)
        return _images(workspace, database, counts, arrangement)


def _add_priors(database: Database, images: list[Record]) -> None:
    places = database.places()
    sigmas = database.position_sigmas()
    gravity = database.gravity()
    for row in images:
        if place := places.get(row["image_id"]):
            row.update(zip(("longitude_deg", "latitude_deg", "altitude_m"), place, strict=True), gps_source="database")
            row["gps_sigma_horizontal_m"], row["gps_sigma_vertical_m"] = sigmas.get(row["image_id"], (None, None))
        if (down := gravity.get(row["image_id"])) is not None:
            row["orientation"] = orientation_of_down(*down[:2])
            # COLMAP writes an EXIF orientation as an axis of the picture. That says nothing of the camera's pitch.
            row["gravity"] = None if np.abs(down[:2]).max() == 1 else down.tolist()


def _images(workspace: Workspace, database: Database, counts: dict[int, int], arrangement: Arrangement) -> _Rows:
    options = workspace.options.ingest
    stored = database.cameras()
    images: list[Record] = [
        dict.fromkeys(IMAGES.schema.names) | {"image_id": i, "name": name, "camera_id": camera_id}
        for i, name, camera_id in database.images()
    ]
    for image in images:
        image.update(capture_id=arrangement.places[image["name"]].capture_id, first_name=image["name"], absent=False)
    sensors = find_sensors(images, arrangement.captures)
    stored_mounts, frames = database.rigs()
    cameras = {}
    mounts = {}
    first_of_kind = dict[tuple[object, ...], int]()
    mount: Any
    for row in images:
        image_id = row["image_id"]
        camera_id = row["camera_id"]
        sensor = sensors.get(row["name"])
        camera = stored[camera_id]
        mount = None
        if sensors:  # A given rig replaces the database's own, whose cameras may be divided in another way.
            camera_id = first_of_kind.setdefault((sensor or camera_id, camera.width, camera.height), image_id)
            mount = sensor and (sensor.rig, sensor.cam_from_rig)
        elif camera_id in stored_mounts and not options.camera_per_image:
            mount = stored_mounts[camera_id]
            row["frame"] = f"{frames[image_id]:010}" if image_id in frames else row["name"]
        elif options.camera_per_image:
            camera_id = image_id
        elif options.camera:
            camera_id = first_of_kind.setdefault((camera.width, camera.height), camera_id)
        if camera_id not in cameras:
            cameras[camera_id] = _camera(camera, replace(options, camera=sensor and sensor.camera or options.camera))
            mounts[camera_id] = {"rig_id": mount[0], "cam_from_rig": mount[1]} if mount else {}
        row |= {"camera_id": camera_id, "orientation": 1, "width": camera.width, "height": camera.height}
        row["reason"] = None if image_id in counts else "the database has no keypoints for it"
    _add_priors(database, images)
    return images, cameras, mounts


def _camera(camera: Camera, options: IngestOptions) -> Camera:
    camera = replace(camera, focal_source=FROM_DATABASE) if options.fix_intrinsics else camera
    focal_px = camera.params[0] if camera.focal_source == FROM_DATABASE else None
    size = (camera.width, camera.height)
    return make_camera(*size, focal_px, FROM_DATABASE, "", options.camera) if options.camera else camera
