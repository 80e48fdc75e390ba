"""COLMAP models. Executors encode the records, and the driver only appends them to the files.

`points` lists the observations by point, but `images.bin` needs them by image. So each block of points sends its
observations to the clusters that hold their images, and a task for each cluster encodes those images.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow.compute as pc

from sparkfsm.exports.points import StoredPoints, stored_points
from sparkfsm.formats import colmap_model
from sparkfsm.formats.colmap_rigs import colmap_poses, rig_files
from sparkfsm.geometry.numerics.arrays import Floats, Ints, ceil_div
from sparkfsm.geometry.numerics.ragged import groups, joined
from sparkfsm.geometry.scene import Scene
from sparkfsm.spark.arrow import Rows, column, listed, unpack
from sparkfsm.spark.joins import rows_by_id
from sparkfsm.spark.spread import (
    MESSAGES,
    Record,
    map_batches,
    map_groups,
    map_items,
    message,
    payloads,
    shared,
    stream,
    union,
)
from sparkfsm.store.parquet import Lookup
from sparkfsm.store.rigs import read_rigs, with_references_alone
from sparkfsm.store.scenes import cluster_tasks, read_tree
from sparkfsm.store.schemas import FEATURES, FRAMES, IMAGES, POINTS
from sparkfsm.store.workspace import Summary, Workspace
from sparkfsm.system.files import WritableFiles, write_file

_MAX_OPEN_MODELS = 100  # Writing more at a time could exceed the limit on open files.
_NO_POINT = -1  # COLMAP's point id for a keypoint that sees no point.
_UNUSED_COLUMNS = "observed_sigma_px", "observed_error_px", "observed_point"


class ImageChange(NamedTuple):
    """For a model that goes with other pictures than the photos."""

    as_taken: Scene  # the same views of one model, with the photos' own lenses and read-outs
    apply: Callable[[int, Floats], tuple[str, Floats]]  # an image's id and steady keypoints to its new name and ones


class _FilePiece(NamedTuple):
    """Encoded records, which the driver appends to one file of one model."""

    model: int
    file_name: str
    records: bytes
    observation_count: int = 0  # Only the pieces of `points3D.bin` have these two.
    error_sum_px: float = 0.0


class _Observations(NamedTuple):
    """What a block of points tells the cluster that encodes some of its images."""

    image_ids: Ints  # (O,)
    keypoints: Ints  # (O,)
    point_ids: Ints  # (O,)
    pixels: Floats  # (O, 2) steady, and as they were adjusted, which may be a little off the detected keypoints


_NO_OBSERVATIONS = _Observations(np.empty(0, int), np.empty(0, int), np.empty(0, int), np.empty((0, 2), np.float32))


def image_names(workspace: Workspace, scene: Scene) -> list[str]:
    """The name of each view of the scene."""
    images = workspace.collect(IMAGES, "image_id", "name")
    return list(rows_by_id(images, "image_id", scene.image_ids)["name"].to_pylist())


def write_models(
    workspace: Workspace,
    scene: Scene,
    files: WritableFiles,
    folder_of: Callable[[int], str],
    change: ImageChange | None = None,
) -> list[Summary]:
    """Writes every model that `scene` has views of. Returns the counts and the mean error of each."""
    blocks = workspace.collect(POINTS, "model_id", "point_count")
    all_models = np.unique(scene.models)
    summaries: list[Summary] = []
    for models in np.array_split(all_models, ceil_div(len(all_models), _MAX_OPEN_MODELS)):
        part = scene.take(np.flatnonzero(np.isin(scene.models, models)))
        with ExitStack() as stack:
            streams: dict[tuple[int, str], BinaryIO] = {}
            counts = []
            for model in models.tolist():
                folder = folder_of(model)
                own = scene.take(np.flatnonzero(scene.models == model))
                point_count = int(column(blocks, "point_count")[column(blocks, "model_id") == model].sum())
                _write_cameras_and_rigs(workspace, own, files, folder)
                for name, count in (colmap_model.IMAGES, len(own)), (colmap_model.POINTS, point_count):
                    streams[model, name] = stack.enter_context(files.writing(f"{folder}/{name}"))
                    streams[model, name].write(colmap_model.count_header(count))
                counts.append({"model_id": model, "images": len(own), "points": point_count})
            totals = _append_pieces(workspace, part, change, streams)
        for counted in counts:
            observation_count, error_sum_px = totals[counted["model_id"]]
            mean_error_px = error_sum_px / max(counted["points"], 1)
            summaries.append({**counted, "observations": int(observation_count), "mean_error_px": mean_error_px})
    return summaries


def _write_cameras_and_rigs(workspace: Workspace, scene: Scene, files: WritableFiles, folder: str) -> None:
    """Writes the small files of one model, which the driver encodes itself."""
    cameras = colmap_model.count_header(len(scene.cameras)) + colmap_model.camera_records(scene.cameras)
    write_file(files, f"{folder}/{colmap_model.CAMERAS}", cameras)
    if workspace.output(FRAMES) and (rigs := read_rigs(workspace, scene)):
        for name, data in rig_files(scene, with_references_alone(rigs)).items():
            write_file(files, f"{folder}/{name}", data)


def _append_pieces(
    workspace: Workspace, scene: Scene, change: ImageChange | None, streams: dict[tuple[int, str], BinaryIO]
) -> dict[int, Floats]:
    """Fills the open files. Returns for each model its count of observations and the sum of its points' errors."""
    totals: dict[int, Floats] = defaultdict(lambda: np.zeros(2))
    count_images = None
    for _, piece in _encoded_pieces(workspace, scene, change):
        # The counter is shown only once the first piece has arrived.
        count_images = count_images or workspace.progress.counter(len(scene), "images")
        count_images(piece.file_name == colmap_model.IMAGES)
        streams[piece.model, piece.file_name].write(piece.records)
        totals[piece.model] += piece.observation_count, piece.error_sum_px
    return totals


def _encoded_pieces(workspace: Workspace, scene: Scene, change: ImageChange | None) -> Iterator[tuple[int, _FilePiece]]:
    """The records of the scene's images and points, cluster after cluster, each with its cluster's id."""
    context = workspace.engine.context
    tree, image_ids = read_tree(workspace)
    clusters = tree.leaves[np.searchsorted(image_ids, scene.image_ids)]
    points = workspace.read(POINTS, *(name for name in POINTS.schema.names if name not in _UNUSED_COLUMNS))
    points = points.where(pc.field("model_id").isin(np.unique(scene.models)))
    sent = map_batches(points, shared(context, partial(_encode_points, scene.image_ids, clusters)), MESSAGES)

    # Every cluster gets a message, so that its images are written even if they see no point.
    empty = map_items(context, [np.unique(clusters)], _empty_messages, MESSAGES)
    features = workspace.lookup(FEATURES, "image_id", "pixels")
    encode = shared(context, partial(_encode_images, scene, clusters, features, image_names(workspace, scene), change))
    return stream(map_groups(union(sent, empty), cluster_tasks(workspace), encode, MESSAGES))


def _empty_messages(clusters: Ints) -> list[Record]:
    return [message(cluster, _NO_OBSERVATIONS) for cluster in clusters]


def point_records(points: StoredPoints) -> bytes:
    """One block's part of `points3D.bin`."""
    tracks = np.c_[points.image_ids, points.keypoints]
    return colmap_model.point_records(points.ids, points.xyz, points.rgb, points.errors_px, points.lengths, tracks)


def _encode_points(image_ids: Ints, clusters: Ints, rows: Rows) -> Iterator[Record]:
    """Sends each block's `_FilePiece` to its own cluster, and its `_Observations` to the clusters of their images."""
    for row, points in enumerate(stored_points(rows)):
        error_sum_px = float(points.errors_px.sum(dtype=float))
        records = point_records(points)
        piece = _FilePiece(points.model_id, colmap_model.POINTS, records, len(points.image_ids), error_sum_px)
        yield message(points.cluster_id, piece)

        pixels = np.c_[listed(rows["observed_x_px"][row]), listed(rows["observed_y_px"][row])]
        point_ids = np.repeat(points.ids, points.lengths)
        for cluster, own in groups(clusters[np.searchsorted(image_ids, points.image_ids)]):
            observations = _Observations(points.image_ids[own], points.keypoints[own], point_ids[own], pixels[own])
            yield message(cluster, observations)


def _encode_images(
    scene: Scene,
    clusters: Ints,
    features: Lookup,
    names: list[str],
    change: ImageChange | None,
    cluster: int,
    messages: Rows,
) -> Iterator[Record]:
    """Passes on one cluster's encoded points, and adds a `_FilePiece` for each of its images."""
    received = payloads(messages)
    # Messages arrive in any order. Sorting them makes the file the same in every run.
    for piece in sorted(each for each in received if isinstance(each, _FilePiece)):
        yield message(cluster, piece)

    seen = _Observations(*joined([_NO_OBSERVATIONS, *(each for each in received if isinstance(each, _Observations))]))
    rows_of_image = dict(groups(seen.image_ids))
    views = np.flatnonzero(clusters == cluster)
    poses = colmap_poses(scene.rotations[views], scene.centers[views])
    as_taken = change.as_taken if change else scene
    for view, pose, detected in zip(views, poses, features.rows(scene.image_ids[views])["pixels"], strict=True):
        image_id = int(scene.image_ids[view])
        own = rows_of_image.get(image_id, np.empty(0, int))
        # The keypoints that see no point are steadied too, since another tool may triangulate them.
        pixels = as_taken.steady_photo_pixels(int(view), unpack(detected, np.float32, 2))
        pixels[seen.keypoints[own]] = seen.pixels[own]
        point_ids = np.full(len(pixels), _NO_POINT)
        point_ids[seen.keypoints[own]] = seen.point_ids[own]
        camera_id = scene.cameras.ids[scene.camera_rows[view]]
        name, pixels = change.apply(image_id, pixels) if change else (names[view], pixels)
        record = colmap_model.image_record(image_id, pose, camera_id, name, pixels, point_ids)
        yield message(cluster, _FilePiece(int(scene.models[view]), colmap_model.IMAGES, record))
