"""`locate`: the poses of photos in a finished model, which is only read.

A photo's signature finds the images that look like it. Its keypoints are matched with theirs, and so with their points.
"""

from functools import partial

import numpy as np
import pyarrow as pa

from sparkfsm.errors import InputError
from sparkfsm.exports.freshness import finished_summary
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.pipeline.locating_tasks import (
    LOCATIONS,
    MAP_COLUMNS,
    OBSERVATION_COLUMNS,
    POSE_COLUMNS,
    Model,
    Query,
    Unreadable,
    locate_all,
    read_photos,
    readable_photos,
    send_observations,
    without_features,
)
from sparkfsm.records import Adjusted, Ingested
from sparkfsm.spark.arrow import column, columns, from_records
from sparkfsm.spark.joins import rows_by_id
from sparkfsm.spark.spread import (
    MESSAGES,
    Record,
    Spread,
    chunks,
    map_batches,
    map_groups,
    map_items,
    payloads,
    shared,
    union,
)
from sparkfsm.stages.ingest.source import list_photos
from sparkfsm.stages.pairs.signatures import most_similar_images, read_signatures
from sparkfsm.store.coordinates import is_on_earth, map_frame
from sparkfsm.store.neighbours import feature_counts
from sparkfsm.store.scenes import final_scene
from sparkfsm.store.schemas import FEATURES, IMAGES, POINTS
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import absolute

_SIMILAR = 12  # Each photo is matched with this many images.
_MIN_PHOTOS_PER_TASK = 4  # Fewer would not pay for the start of a task.
_MAX_PHOTOS_PER_TASK = 10  # A task holds the descriptors of all their similar images, which take up to 1 MB each.


def locate_photos(workspace: Workspace, photos: str) -> pa.Table:
    """A row of `LOCATIONS` for each photo in the folder, or for the one photo, sorted by name."""
    finished_summary(workspace)  # This raises unless the model is finished.
    folder, names = list_photos(workspace, absolute(photos))
    if workspace.told(Ingested).database:
        raise InputError(f"{workspace.path} was made from a database, so it has no descriptors to match a photo with.")
    model = _read_model(workspace)
    counts = feature_counts(workspace)
    with_keypoints = column(counts, "image_id")[column(counts, "keypoint_count") > 0]
    vocabulary, signatures = read_signatures(workspace, np.intersect1d(model.scene.image_ids, with_keypoints))

    tasks = list(enumerate(chunks(names, _MIN_PHOTOS_PER_TASK, _MAX_PHOTOS_PER_TASK)))
    read_task = partial(read_photos, workspace.engine.files(folder), folder, vocabulary, workspace.options)
    read = map_items(workspace.engine.context, tasks, read_task, MESSAGES).keep()
    outcomes = payloads(map_batches(read, without_features, MESSAGES).collect())
    queries = [each for each in outcomes if isinstance(each, Query)]
    failures = [each for each in outcomes if isinstance(each, Unreadable)]
    records: list[Record] = [{"name": each.name, "inliers": 0, "reason": each.reason} for each in failures]
    if queries:
        similar = most_similar_images(np.array([query.signature for query in queries]), signatures, _SIMILAR)
        records += _solve_poses(workspace, model, read, len(tasks), queries, similar)
    read.release()
    signatures.release()
    _add_places(records, workspace.told(Adjusted))
    return from_records(LOCATIONS, records).sort_by("name")


def _read_model(workspace: Workspace) -> Model:
    scene = final_scene(workspace)
    images = rows_by_id(workspace.collect(IMAGES, "image_id", "device"), "image_id", scene.image_ids)
    features = workspace.lookup(FEATURES, "image_id", "pixels", "descriptors")
    return Model(scene, images["device"].to_pylist(), features, workspace.options)


def _solve_poses(
    workspace: Workspace, model: Model, read: Spread, task_count: int, queries: list[Query], similar: Ints
) -> list[Record]:
    """Brings the photos together with the points of their `similar` images (Q, _SIMILAR), in one shuffle."""
    context = workspace.engine.context
    tasks = np.repeat([query.task for query in queries], _SIMILAR)
    wanted = np.unique(np.c_[tasks, similar.ravel()], axis=0)
    points = workspace.read(POINTS, "x", "y", "z", *OBSERVATION_COLUMNS)
    observations = map_batches(points, shared(context, partial(send_observations, wanted)), MESSAGES)
    sent = union(map_batches(read, readable_photos, MESSAGES), observations)
    similar_by_name = {query.name: image_ids for query, image_ids in zip(queries, similar, strict=True)}
    solve = shared(context, partial(locate_all, model, similar_by_name))
    return list(map_groups(sent, task_count, solve, LOCATIONS).collect().to_pylist())


def _add_places(records: list[Record], adjusted: Adjusted) -> None:
    """Adds map coordinates, longitude, latitude and height to the photos of each model that is on the map."""
    for model in {each["model_id"] for each in records if each.get("model_id") is not None}:
        frame = adjusted.frame_of(model)
        if frame.crs is None:
            continue
        located = [each for each in records if each.get("model_id") == model]
        centers = columns(from_records(LOCATIONS, located), *POSE_COLUMNS[:3])
        places = map_frame(frame).to_places(centers)
        if not is_on_earth(frame):
            places[:, :2] = np.nan
        if frame.heights == "none":
            places[:, 2] = np.nan
        on_map = (centers + frame.origin) / [frame.unit_m, frame.unit_m, frame.height_unit_m]
        for record, values in zip(located, np.c_[on_map, places].tolist(), strict=True):
            record.update(zip(MAP_COLUMNS, values, strict=True))
