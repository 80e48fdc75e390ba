"""Matches and verifies each pair that has not been tried yet, committed in batches."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from sparkfsm.geometry.projection import CAMERA_MODEL, DISTORTION, OPENCV
from sparkfsm.geometry.scene import Scene
from sparkfsm.inputs.database import made_by_ingest
from sparkfsm.matching.descriptors import Descriptors, match_descriptors
from sparkfsm.matching.pairing import group_into_tasks
from sparkfsm.matching.sift import DESCRIPTOR_SIZE
from sparkfsm.matching.verification import Keypoints, Verified, straightened, verify
from sparkfsm.numerics.arrays import Ints, Lenses, ceil_div
from sparkfsm.numerics.ragged import groups
from sparkfsm.options.declarations import MatchOptions
from sparkfsm.spark.arrow import Rows, column, columns, from_records, unpack
from sparkfsm.spark.files import for_spark
from sparkfsm.spark.spread import MESSAGES, Record, map_groups, message, payloads, union
from sparkfsm.system.isolation import Crash, isolated
from sparkfsm.workspace.reuse import drop_stale, row_digest
from sparkfsm.workspace.scenes import bare_scene
from sparkfsm.workspace.schemas import FEATURES, MATCHES, PAIRS
from sparkfsm.workspace.workspace import Summary, Workspace

_PAIRS_PER_TASK = 600  # some seconds of work
_LEAST_TASKS = 4  # more would prepare each photo more often than it is matched
_RESCAN_BELOW = 3  # batches; dealing out costs as much as that many scans


def run(workspace: Workspace) -> Summary:
    if made_by_ingest(workspace, MATCHES):
        return {"matched": 0}
    options, pairs = workspace.options.matches, columns(workspace.collect(PAIRS), "image_id1", "image_id2")
    if not len(pairs):
        workspace.write(MATCHES, MATCHES.schema.empty_table())
        return {"matched": 0}
    scene = bare_scene(workspace)
    digests = _digests(workspace, pairs, _bending_lenses(scene))
    missing, append = drop_stale(workspace, MATCHES, digests)
    todo = np.c_[pairs, digests][missing]
    if len(todo):
        tasks = group_into_tasks(
            todo[:, :2], min(_PAIRS_PER_TASK, options.batch_size, ceil_div(len(todo), _LEAST_TASKS))
        )
        match = workspace.counted(partial(_match_task, options), len(todo), "pairs")
        batches = ((np.cumsum(np.bincount(tasks)) - 1) // options.batch_size)[tasks]
        with _features_by_batch(workspace, todo[:, :2], batches) as features_of:
            for batch, rows in groups(batches):
                work = sorted((todo[rows[some]] for _, some in groups(tasks[rows])), key=len, reverse=True)
                inputs = _task_inputs(workspace, features_of(batch), work, scene)
                workspace.write(MATCHES, map_groups(inputs, len(work), match, MATCHES.schema), append)
                append = True
    return {"matched": len(todo)}


def _bending_lenses(scene: Scene) -> dict[int, Lenses]:
    """By image id, the lenses that are known to bend epipolar lines."""
    lenses = scene.cameras.lenses
    bending = (lenses[:, CAMERA_MODEL] > OPENCV) | lenses[:, DISTORTION:CAMERA_MODEL].any(1)
    views = np.flatnonzero(bending[scene.camera_rows])
    return {int(scene.image_ids[view]): lenses[scene.camera_rows[view]] for view in views}


def _digests(workspace: Workspace, pairs: Ints, lenses: dict[int, Lenses]) -> Ints:
    features = workspace.collect(FEATURES, "image_id", "keypoint_count", "reason", "recipe").sort_by("image_id")
    ids, options = column(features, "image_id"), replace(workspace.options.matches, batch_size=0)
    parts = zip(ids.tolist(), features["recipe"].to_pylist(), strict=True)
    of_image = np.array([row_digest(made, options, lenses[i].tolist() if i in lenses else None) for i, made in parts])
    first, second = of_image[np.searchsorted(ids, pairs)].T
    return np.asarray(first * 1_000_003 + second)


@contextmanager
def _features_by_batch(workspace: Workspace, pairs: Ints, batches: Ints) -> Iterator[Callable[[int], DataFrame]]:
    """One scan deals the features to a folder for each batch, so that no batch has to read all of them."""
    features = workspace.read(FEATURES).select("image_id", "pixels", "descriptors")
    if batches.max() < _RESCAN_BELOW:
        yield lambda _: features
        return
    folder, needs = f"{workspace.path}/scratch/descriptors", np.unique(batches[:, None] << 32 | pairs)
    needed = workspace.frame(pa.table({"batch": needs >> 32, "image_id": needs.astype(np.int32)}))
    workspace.files.delete(folder)
    # As a Delta table, since plain Parquet is committed by renames, which on S3 copy every byte twice.
    features.join(sql.broadcast(needed), "image_id").write.format("delta").partitionBy("batch").save(for_spark(folder))
    dealt = workspace.engine.spark.read.format("delta").load(for_spark(folder))
    yield lambda batch: dealt.where(f"batch = {batch}").drop("batch")
    workspace.files.delete(folder)


def _task_inputs(workspace: Workspace, features: DataFrame, tasks: list[Ints], scene: Scene) -> DataFrame:
    """For each task, a message of its pairs and their cameras, and a row for each image that they need."""
    needed = [np.unique(task[:, :2]).astype(np.int32) for task in tasks]
    keys = np.repeat(np.arange(len(tasks), dtype=np.int32), [len(ids) for ids in needed])
    needs = workspace.frame(pa.table({"key": keys, "image_id": np.concatenate(needed)}))
    scenes = (scene.take(scene.views_of(ids)) for ids in needed)
    orders = (message(*each) for each in enumerate(zip(tasks, scenes, strict=True)))
    return union(features.join(sql.broadcast(needs), "image_id"), workspace.frame(from_records(MESSAGES, orders)))


def _match_task(options: MatchOptions, _: int, rows: Rows) -> Iterator[Record]:
    pairs, scene = payloads(rows)[0]
    lenses, sides_px = _bending_lenses(scene), scene.cameras.sizes.max(1)[scene.camera_rows]
    keypoints, descriptors = {}, {}
    for image_id, xy, values in zip(rows["image_id"].to_pylist(), rows["pixels"], rows["descriptors"], strict=True):
        if image_id is not None:
            seen, view = unpack(xy, np.float32, 2), scene.views_of(image_id)
            pixels = straightened(seen, lenses[image_id]) if image_id in lenses else seen.astype(float)
            keypoints[image_id] = Keypoints(pixels, sides_px[view], scene.pixel_scales[view])
            descriptors[image_id] = Descriptors.prepare(unpack(values, np.uint8, DESCRIPTOR_SIZE))
    for first, second, made in pairs.tolist():
        candidates = match_descriptors(descriptors[first], descriptors[second], options.ratio)
        verified = isolated(verify, keypoints[first], keypoints[second], candidates, options)
        found = Verified(candidates[:0]) if isinstance(verified, Crash) else verified
        pair = {"image_id1": first, "image_id2": second, "recipe": made}
        yield pair | {"inlier_count": len(found.matches), "keypoints": found.matches, **vars(found)}
