"""An extension's points join those of the earlier model. Only the rows of `points` that they touch are changed.

A point that no new image sees is dropped, since the earlier model has it or has turned it down. The others take their
keypoints from the earlier points, because a keypoint may see only one point. The two are not mixed: each was refined
against a template of its own, and they may lie some pixels apart.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.geometry.numerics.arrays import Column, Flags, Floats, Ints
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import Scene
from sparkfsm.mapping.tracks.matches import keys_of
from sparkfsm.spark.arrow import Rows, column, listed
from sparkfsm.spark.spread import (
    MESSAGES,
    Record,
    Spread,
    map_batches,
    map_groups,
    map_items,
    message,
    payloads,
    shared,
    union,
)
from sparkfsm.store.scenes import read_tree
from sparkfsm.store.schemas import KNOWN_POINTS, KNOWN_POSES, POINTS
from sparkfsm.store.workspace import Workspace

_LIST_COLUMNS = [field.name for field in POINTS.schema if pa.types.is_list(field.type)]
_SAMPLE_STEP = 50  # One observation in so many is enough to find the image that sees most of a block.


@dataclass(frozen=True)
class _Block:
    """A row of `points`."""

    first_id: int
    points: dict[str, Column]  # the columns with a value for each point
    seen: dict[str, Column]  # the columns with a value for each observation, point after point

    @staticmethod
    def each_of(rows: Rows) -> Iterator["_Block"]:
        for row in range(len(rows)):
            cells = {name: listed(rows[name][row]) for name in _LIST_COLUMNS if rows[name][row].is_valid}
            seen = {name: cells.pop(name) for name in list(cells) if name.startswith("observed_")}
            yield _Block(rows["first_point_id"][row].as_py(), cells, seen)

    @property
    def image_ids(self) -> Ints:
        return self.seen["observed_image_id"]

    @property
    def keys(self) -> Ints:
        """A number for each observation, which names its image and its keypoint."""
        return keys_of(self.image_ids, self.seen["observed_keypoint"])

    def keeping(self, observations: Flags) -> "_Block":
        """Keeps the flagged observations, and the points that two of them still support."""
        rows = self.seen["observed_point"]
        lengths = np.bincount(rows, observations)
        error_sums_px = np.bincount(rows, observations * self.seen["observed_error_px"])
        alive = lengths >= 2
        points = {name: values[alive] for name, values in self.points.items()}
        points["track_length"] = lengths[alive].astype(np.int32)
        points["error_px"] = (error_sums_px[alive] / lengths[alive]).astype(np.float32)
        seen = {name: values[observations & alive[rows]] for name, values in self.seen.items()}
        seen["observed_point"] = (np.cumsum(alive, dtype=np.int32) - 1)[seen["observed_point"]]
        return _Block(self.first_id, points, seen)


@dataclass(frozen=True)
class _Layout:
    """What every task must know of the whole."""

    scene: Scene
    clusters: Ints  # (N,) the independent cluster of each view
    last_id: int  # the highest id among the earlier points

    def labels(self, image_ids: Ints) -> Record:
        """The cluster and the model of a block with these observations: those of the image that sees most of it.

        An extension numbers clusters and models anew, so the earlier blocks need new labels too.
        """
        view = np.bincount(self.scene.views_of(image_ids[::_SAMPLE_STEP])).argmax()
        return {"cluster_id": int(self.clusters[view]), "model_id": int(self.scene.models[view])}


@dataclass(frozen=True)
class _ViewChanges:
    """What splicing one block adds to the totals of its views. It is negative where observations were removed."""

    first_id: int  # of the block
    views: Ints  # (n,)
    totals: Floats  # (2, n) the count of observations, and the sum of their errors in pixels


@dataclass(frozen=True)
class _Spliced:
    """A block as it will be written. It stays on its executor, and only its `changes` go to the driver."""

    row: Record | None  # of `points`; None if no point is left
    changes: _ViewChanges


@dataclass(frozen=True)
class _SharedImages:
    """The images of an earlier block in which new points are seen too."""

    first_id: int  # of the block
    image_ids: Ints


@dataclass(frozen=True)
class _TakenKeypoints:
    """Tells an earlier block which keypoints of its images now belong to new points."""

    keys: Ints


def write_spliced(workspace: Workspace, made: Spread | Rows, scene: Scene) -> tuple[Ints, Floats]:
    """Writes `points` from the rows that the adjustment made. Returns each view's observations and mean error."""
    context = workspace.engine.context
    layout = _layout(workspace, scene)
    if isinstance(made, pa.Table):
        made = map_items(context, [made], pa.table, POINTS.schema)
    new = map_batches(made, shared(context, partial(_keep_new_points, layout)), MESSAGES).keep()
    changes = _collect_changes(new)

    # The earlier blocks that share an image with a new one are the only ones to be shuffled.
    touched = _touched_blocks(workspace, scene, changes)
    is_touched = pc.field("first_point_id").isin(pa.array([block.first_id for block in touched], pa.int64()))
    earlier = workspace.read(KNOWN_POINTS)
    trimmed = _trim_blocks(workspace, layout, earlier.where(is_touched), touched, new).keep()

    changed = map_batches(union(trimmed, new), _rows_of, POINTS.schema)
    untouched = map_batches(earlier.where(~is_touched), shared(context, partial(_relabelled, layout)), POINTS.schema)
    workspace.write(POINTS, union(untouched, changed))
    changes += _collect_changes(trimmed)
    union(new, trimmed).release()
    return _errors_of_views(workspace, scene, changes)


def _layout(workspace: Workspace, scene: Scene) -> _Layout:
    tree, image_ids = read_tree(workspace)
    clusters = np.zeros(len(scene), np.int64)
    clusters[scene.views_of(image_ids)] = tree.leaves
    blocks = workspace.collect(KNOWN_POINTS, "first_point_id", "point_count")
    end_ids = column(blocks, "first_point_id") + column(blocks, "point_count")
    return _Layout(scene, clusters, int(end_ids.max()) - 1)


def _keep_new_points(layout: _Layout, rows: Rows) -> Iterator[Record]:
    """Makes each adjusted block a `_Spliced`: its points that a new image sees, with ids after the earlier ones."""
    for block in _Block.each_of(rows):
        point_rows = block.seen["observed_point"]
        is_in_new_image = layout.scene.free[layout.scene.views_of(block.image_ids)]
        is_wanted = np.bincount(point_rows, is_in_new_image) > 0
        renumbered = replace(block, first_id=layout.last_id + block.first_id)
        yield message(0, _spliced(layout, renumbered.keeping(is_wanted[point_rows]), before=None))


def _collect_changes(spliced: Spread) -> list[_ViewChanges]:
    changes = map_batches(spliced, lambda rows: [message(0, each.changes) for each in payloads(rows)], MESSAGES)
    return payloads(changes.collect())


def _rows_of(spliced: Rows) -> list[Record]:
    """The rows of `points` that these `_Spliced` messages hold."""
    return [each.row for each in payloads(spliced) if each.row is not None]


def _touched_blocks(workspace: Workspace, scene: Scene, changes: list[_ViewChanges]) -> list[_SharedImages]:
    """The earlier blocks that are seen in any of the changed views, in the order of their ids."""
    changed_ids = scene.image_ids[np.concatenate([np.empty(0, int), *(each.views for each in changes)])]
    blocks = workspace.read(KNOWN_POINTS, "first_point_id", "observed_image_id")
    find = shared(workspace.engine.context, partial(_find_shared_images, changed_ids))
    return sorted(payloads(map_batches(blocks, find, MESSAGES).collect()), key=lambda block: block.first_id)


def _find_shared_images(image_ids: Ints, rows: Rows) -> Iterator[Record]:
    for first_id, cell in zip(rows["first_point_id"].to_pylist(), rows["observed_image_id"], strict=True):
        if len(common := np.intersect1d(listed(cell), image_ids)):
            yield message(0, _SharedImages(first_id, common))


def _trim_blocks(
    workspace: Workspace, layout: _Layout, earlier: Spread, touched: list[_SharedImages], new: Spread
) -> Spread:
    """Takes the keypoints of the new points away from the touched blocks, with a task for each. Gives `_Spliced`."""
    context = workspace.engine.context
    task_of = {block.first_id: task for task, block in enumerate(touched)}
    blocks = map_batches(earlier, partial(_send_blocks, task_of), MESSAGES)
    send_taken = shared(context, partial(_send_taken_keypoints, [block.image_ids for block in touched]))
    sent = union(blocks, map_batches(new, send_taken, MESSAGES))
    return map_groups(sent, max(len(touched), 1), shared(context, partial(_trim_block, layout)), MESSAGES)


def _send_blocks(task_of: dict[int, int], rows: Rows) -> Iterator[Record]:
    return (message(task_of[block.first_id], block) for block in _Block.each_of(rows))


def _send_taken_keypoints(images_of_task: list[Ints], spliced: Rows) -> Iterator[Record]:
    """Sends each earlier block's task the keypoints that these new blocks have in its images."""
    image_ids = np.concatenate([np.empty(0, int), *images_of_task])
    tasks = np.repeat(np.arange(len(images_of_task)), list(map(len, images_of_task)))
    for row in _rows_of(spliced):
        observed_ids = row["observed_image_id"]
        keys = keys_of(observed_ids, row["observed_keypoint"])
        common = np.flatnonzero(np.isin(image_ids, observed_ids))
        for task, own in groups(tasks[common]):
            yield message(task, _TakenKeypoints(keys[np.isin(observed_ids, image_ids[common[own]])]))


def _trim_block(layout: _Layout, _task: int, messages: Rows) -> Iterator[Record]:
    received = payloads(messages)
    (block,) = (each for each in received if isinstance(each, _Block))
    taken = np.concatenate([each.keys for each in received if isinstance(each, _TakenKeypoints)])
    yield message(0, _spliced(layout, block.keeping(~np.isin(block.keys, taken)), before=block))


def _spliced(layout: _Layout, block: _Block, before: _Block | None) -> _Spliced:
    """The block's row, and how its views' totals differ from those of the block `before`, which it replaces."""
    row = None
    if point_count := len(block.points["x"]):
        counts = {"first_point_id": block.first_id, "point_count": point_count}
        row = layout.labels(block.image_ids) | counts | block.points | block.seen
    totals = _view_totals(layout.scene, block)
    if before is not None:
        totals = totals - _view_totals(layout.scene, before)
    views = np.flatnonzero(totals[0])
    return _Spliced(row, _ViewChanges(block.first_id, views, totals[:, views]))


def _view_totals(scene: Scene, block: _Block) -> Floats:
    """(2, N) the count of the block's observations in each view, and the sum of their errors."""
    views = scene.views_of(block.image_ids)
    counts = np.bincount(views, minlength=len(scene))
    error_sums_px = np.bincount(views, block.seen["observed_error_px"], len(scene))
    return np.array([counts, error_sums_px])


def _relabelled(layout: _Layout, rows: Rows) -> Rows:
    """Rows of earlier points, with the ids that their clusters and models now have."""
    labels = [layout.labels(listed(cell)) for cell in rows["observed_image_id"]]
    for name in "cluster_id", "model_id":
        values = pa.array([each[name] for each in labels], pa.int32())
        rows = rows.set_column(rows.schema.get_field_index(name), rows.schema.field(name), values)
    return rows


def _errors_of_views(workspace: Workspace, scene: Scene, changes: list[_ViewChanges]) -> tuple[Ints, Floats]:
    """Each view's count of observations and mean error: those of the earlier model, with the changes added."""
    known = workspace.collect(KNOWN_POSES)
    known_counts = column(known, "observation_count")
    totals = np.zeros((2, len(scene)))
    totals[:, scene.views_of(column(known, "image_id"))] = known_counts, known_counts * column(known, "mean_error_px")
    # A fixed order makes the sums round the same way in every run.
    for change in sorted(changes, key=lambda each: each.first_id):
        totals[:, change.views] += change.totals
    counts, error_sums_px = totals
    return counts.round().astype(np.int32), error_sums_px / counts.clip(1)
