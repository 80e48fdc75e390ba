"""Measures the observations of all blocks in their photos, in three shuffles.

Blocks send their windows to the tasks that read the photos. Those send the samples to batches of whole points, which
match them, and send the new pixels back to the blocks. So each photo is read once, and a task holds one photo and
the samples of a few, or one batch.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from sparkfsm.geometry.blocks import Blocks, BlocksInMemory
from sparkfsm.geometry.numerics.arrays import Ints, ceil_div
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

_BATCH = 50_000  # observations: their samples are 26 MB, and take under a second to match
_MOST_PHOTOS_PER_TASK = 10  # Their samples are about as large as a batch.
_FEWEST_TASKS = 8  # A small set is still shared evenly among a few cores.
_NOTHING = Measured(np.empty(0, np.int32), np.empty((0, 2), np.float32), np.empty(0, np.float32), np.empty(0, np.uint8))


def measure_on_spark(workspace: Workspace, cut: Cut, points: Blocks[Points], scene: Scene) -> Blocks[Measured]:
    """Returns the new measurements of each block's observations."""
    context = workspace.engine.context
    search_size_px = workspace.options.features.max_size_px
    # Batches are numbered through, block after block.
    batch_counts = dict(points.map(_count_batches).collect())
    numbers = np.array(list(batch_counts))
    first_batches = starts_of(np.array(list(batch_counts.values())))
    first_batch_of = dict(zip(batch_counts, first_batches.tolist(), strict=False))
    views_of = points.views
    seen = np.unique(np.concatenate(list(views_of.values())))
    per_task = min(ceil_div(len(seen), _FEWEST_TASKS), _MOST_PHOTOS_PER_TASK)

    def keys_of(number: int) -> tuple[Ints, int]:
        return np.searchsorted(seen, views_of[number]) // per_task, first_batch_of[number]

    asked = block_rows(points, partial(_to_photos, search_size_px), MESSAGES, points.scenes(scene), keys_of)
    if not isinstance(asked, Spread):
        asked = map_items(context, [asked], pa.table, MESSAGES)
    cutting = shared(context, partial(_to_batches, cut))
    samples = map_groups(asked, ceil_div(len(seen), per_task), cutting, MESSAGES)
    found = map_groups(samples, int(first_batches[-1]), partial(_to_block, numbers, first_batches), MESSAGES)
    if isinstance(points, BlocksInMemory):
        return BlocksInMemory({int(numbers[0]): _gather(found.collect())}, points.views)
    return BlocksOnSpark(by_key(found, block_count(workspace)).map(_gather), points.views)


def _count_batches(points: Points) -> int:
    return len(points.observations) // _BATCH + 1


def _to_photos(search_size_px: int, points: Points, scene: Scene, keys: tuple[Ints, int]) -> Iterator[Record]:
    """`keys` has the task that reads each of the block's views, and the number of the block's first batch."""
    tasks, first_batch = keys
    windows = place_windows(points, scene, search_size_px)
    batches = first_batch + windows.point_rows.astype(np.int64) * _count_batches(points) // max(len(points), 1)
    for task, rows in groups(tasks[scene.views_of(windows.image_ids)]):
        yield message(task, (batches[rows], *windows.take(rows)))


def _to_batches(cut: Cut, _: int, rows: Rows) -> Iterator[Record]:
    """Cuts the samples from this task's photos, and sends each to the batch of its point."""
    batches, *arrays = joined(payloads(rows))
    windows = Windows(*arrays)
    samples = cut_all(cut, windows)
    for batch, some in groups(batches):
        yield message(batch, (samples[some], *windows.take(some)))


def _to_block(numbers: Ints, first_batches: Ints, batch: int, rows: Rows) -> Iterator[Record]:
    """Matches a batch's samples, and sends the new pixels to the block that the batch came from."""
    samples, *arrays = joined(payloads(rows))
    block = numbers[np.searchsorted(first_batches, batch, "right") - 1]
    yield message(block, align_windows(Windows(*arrays), samples))


def _gather(rows: Rows) -> Measured:
    return Measured(*joined([_NOTHING, *payloads(rows)]))
