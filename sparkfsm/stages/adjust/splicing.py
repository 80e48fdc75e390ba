"""An extension's points join those of the earlier model. Only the rows of `points` that they touch are changed.

A point that no new image sees is dropped, since the earlier model has it or has turned it down. The others take their
keypoints from the earlier points, because a keypoint may see only one point. The two are not mixed: each was refined
against a template of its own, and they may lie some pixels apart.
"""

from collections.abc import Iterator
from dataclasses import dataclass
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

_LISTS = [field.name for field in POINTS.schema if pa.types.is_list(field.type)]
_SAMPLE_STEP = 50  # One observation in so many is enough to find the image that sees most of a block.
_ROW, _CHANGE = range(2)  # what a message holds


@dataclass(frozen=True)
class _Block:
    """A row of `points`."""

    first_id: int
    points: dict[str, Column]
    seen: dict[str, Column]  # point after point

    @staticmethod
    def each_of(rows: Rows) -> Iterator["_Block"]:
        for row in range(len(rows)):
            cells = {name: listed(rows[name][row]) for name in _LISTS if rows[name][row].is_valid}
            seen = {name: cells.pop(name) for name in list(cells) if name.startswith("observed_")}
            yield _Block(rows["first_point_id"][row].as_py(), cells, seen)

    @property
    def image_ids(self) -> Ints:
        return self.seen["observed_image_id"]

    @property
    def keys(self) -> Ints:
        return keys_of(self.image_ids, self.seen["observed_keypoint"])

    def keeping(self, observations: Flags) -> "_Block":
        """Only the flagged observations, and only the points that two of them still support."""
        rows = self.seen["observed_point"]
        lengths, errors_px = (np.bincount(rows, observations * each) for each in (1, self.seen["observed_error_px"]))
        alive = lengths >= 2
        points = {name: values[alive] for name, values in self.points.items()}
        points["track_length"] = lengths[alive].astype(np.int32)
        points["error_px"] = (errors_px[alive] / lengths[alive]).astype(np.float32)
        seen = {name: values[observations & alive[rows]] for name, values in self.seen.items()}
        seen["observed_point"] = (np.cumsum(alive, dtype=np.int32) - 1)[seen["observed_point"]]
        return _Block(self.first_id, points, seen)


@dataclass(frozen=True)
class _Layout:
    """What every task must know of the whole."""

    scene: Scene
    clusters: Ints  # (N,) the independent cluster of each view
    last_id: int  # of the earlier points

    def labels(self, image_ids: Ints) -> Record:
        """Clusters and models have new numbers. A block goes by the image that sees most of it."""
        view = np.bincount(self.scene.views_of(image_ids[::_SAMPLE_STEP])).argmax()
        return {"cluster_id": int(self.clusters[view]), "model_id": int(self.scene.models[view])}


def write_spliced(workspace: Workspace, made: Spread | Rows, scene: Scene) -> tuple[Ints, Floats]:
    """Writes `points` from the rows that the adjustment made. Returns each view's observations and mean error."""
    context, layout = workspace.engine.context, _layout(workspace, scene)
    made = map_items(context, [made], pa.table, POINTS.schema) if isinstance(made, pa.Table) else made
    new = map_batches(made, shared(context, partial(_seen_by_new_images, layout)), MESSAGES).keep()
    changes = payloads(new.where(pc.field("level") == _CHANGE).collect())
    used = scene.image_ids[np.concatenate([np.empty(0, int), *(views for _, views, _ in changes)])]

    # The earlier blocks that share an image with a new one are the only ones to be shuffled.
    images = workspace.read(KNOWN_POINTS, "first_point_id", "observed_image_id")
    touched = dict(payloads(map_batches(images, shared(context, partial(_images_among, used)), MESSAGES).collect()))
    numbers = {first_id: number for number, first_id in enumerate(sorted(touched))}
    earlier, is_touched = (
        workspace.read(KNOWN_POINTS),
        pc.field("first_point_id").isin(pa.array(list(numbers), pa.int64())),
    )
    take = shared(context, partial(_taken_keypoints, [touched[first_id] for first_id in numbers]))
    sent = union(
        map_batches(earlier.where(is_touched), partial(_numbered, numbers), MESSAGES),
        map_batches(new.where(pc.field("level") == _ROW), take, MESSAGES),
    )
    left = map_groups(sent, max(len(numbers), 1), shared(context, partial(_give_up, layout)), MESSAGES).keep()

    changed = map_batches(union(left, new).where(pc.field("level") == _ROW), payloads, POINTS.schema)
    untouched = map_batches(earlier.where(~is_touched), shared(context, partial(_relabelled, layout)), POINTS.schema)
    workspace.write(POINTS, union(untouched, changed))
    changes += payloads(left.where(pc.field("level") == _CHANGE).collect())
    union(new, left).release()
    return _errors_of_views(workspace, scene, changes)


def _layout(workspace: Workspace, scene: Scene) -> _Layout:
    tree, image_ids = read_tree(workspace)
    clusters = np.zeros(len(scene), np.int64)
    clusters[scene.views_of(image_ids)] = tree.leaves
    blocks = workspace.collect(KNOWN_POINTS, "first_point_id", "point_count")
    return _Layout(scene, clusters, int((column(blocks, "first_point_id") + column(blocks, "point_count")).max()) - 1)


def _seen_by_new_images(layout: _Layout, rows: Rows) -> Iterator[Record]:
    for block in _Block.each_of(rows):
        points = block.seen["observed_point"]
        is_wanted = np.bincount(points, layout.scene.free[layout.scene.views_of(block.image_ids)]) > 0
        renumbered = _Block(layout.last_id + block.first_id, block.points, block.seen)
        yield from _results(layout, renumbered.keeping(is_wanted[points]), None)


def _images_among(image_ids: Ints, rows: Rows) -> Iterator[Record]:
    for first_id, cell in zip(rows["first_point_id"].to_pylist(), rows["observed_image_id"], strict=True):
        if len(common := np.intersect1d(listed(cell), image_ids)):
            yield message(0, (first_id, common))


def _numbered(numbers: dict[int, int], rows: Rows) -> Iterator[Record]:
    return (message(numbers[block.first_id], block) for block in _Block.each_of(rows))


def _taken_keypoints(images_of: list[Ints], rows: Rows) -> Iterator[Record]:
    """To each earlier block, by its number, the keypoints of its images that these new rows have."""
    image_ids = np.concatenate([np.empty(0, int), *images_of])
    numbers = np.repeat(np.arange(len(images_of)), list(map(len, images_of)))
    for row in payloads(rows):
        seen = row["observed_image_id"]
        keys, near = keys_of(seen, row["observed_keypoint"]), np.flatnonzero(np.isin(image_ids, seen))
        for number, some in groups(numbers[near]):
            yield message(number, keys[np.isin(seen, image_ids[near[some]])])


def _give_up(layout: _Layout, _: int, rows: Rows) -> Iterator[Record]:
    received = payloads(rows)
    (block,) = (each for each in received if isinstance(each, _Block))
    taken = np.concatenate([each for each in received if each is not block])
    return _results(layout, block.keeping(~np.isin(block.keys, taken)), block)


def _results(layout: _Layout, block: _Block, before: _Block | None) -> Iterator[Record]:
    """The block's row, and what it adds to each view's count of observations and sum of errors."""
    if count := len(block.points["x"]):
        counts = {"first_point_id": block.first_id, "point_count": count}
        yield message(0, layout.labels(block.image_ids) | counts | block.points | block.seen, _ROW)
    change = _sums(layout.scene, block) - (_sums(layout.scene, before) if before else 0)
    views = np.flatnonzero(change[0])
    yield message(0, (block.first_id, views, change[:, views]), _CHANGE)


def _sums(scene: Scene, block: _Block) -> Floats:
    views = scene.views_of(block.image_ids)
    return np.array([np.bincount(views, each, len(scene)) for each in (None, block.seen["observed_error_px"])])


def _relabelled(layout: _Layout, rows: Rows) -> Rows:
    labels = [layout.labels(listed(cell)) for cell in rows["observed_image_id"]]
    for name in "cluster_id", "model_id":
        values = pa.array([each[name] for each in labels], pa.int32())
        rows = rows.set_column(rows.schema.get_field_index(name), rows.schema.field(name), values)
    return rows


def _errors_of_views(
    workspace: Workspace, scene: Scene, changes: list[tuple[int, Ints, Floats]]
) -> tuple[Ints, Floats]:
    known, sums = workspace.collect(KNOWN_POSES), np.zeros((2, len(scene)))
    counts = column(known, "observation_count")
    sums[:, scene.views_of(column(known, "image_id"))] = counts, counts * column(known, "mean_error_px")
    for _, views, change in sorted(changes, key=lambda each: each[0]):
        sums[:, views] += change
    return sums[0].round().astype(np.int32), sums[1] / sums[0].clip(1)
