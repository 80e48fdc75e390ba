"""Ingest from a COLMAP database, which also gives the features and matches. The driver streams it, piece by piece."""

from collections.abc import Iterator

from sparkfsm.formats.colmap_database import Database, DatabaseCamera, open_database
from sparkfsm.options import IngestOptions
from sparkfsm.photos.exif import FROM_MATCHES
from sparkfsm.photos.grouping import FROM_DATABASE, Camera, make_camera
from sparkfsm.tables.engine.spread import Record
from sparkfsm.tables.schemas import FEATURES, MATCHES
from sparkfsm.tables.staging import writing_streamed
from sparkfsm.tables.workspace import Workspace


def ingest_database(workspace: Workspace) -> tuple[list[Record], dict[int, Camera]]:
    files = workspace.engine.files(workspace.input)
    with files.local_copy(workspace.input) as path, open_database(path, workspace.input) as database:
        database.check()
        counts: dict[int, int] = {}
        with (
            writing_streamed(workspace, FEATURES, _features(database, counts)),
            writing_streamed(workspace, MATCHES, _matches(database, counts)),
        ):
            return _images(database, counts, workspace.options.ingest)


def _features(database: Database, counts: dict[int, int]) -> Iterator[Record]:
    for image_id, pixels in database.keypoints():
        counts[image_id] = len(pixels)
        yield {"image_id": image_id, "keypoint_count": len(pixels), "pixels": pixels, "recipe": 0}


def _matches(database: Database, counts: dict[int, int]) -> Iterator[Record]:
    for first, second, matches in database.matches(counts):
        yield {"image_id1": first, "image_id2": second, "inlier_count": len(matches), "keypoints": matches, "recipe": 0}


def _images(
    database: Database, counts: dict[int, int], options: IngestOptions
) -> tuple[list[Record], dict[int, Camera]]:
    stored, places = database.cameras(), database.places()
    images, cameras = [], {}
    first_of_size: dict[tuple[int, int], int] = {}
    for image_id, name, camera_id in database.images():
        camera = stored[camera_id]
        if options.camera_per_image:
            camera_id = image_id
        elif options.camera:
            camera_id = first_of_size.setdefault((camera.width, camera.height), camera_id)
        if camera_id not in cameras:
            cameras[camera_id] = _camera(camera, options)
        row = {"image_id": image_id, "name": name, "camera_id": camera_id, "orientation": 1}
        row |= {"width": camera.width, "height": camera.height}
        row["reason"] = None if image_id in counts else "the database has no keypoints for it"
        if image_id in places:
            row |= dict(zip(("longitude_deg", "latitude_deg", "altitude_m"), places[image_id], strict=True))
            row["gps_source"] = "database"
        images.append(row)
    return images, cameras


def _camera(camera: DatabaseCamera, options: IngestOptions) -> Camera:
    known = camera.focal_known or options.fix_intrinsics
    if options.camera:
        return make_camera(
            camera.width, camera.height, camera.params[0] if known else None, FROM_DATABASE, "", options.camera
        )
    return Camera(
        camera.model.name, camera.width, camera.height, camera.params, FROM_DATABASE if known else FROM_MATCHES, ""
    )
