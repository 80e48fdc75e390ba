"""What `locate` does on executors: it reads the photos, brings them the model's points, and solves their poses."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sparkfsm.formats.photos.decoding import BadPhotoError, open_photo
from sparkfsm.formats.photos.exif import Header, read_header
from sparkfsm.formats.photos.grouping import make_camera
from sparkfsm.geometry.cameras import FROM_USER, Camera
from sparkfsm.geometry.numerics.arrays import Floats, Ints, Positions
from sparkfsm.geometry.numerics.ragged import groups, joined
from sparkfsm.geometry.scene import MAX_ERROR_PX, Scene, pixel_scale
from sparkfsm.geometry.triangulation.locating import LEAST_INLIERS, as_detected, locate
from sparkfsm.matching.descriptors import Descriptors, match_descriptors
from sparkfsm.matching.extraction import extract_features_safely
from sparkfsm.matching.patches import DESCRIPTOR_SIZE
from sparkfsm.matching.retrieval import Vocabulary
from sparkfsm.matching.sift import Features
from sparkfsm.options import Options
from sparkfsm.spark.arrow import Rows, column, listed, unpack
from sparkfsm.spark.spread import (
    Record,
    message,
    payloads,
)
from sparkfsm.stages.ingest.source import readable
from sparkfsm.store.parquet import Lookup
from sparkfsm.store.schemas import DOUBLE, INT, TEXT
from sparkfsm.system.files import Files
from sparkfsm.system.isolation import Crash, isolated

POSE_COLUMNS = "center_x center_y center_z qw qx qy qz".split()
MAP_COLUMNS = "map_x map_y map_z longitude_deg latitude_deg height_m".split()
LOCATIONS = pa.schema(
    [
        ("name", TEXT),
        *((name, DOUBLE) for name in POSE_COLUMNS),
        *[("inliers", INT), ("model_id", INT), ("focal_px", DOUBLE)],
        *((name, DOUBLE) for name in MAP_COLUMNS),
        ("reason", TEXT),
    ]
)
OBSERVATION_COLUMNS = "observed_point observed_image_id observed_keypoint observed_x_px observed_y_px".split()


@dataclass(frozen=True)
class Model:
    """What a task must know of the finished model."""

    scene: Scene
    devices: list[str]  # (N,) the device that took each view
    features: Lookup
    options: Options


@dataclass(frozen=True)
class Query:
    """The little that the driver needs of a photo, to find the images that look like it."""

    name: str
    task: int
    signature: Floats  # (SIGNATURE_SIZE,) float16


@dataclass(frozen=True)
class Unreadable:
    """A photo that could not be read, or has no keypoints."""

    name: str
    reason: str


@dataclass(frozen=True)
class _Photo:
    """A photo that was read. It stays on the executors, and only its `query` goes to the driver."""

    query: Query
    camera: Camera
    features: Features


class _Observations(NamedTuple):
    """The keypoints of the model's images that see a point."""

    image_ids: Ints  # (O,)
    keypoints: Ints  # (O,)
    xyz: Positions  # (O, 3) of the point
    pixels: Floats  # (O, 2) as they were adjusted, which may be a little off the detected keypoints


class _Partner(NamedTuple):
    """An image of the model, ready to be matched with."""

    descriptors: Descriptors
    xyz: Positions  # (K, 3) the point that each keypoint sees, or NaN


_NO_OBSERVATIONS = _Observations(np.empty(0, np.int32), np.empty(0, np.int32), np.empty((0, 3)), np.empty((0, 2)))


def read_photos(
    files: Files, folder: str, vocabulary: Vocabulary, options: Options, task: tuple[int, list[str]]
) -> Iterator[Record]:
    """Gives a `_Photo` or an `Unreadable` for each photo of a task, which is a number and some names."""
    number, names = task
    for name in names:
        try:
            data = files.read(f"{folder}/{name}")
            camera = _camera_from_header(data)
            features = extract_features_safely(data, None, options.features)
        except (BadPhotoError, FileNotFoundError, PermissionError) as error:
            yield message(number, Unreadable(readable(name), str(error)))
        else:
            signature = vocabulary.signature(features.descriptors).astype(np.float16)
            yield message(number, _Photo(Query(readable(name), number, signature), camera, features))


def _camera_from_header(data: bytes) -> Camera:
    """The camera that a photo's header describes. A damaged header can crash its parser, as pixels can a decoder."""
    header = isolated(_read_header, data)
    if isinstance(header, Crash):
        raise BadPhotoError(f"it crashed the decoder or SIFT ({header.cause})")
    return make_camera(header.width, header.height, header.focal_px, header.focal_source, header.device, "")


def _read_header(data: bytes) -> Header:
    return read_header(open_photo(data))


def without_features(messages: Rows) -> list[Record]:
    """A `Query` or an `Unreadable` for each message of `read_photos`."""
    return [message(0, each.query if isinstance(each, _Photo) else each) for each in payloads(messages)]


def readable_photos(messages: Rows) -> Rows:
    """Those messages of `read_photos` that hold a `_Photo`."""
    return messages.filter(pa.array([isinstance(each, _Photo) for each in payloads(messages)], pa.bool_()))


def send_observations(wanted: Ints, rows: Rows) -> Iterator[Record]:
    """Sends each task the `_Observations` of the images that it wants. `wanted` (n, 2) has tasks and image ids."""
    for row in range(len(rows)):
        xyz = np.column_stack([listed(rows[axis][row]) for axis in "xyz"])
        point_rows, image_ids, keypoints, x_px, y_px = (listed(rows[name][row]) for name in OBSERVATION_COLUMNS)
        tasks, wanted_ids = wanted[np.isin(wanted[:, 1], np.unique(image_ids))].T
        for task, wishes in groups(tasks):
            own = np.isin(image_ids, wanted_ids[wishes])
            pixels = np.c_[x_px[own], y_px[own]]
            yield message(task, _Observations(image_ids[own], keypoints[own], xyz[point_rows[own]], pixels))


def locate_all(model: Model, similar: dict[str, Ints], _task: int, messages: Rows) -> Iterator[Record]:
    """The rows of `LOCATIONS` of one task's photos. `similar` has the ids of the images that look like each photo."""
    received = payloads(messages)
    seen = _Observations(*joined([_NO_OBSERVATIONS, *(each for each in received if isinstance(each, _Observations))]))
    partners = _prepare_partners(model, seen)
    for photo in (each for each in received if isinstance(each, _Photo)):
        name = photo.query.name
        own_partners = {image_id: partners[image_id] for image_id in similar[name].tolist() if image_id in partners}
        yield {"name": name} | _locate_one(model, photo, own_partners)


def _prepare_partners(model: Model, seen: _Observations) -> dict[int, _Partner]:
    """Reads the descriptors of each image that has observations, and gives its keypoints their points."""
    stored = model.features.rows(np.unique(seen.image_ids))
    rows_of_image = dict(groups(seen.image_ids))
    partners = {}
    for row, image_id in enumerate(column(stored, "image_id").tolist()):
        descriptors = unpack(stored["descriptors"][row], np.uint8, DESCRIPTOR_SIZE)
        view = int(np.searchsorted(model.scene.image_ids, image_id))
        detected = model.scene.steady_photo_pixels(view, unpack(stored["pixels"][row], np.float32, 2))
        own = rows_of_image[image_id]
        keypoints = seen.keypoints[own]
        xyz = np.full((len(descriptors), 3), np.nan)
        xyz[keypoints] = as_detected(seen.xyz[own], detected[keypoints] - seen.pixels[own], model.scene, view)
        partners[image_id] = _Partner(Descriptors.prepare(descriptors), xyz)
    return partners


def _locate_one(model: Model, photo: _Photo, partners: dict[int, _Partner]) -> Record:
    """Matches a photo with its partners, and solves its pose in the model that most of the matched points are of."""
    scene = model.scene
    camera = photo.camera
    descriptors = Descriptors.prepare(photo.features.descriptors)
    matched = []
    for image_id, partner in partners.items():
        matches = match_descriptors(descriptors, partner.descriptors, model.options.matches.ratio)
        matches = matches[np.isfinite(partner.xyz[matches[:, 1], 0])]
        views = np.full(len(matches), scene.views_of(np.array(image_id)))
        matched.append((views, matches[:, 0], partner.xyz[matches[:, 1]]))
    if sum(len(views) for views, _, _ in matched) < LEAST_INLIERS:
        return {"inliers": 0, "reason": "it matches too few of the model's points"}

    views, keypoints, xyz = joined(matched)
    model_id = np.bincount(scene.models[views]).argmax()
    in_model = scene.models[views] == model_id
    calibrated = _calibrated_camera(model, camera, views[in_model])
    default_limit_px = MAX_ERROR_PX * float(pixel_scale(max(camera.width, camera.height)))
    limit_px = model.options.adjust.max_error_px or default_limit_px
    pixels = photo.features.pixels.astype(float)
    found = locate(pixels, keypoints[in_model], xyz[in_model], camera, calibrated, limit_px)
    if found is None:
        return {"inliers": 0, "reason": "too few of its matches agree on one pose"}
    pose = dict(zip(POSE_COLUMNS, [*found.center, *found.quaternion], strict=True))
    return pose | {"inliers": found.inliers, "model_id": model_id, "focal_px": found.focal_px}


def _calibrated_camera(model: Model, camera: Camera, views: Ints) -> Camera | None:
    """The camera of the best matched view that has the photo's size and device."""
    for view, _ in Counter(views.tolist()).most_common():
        other = model.scene.cameras[model.scene.camera_rows[view]]
        if (other.width, other.height, model.devices[view]) == (camera.width, camera.height, camera.device):
            return replace(other, focal_source=FROM_USER)
    return None
