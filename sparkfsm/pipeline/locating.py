"""`locate`: the poses of photos in a finished model, which is only read.

A photo's signature finds the images that look like it. Its keypoints are matched with theirs, and so with their points.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.errors import InputError
from sparkfsm.exports.freshness import finished_summary
from sparkfsm.formats.photos.decoding import BadPhotoError, open_photo
from sparkfsm.formats.photos.exif import read_header
from sparkfsm.formats.photos.grouping import make_camera
from sparkfsm.geometry.cameras import FROM_USER, Camera
from sparkfsm.geometry.georeferencing.frames import MapFrame
from sparkfsm.geometry.numerics.arrays import Ints, Positions
from sparkfsm.geometry.numerics.ragged import groups, joined
from sparkfsm.geometry.scene import MAX_ERROR_PX, Scene, pixel_scale
from sparkfsm.geometry.triangulation.locating import LEAST_INLIERS, as_detected, locate
from sparkfsm.matching.descriptors import Descriptors, match_descriptors
from sparkfsm.matching.patches import DESCRIPTOR_SIZE
from sparkfsm.matching.retrieval import Vocabulary
from sparkfsm.matching.sift import Features, extract_features
from sparkfsm.options import Options
from sparkfsm.records import Adjusted, Ingested
from sparkfsm.spark.arrow import Rows, column, columns, from_records, listed, unpack
from sparkfsm.spark.spread import (
    MESSAGES,
    Record,
    chunks,
    map_batches,
    map_groups,
    map_items,
    message,
    payloads,
    shared,
    union,
)
from sparkfsm.stages.ingest.source import list_photos, readable
from sparkfsm.stages.pairs.signatures import most_similar_images, read_signatures
from sparkfsm.store.neighbours import feature_counts
from sparkfsm.store.parquet import Lookup
from sparkfsm.store.scenes import final_scene
from sparkfsm.store.schemas import DOUBLE, FEATURES, IMAGES, INT, POINTS, TEXT
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import Files, absolute
from sparkfsm.system.isolation import Crash, isolated

_POSE = "center_x center_y center_z qw qx qy qz".split()
_ON_MAP = "map_x map_y map_z longitude_deg latitude_deg height_m".split()
LOCATIONS = pa.schema(
    [
        ("name", TEXT),
        *((name, DOUBLE) for name in _POSE),
        *[("inliers", INT), ("model_id", INT), ("focal_px", DOUBLE)],
        *((name, DOUBLE) for name in _ON_MAP),
        ("reason", TEXT),
    ]
)
_OBSERVED = "point image_id keypoint x_px y_px".split()
_SIMILAR = 12  # Each photo is matched with this many images.
_MIN_PHOTOS_PER_TASK = 4  # Fewer would not pay for the start of a task.
_MAX_PHOTOS_PER_TASK = 10  # A task holds the descriptors of all their similar images, which take up to 1 MB each.
_PHOTOS, _SIGNATURES, _FAULTS = range(3)  # what a message holds


@dataclass(frozen=True)
class _Photo:
    name: str
    camera: Camera
    features: Features


@dataclass(frozen=True)
class _Model:
    scene: Scene
    devices: list[str]  # of each view
    features: Lookup
    options: Options


def locate_photos(workspace: Workspace, photos: str) -> pa.Table:
    """A row of `LOCATIONS` for each photo in the folder, or for the one photo, by name."""
    finished_summary(workspace)
    folder, names = list_photos(workspace, absolute(photos))
    if workspace.told(Ingested).database:
        raise InputError(f"{workspace.path} was made from a database, so it has no descriptors to match a photo with.")
    model, context = _read_model(workspace), workspace.engine.context
    counts = feature_counts(workspace)
    described = column(counts, "image_id")[column(counts, "keypoint_count") > 0]
    vocabulary, signatures = read_signatures(workspace, np.intersect1d(model.scene.image_ids, described))

    tasks = list(enumerate(chunks(names, _MIN_PHOTOS_PER_TASK, _MAX_PHOTOS_PER_TASK)))
    describe = partial(_describe, workspace.engine.files(folder), folder, vocabulary, workspace.options)
    read = map_items(context, tasks, describe, MESSAGES).keep()
    small = read.where(pc.field("level") != _PHOTOS).collect()
    records, signed = (small.filter(pc.field("level") == level) for level in (_FAULTS, _SIGNATURES))
    records = payloads(records)
    if len(signed):
        found, queries = zip(*payloads(signed), strict=True)
        similar = most_similar_images(np.array(queries), signatures, _SIMILAR)
        wanted = np.unique(np.c_[np.repeat(column(signed, "key"), _SIMILAR), similar.ravel()], axis=0)
        points = workspace.read(POINTS, *"xyz", *(f"observed_{name}" for name in _OBSERVED))
        sent = map_batches(points, shared(context, partial(_points_seen, wanted)), MESSAGES)
        solve = shared(context, partial(_locate_all, model, dict(zip(found, similar, strict=True))))
        received = union(read.where(pc.field("level") == _PHOTOS), sent)
        records += map_groups(received, len(tasks), solve, LOCATIONS).collect().to_pylist()
    read.release()
    signatures.release()
    _add_places(records, workspace.told(Adjusted))
    return from_records(LOCATIONS, records).sort_by("name")


def _read_model(workspace: Workspace) -> _Model:
    scene, images = final_scene(workspace), workspace.collect(IMAGES, "image_id", "device")
    devices = images["device"].take(pc.index_in(scene.image_ids, images["image_id"].combine_chunks())).to_pylist()
    return _Model(scene, devices, workspace.lookup(FEATURES, "image_id", "pixels", "descriptors"), workspace.options)


def _describe(
    files: Files, folder: str, vocabulary: Vocabulary, options: Options, task: tuple[int, list[str]]
) -> Iterator[Record]:
    for name in task[1]:
        try:
            photo = isolated(_read_photo, readable(name), files.read(f"{folder}/{name}"), options)
        except (BadPhotoError, FileNotFoundError, PermissionError) as error:
            yield message(task[0], {"name": readable(name), "inliers": 0, "reason": str(error)}, _FAULTS)
            continue
        if isinstance(photo, Crash):
            reason = f"it crashed the decoder or SIFT ({photo.cause})"
            yield message(task[0], {"name": readable(name), "inliers": 0, "reason": reason}, _FAULTS)
        else:
            yield message(task[0], photo, _PHOTOS)
            signature = vocabulary.signature(photo.features.descriptors).astype(np.float16)
            yield message(task[0], (photo.name, signature), _SIGNATURES)


def _read_photo(name: str, data: bytes, options: Options) -> _Photo:
    header = read_header(open_photo(data))
    camera = make_camera(header.width, header.height, header.focal_px, header.focal_source, header.device, "")
    return _Photo(name, camera, extract_features(data, None, options.features, None))


def _points_seen(wanted: Ints, rows: Rows) -> Iterator[Record]:
    """`wanted` (n, 2) has tasks and images. Each task gets the points that the keypoints of its images see."""
    for row in range(len(rows)):
        x, y, z, points, image_ids, keypoints, *pixels = (listed(rows[name][row]) for name in rows.schema.names)
        near = wanted[np.isin(wanted[:, 1], np.unique(image_ids))]
        for task, some in groups(near[:, 0]):
            own = np.isin(image_ids, near[some, 1])
            yield message(
                task, (image_ids[own], keypoints[own], np.c_[x, y, z][points[own]], np.transpose(pixels)[own])
            )


def _locate_all(model: _Model, similar: dict[str, Ints], _: int, rows: Rows) -> Iterator[Record]:
    received = payloads(rows)
    nothing = np.empty(0, np.int32), np.empty(0, np.int32), np.empty((0, 3)), np.empty((0, 2))
    image_ids, keypoints, xyz, pixels = joined([nothing, *(each for each in received if isinstance(each, tuple))])
    stored, rows_of, images = model.features.rows(np.unique(image_ids)), dict(groups(image_ids)), {}
    for row, image_id in enumerate(column(stored, "image_id").tolist()):
        descriptors, own = unpack(stored["descriptors"][row], np.uint8, DESCRIPTOR_SIZE), rows_of[image_id]
        detected, points = unpack(stored["pixels"][row], np.float32, 2), np.full((len(descriptors), 3), np.nan)
        view = int(np.searchsorted(model.scene.image_ids, image_id))
        points[keypoints[own]] = as_detected(xyz[own], detected[keypoints[own]] - pixels[own], model.scene, view)
        images[image_id] = Descriptors.prepare(descriptors), points
    for photo in (each for each in received if isinstance(each, _Photo)):
        partners = {image_id: images[image_id] for image_id in similar[photo.name].tolist() if image_id in images}
        yield {"name": photo.name} | _locate_one(model, photo, partners)


def _locate_one(model: _Model, photo: _Photo, partners: dict[int, tuple[Descriptors, Positions]]) -> Record:
    scene, own, pieces = model.scene, Descriptors.prepare(photo.features.descriptors), []
    for image_id, (descriptors, points) in partners.items():
        matches = match_descriptors(own, descriptors, model.options.matches.ratio)
        matches = matches[np.isfinite(points[matches[:, 1], 0])]
        pieces.append((np.full(len(matches), scene.views_of(np.array(image_id))), matches[:, 0], points[matches[:, 1]]))
    if sum(len(piece[0]) for piece in pieces) < LEAST_INLIERS:
        return {"inliers": 0, "reason": "it matches too few of the model's points"}
    views, keypoints, xyz = joined(pieces)
    rows = scene.models[views] == (model_id := np.bincount(scene.models[views]).argmax())
    calibrated = _calibrated_camera(model, photo.camera, views[rows])
    limit_px = model.options.adjust.max_error_px or MAX_ERROR_PX * float(
        pixel_scale(max(photo.camera.width, photo.camera.height))
    )
    found = locate(photo.features.pixels.astype(float), keypoints[rows], xyz[rows], photo.camera, calibrated, limit_px)
    if found is None or not found.is_sure:
        return {"inliers": 0, "reason": "too few of its matches agree on one pose"}
    pose = dict(zip(_POSE, [*found.center, *found.quaternion], strict=True))
    return pose | {"inliers": found.inliers, "model_id": model_id, "focal_px": found.focal_px}


def _calibrated_camera(model: _Model, camera: Camera, views: Ints) -> Camera | None:
    """The camera of the best matched view that has the photo's size and device."""
    for view, _ in Counter(views.tolist()).most_common():
        other = model.scene.cameras[model.scene.camera_rows[view]]
        if (other.width, other.height, model.devices[view]) == (camera.width, camera.height, camera.device):
            return replace(other, focal_source=FROM_USER)
    return None


def _add_places(records: list[Record], adjusted: Adjusted) -> None:
    for model in {each["model_id"] for each in records if each.get("model_id") is not None}:
        frame = adjusted.frame_of(model)
        if frame.crs is None:
            continue
        located = [each for each in records if each.get("model_id") == model]
        centers = columns(from_records(LOCATIONS, located), *_POSE[:3])
        places = MapFrame(frame.crs, np.array(frame.origin)).to_places(centers)
        places[:, 2] += np.nan if frame.heights == "none" else 0
        for record, values in zip(located, np.c_[centers + frame.origin, places].tolist(), strict=True):
            record.update(zip(_ON_MAP, values, strict=True))
