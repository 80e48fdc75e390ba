"""COLMAP models. Executors encode the records, and the driver only appends them to the files."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import BinaryIO

import numpy as np
import pyarrow.compute as pc

from sparkfsm.exports.points import StoredPoints, stored_points
from sparkfsm.formats import colmap_model
from sparkfsm.formats.colmap_rigs import colmap_poses, rig_files
from sparkfsm.geometry.numerics.arrays import Floats, Ints, ceil_div
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import Scene
from sparkfsm.spark.arrow import Rows, column, listed, unpack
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

Change = Callable[[int, Floats], tuple[str, Floats]]  # from an image's id and keypoints to another name and keypoints
_NO_LINKS = np.empty((0, 4), np.int64)  # image id, keypoint, point id, and the bits of its x and y as float32
_OPEN_MODELS = 100  # at a time, to stay below the limit on open files


def image_names(workspace: Workspace, scene: Scene) -> list[str]:
    images = workspace.collect(IMAGES, "image_id", "name")
    return list(images["name"].take(pc.index_in(scene.image_ids, images["image_id"].combine_chunks())).to_pylist())


def write_models(
    workspace: Workspace,
    scene: Scene,
    files: WritableFiles,
    folder_of: Callable[[int], str],
    change: Change | None = None,
) -> list[Summary]:
    """Every model that `scene` has views of. Returns the counts and the mean error of each."""
    sizes, models, summaries = workspace.collect(POINTS, "model_id", "point_count"), np.unique(scene.models), []
    for some in np.array_split(models, ceil_div(len(models), _OPEN_MODELS)):
        with ExitStack() as stack:
            streams: dict[tuple[int, str], BinaryIO] = {}
            counts = {}
            for model in some.tolist():
                part = scene.take(np.flatnonzero(scene.models == model))
                points = int(column(sizes, "point_count")[column(sizes, "model_id") == model].sum())
                cameras = colmap_model.count_header(len(part.cameras)) + colmap_model.camera_records(part.cameras)
                write_file(files, f"{folder_of(model)}/{colmap_model.CAMERAS}", cameras)
                if workspace.output(FRAMES) and (rigs := read_rigs(workspace, part)):
                    for name, data in rig_files(part, with_references_alone(rigs)).items():
                        write_file(files, f"{folder_of(model)}/{name}", data)
                for name, count in (colmap_model.IMAGES, len(part)), (colmap_model.POINTS, points):
                    streams[model, name] = stack.enter_context(files.writing(f"{folder_of(model)}/{name}"))
                    streams[model, name].write(colmap_model.count_header(count))
                counts[model] = {"model_id": model, "images": len(part), "points": points}
            totals: dict[int, Floats] = defaultdict(lambda: np.zeros(2))
            part, written = scene.take(np.flatnonzero(np.isin(scene.models, some))), None
            for _, (model, name, data, sums) in _pieces(workspace, part, change):
                written = written or workspace.progress.counter(len(part), "images")
                written(name == colmap_model.IMAGES)
                streams[model, name].write(data)
                totals[model] += sums
        for model, known in counts.items():
            observations, errors = totals[model]
            summaries.append(
                known | {"observations": int(observations), "mean_error_px": errors / max(known["points"], 1)}
            )
    return summaries


def _pieces(
    workspace: Workspace, scene: Scene, change: Change | None
) -> Iterator[tuple[int, tuple[int, str, bytes, tuple[int, float]]]]:
    context, (tree, image_ids) = workspace.engine.context, read_tree(workspace)
    clusters = tree.leaves[np.searchsorted(image_ids, scene.image_ids)]
    unread = "observed_sigma_px", "observed_error_px", "observed_point"
    points = workspace.read(POINTS, *(name for name in POINTS.schema.names if name not in unread))
    points = points.where(pc.field("model_id").isin(np.unique(scene.models)))
    sent = map_batches(points, shared(context, partial(_encode_points, scene.image_ids, clusters)), MESSAGES)
    features, names = workspace.lookup(FEATURES, "image_id", "pixels"), image_names(workspace, scene)
    encode = shared(context, partial(_encode_images, scene, clusters, features, names, change))
    # A cluster's images are written even if they see no point.
    empty_links = map_items(
        context, [np.unique(clusters)], lambda keys: [message(key, _NO_LINKS) for key in keys], MESSAGES
    )
    return stream(map_groups(union(sent, empty_links), cluster_tasks(workspace), encode, MESSAGES))


def point_records(points: StoredPoints) -> bytes:
    tracks = np.c_[points.image_ids, points.keypoints]
    return colmap_model.point_records(points.ids, points.xyz, points.rgb, points.errors_px, points.lengths, tracks)


def _encode_points(image_ids: Ints, clusters: Ints, rows: Rows) -> Iterator[Record]:
    """Each block's records, and to each image's cluster the point and the final place of each of its keypoints."""
    for row, points in enumerate(stored_points(rows)):
        pixels = np.column_stack([listed(rows[name][row]) for name in ("observed_x_px", "observed_y_px")])
        sums = len(points.image_ids), float(points.errors_px.sum(dtype=float))
        yield message(points.cluster_id, (points.model_id, colmap_model.POINTS, point_records(points), sums))
        links = np.c_[points.image_ids, points.keypoints, np.repeat(points.ids, points.lengths), pixels.view(np.int64)]
        for cluster, some in groups(clusters[np.searchsorted(image_ids, points.image_ids)]):
            yield message(cluster, links[some])


def _encode_images(
    scene: Scene, clusters: Ints, features: Lookup, names: list[str], change: Change | None, key: int, rows: Rows
) -> Iterator[Record]:
    received = payloads(rows)
    yield from (message(key, piece) for piece in sorted(piece for piece in received if isinstance(piece, tuple)))
    links = np.concatenate([_NO_LINKS, *(piece for piece in received if not isinstance(piece, tuple))])
    links_of = dict(groups(links[:, 0]))
    views = np.flatnonzero(clusters == key)
    rows = features.rows(scene.image_ids[views])
    for view, pose, cell in zip(
        views, colmap_poses(scene.rotations[views], scene.centers[views]), rows["pixels"], strict=True
    ):
        image_id, pixels = int(scene.image_ids[view]), unpack(cell, np.float32, 2)
        point_ids, own = np.full(len(pixels), -1), links[links_of.get(image_id, [])]
        point_ids[own[:, 1]], pixels[own[:, 1]] = own[:, 2], own[:, 3:].copy().view(np.float32)
        camera_id = scene.cameras.ids[scene.camera_rows[view]]
        name, pixels = change(image_id, pixels) if change else (names[view], pixels)
        record = colmap_model.image_record(image_id, pose, camera_id, name, pixels, point_ids)
        yield message(key, (int(scene.models[view]), colmap_model.IMAGES, record, (0, 0.0)))
