"""Measures the observations of all blocks in their photos, in three shuffles.

Blocks send their windows to the tasks that read the photos. Those send the samples to batches of whole points, which
match them, and send the new pixels back to the blocks. So each photo is read once, and a task holds one photo and
the samples of a few, or one batch.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sparkfsm.geometry.blocks import Blocks, BlocksInMemory
from sparkfsm.geometry.numerics.arrays import Bytes, Ints, ceil_div
from sparkfsm.geometry.numerics.ragged import groups, joined, starts_of
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.matching.remeasuring.alignment import Measured, align_windows
from sparkfsm.matching.remeasuring.in_memory import Cut, cut_all
from sparkfsm.matching.remeasuring.windows import Windows, place_windows
from sparkfsm.spark.arrow import Rows
from sparkfsm.spark.blocks import BlocksOnSpark, block_rows
from sparkfsm.spark.spread import MESSAGES, Record, Spread, by_key, map_groups, map_items, message, payloads, shared
from sparkfsm.store.scenes import block_count
from sparkfsm.store.workspace import Workspace

_BATCH = 50_000  # The samples of this many observations are 26 MB, and take under a second to match.
_MOST_PHOTOS_PER_TASK = 10  # Their samples are about as large as a batch.
_FEWEST_TASKS = 8  # With this many, even a small set is shared evenly among a few cores.
_NOTHING = Measured(np.empty(0, np.int32), np.empty((0, 2), np.float32), np.empty(0, np.float32), np.empty(0, np.uint8))


class _Route(NamedTuple):
    """Where one block sends its windows."""

    photo_tasks: Ints  # (N,) the task that reads the photo of each of the block's views
    first_batch: int


class _Request(NamedTuple):
    """The windows that a block asks a task to cut from its photos."""

    windows: Windows
    batches: Ints  # (n,) the batch that will match each window


class _Samples(NamedTuple):
    """The windows that a task has cut for one batch."""

    windows: Windows
    samples: Bytes  # (n, SIDE, SIDE)


def measure_on_spark(workspace: Workspace, cut: Cut, points: Blocks[Points], scene: Scene) -> Blocks[Measured]:
    """Returns the new measurements of each block's observations."""
    context = workspace.engine.context
    search_size_px = workspace.options.features.max_size_px
    # Batches are numbered through, block after block.
    batch_counts = dict(points.map(_count_batches).collect())
    block_numbers = np.array(list(batch_counts))
    first_batches = starts_of(np.array(list(batch_counts.values())))
    first_batch_of = dict(zip(batch_counts, first_batches[:-1].tolist(), strict=True))
    views_of = points.views
    all_views = np.unique(np.concatenate(list(views_of.values())))
    photos_per_task = min(ceil_div(len(all_views), _FEWEST_TASKS), _MOST_PHOTOS_PER_TASK)

    def route_of(block: int) -> _Route:
        return _Route(np.searchsorted(all_views, views_of[block]) // photos_per_task, first_batch_of[block])

    requests = block_rows(points, partial(_request_windows, search_size_px), MESSAGES, points.scenes(scene), route_of)
    if not isinstance(requests, Spread):
        requests = map_items(context, [requests], pa.table, MESSAGES)
    cut_task = shared(context, partial(_cut_samples, cut))
    samples = map_groups(requests, ceil_div(len(all_views), photos_per_task), cut_task, MESSAGES)
    match_task = partial(_match_batch, block_numbers, first_batches)
    measured = map_groups(samples, int(first_batches[-1]), match_task, MESSAGES)
    if isinstance(points, BlocksInMemory):
        return BlocksInMemory({int(block_numbers[0]): _join_measured(measured.collect())}, points.views)
    return BlocksOnSpark(by_key(measured, block_count(workspace)).map(_join_measured), points.views)


def _count_batches(points: Points) -> int:
    return len(points.observations) // _BATCH + 1


def _request_windows(search_size_px: int, points: Points, scene: Scene, route: _Route) -> Iterator[Record]:
    """Sends a `_Request` to each task that reads some of this block's photos."""
    windows = place_windows(points, scene, search_size_px)
    batches = route.first_batch + windows.point_rows.astype(np.int64) * _count_batches(points) // max(len(points), 1)
    for task, rows in groups(route.photo_tasks[scene.views_of(windows.image_ids)]):
        yield message(task, _Request(windows.take(rows), batches[rows]))


def _cut_samples(cut: Cut, _task: int, messages: Rows) -> Iterator[Record]:
    """Cuts the samples from this task's photos, and sends each to the batch of its point."""
    requests: list[_Request] = payloads(messages)
    windows = Windows(*joined(each.windows for each in requests))
    batches = np.concatenate([each.batches for each in requests])
    samples = cut_all(cut, windows)
    for batch, rows in groups(batches):
        yield message(batch, _Samples(windows.take(rows), samples[rows]))


def _match_batch(block_numbers: Ints, first_batches: Ints, batch: int, messages: Rows) -> Iterator[Record]:
    """Matches a batch's samples, and sends the new pixels to the block that the batch came from."""
    whole = _join_samples(payloads(messages))
    block = block_numbers[np.searchsorted(first_batches, batch, "right") - 1]
    yield message(block, align_windows(whole.windows, whole.samples))


def _join_samples(pieces: list[_Samples]) -> _Samples:
    windows = Windows(*joined(each.windows for each in pieces))
    return _Samples(windows, np.concatenate([each.samples for each in pieces]))


def _join_measured(messages: Rows) -> Measured:
    return Measured(*joined([_NOTHING, *payloads(messages)]))
