"""An extension's points join those of the earlier model. Only the rows of `points` that they touch are changed.

A keypoint may see only one point. So a new point that shares a keypoint with an earlier one gives that point its other
observations, and a point that no new image sees is dropped, since the earlier model has it or has turned it down.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.adjustment.residuals import reprojection_errors, settled_points
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations, Points
from sparkfsm.mapping.tracks.matches import keys_of
from sparkfsm.numerics.arrays import Column, Flags, Floats, Ints
from sparkfsm.numerics.ragged import groups, joined, starts_of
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
from sparkfsm.workspace.scenes import read_tree
from sparkfsm.workspace.schemas import KNOWN_POINTS, KNOWN_POSES, POINTS
from sparkfsm.workspace.workspace import Workspace

_LISTS = [field.name for field in POINTS.schema if pa.types.is_list(field.type)]
_OF_OBSERVATIONS = [name for name in _LISTS if name.startswith("observed_")]
_LOSS_SCALE = 0.25  # of the limit of errors, which is about where the adjustment's own loss bends
_SAMPLE_STEP = 50  # One observation in so many is enough to find the image that sees most of a block.
_NEW, _EARLIER, _CHANGED = range(3)  # what a message holds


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
            # A column that an earlier release did not write is unknown for each observation.
            unknown = np.full(len(cells["observed_point"]), np.nan)
            seen = {name: cells.pop(name, unknown) for name in _OF_OBSERVATIONS}
            yield _Block(rows["first_point_id"][row].as_py(), cells, seen)

    @property
    def keys(self) -> Ints:
        return keys_of(self.seen["observed_image_id"], self.seen["observed_keypoint"])

    @property
    def point_rows(self) -> Ints:
        return self.seen["observed_point"]

    def observations(self, rows: Flags | Ints) -> dict[str, Column]:
        return {name: values[rows] for name, values in self.seen.items()}


@dataclass(frozen=True)
class _Layout:
    """What every task must know of the whole."""

    scene: Scene
    limits_px: Floats  # (N,)
    clusters: Ints  # (N,) the independent cluster of each view
    first_ids: Ints  # (B + 1,) ascending: of each earlier block, and then the id after all earlier points


def write_spliced(workspace: Workspace, made: Spread | Rows, scene: Scene) -> tuple[Ints, Floats]:
    """Writes `points` from the rows that the adjustment made. Returns each view's observations and mean error."""
    context, layout = workspace.engine.context, _layout(workspace, scene)
    made = (map_items(context, [made], lambda rows: rows, POINTS.schema) if isinstance(made, pa.Table) else made).keep()
    earlier = workspace.read(KNOWN_POINTS)

    # Each new block learns which of its keypoints the earlier points have.
    images_of = dict(payloads(map_batches(made, _images_seen, MESSAGES).collect().sort_by("key")))
    numbers = {first_id: number for number, first_id in enumerate(sorted(images_of))}
    wanted = np.concatenate([np.c_[np.full(len(ids), numbers[first]), ids] for first, ids in images_of.items()])
    links = workspace.read(KNOWN_POINTS, "first_point_id", "observed_point", "observed_image_id", "observed_keypoint")
    taken = map_batches(links, shared(context, partial(_taken_keypoints, wanted)), MESSAGES)
    sent = union(map_batches(made, partial(_keyed, numbers), MESSAGES), taken)
    divided = map_groups(sent, len(numbers), shared(context, partial(_divide, layout)), MESSAGES).keep()

    # The earlier blocks that gain observations are the only ones to be shuffled.
    gains = divided.where(pc.field("level") == _EARLIER)
    touched = np.unique(column(map_batches(gains, _only_keys, MESSAGES).collect(), "key"))
    numbers = {int(layout.first_ids[block]): nth for nth, block in enumerate(touched)}
    is_touched = pc.field("first_point_id").isin(pa.array(list(numbers), pa.int64()))
    sent = union(
        map_batches(earlier.where(is_touched), partial(_keyed, numbers), MESSAGES),
        map_batches(gains, partial(_renumbered, touched), MESSAGES),
    )
    grown = map_groups(sent, max(len(numbers), 1), shared(context, partial(_grow, layout)), MESSAGES).keep()

    changed = union(divided, grown)
    written = map_batches(changed.where(pc.field("level") == _NEW), payloads, POINTS.schema)
    untouched = map_batches(earlier.where(~is_touched), shared(context, partial(_relabelled, layout)), POINTS.schema)
    workspace.write(POINTS, union(untouched, written))
    changes = payloads(changed.where(pc.field("level") == _CHANGED).collect())
    for each in made, divided, grown:
        each.release()
    return _errors_of_views(workspace, scene, changes)


def _layout(workspace: Workspace, scene: Scene) -> _Layout:
    tree, image_ids = read_tree(workspace)
    clusters = np.zeros(len(scene), np.int64)
    clusters[scene.views_of(image_ids)] = tree.leaves
    blocks = workspace.collect(KNOWN_POINTS, "first_point_id", "point_count").sort_by("first_point_id")
    first_ids = column(blocks, "first_point_id")
    limits_px = scene.limits_px(workspace.options.adjust.max_error_px)
    return _Layout(scene, limits_px, clusters, np.r_[first_ids, first_ids[-1] + column(blocks, "point_count")[-1]])


def _images_seen(rows: Rows) -> Iterator[Record]:
    return (message(0, (each.first_id, np.unique(each.seen["observed_image_id"]))) for each in _Block.each_of(rows))


def _keyed(numbers: dict[int, int], rows: Rows) -> Iterator[Record]:
    return (message(numbers[block.first_id], block) for block in _Block.each_of(rows))


def _only_keys(rows: Rows) -> Iterator[Record]:
    return (message(key, None) for key in column(rows, "key"))


def _renumbered(touched: Ints, rows: Rows) -> Rows:
    return rows.set_column(
        0, MESSAGES.field("key"), pa.array(np.searchsorted(touched, column(rows, "key")), pa.int32())
    )


def _taken_keypoints(wanted: Ints, rows: Rows) -> Iterator[Record]:
    """`wanted` (n, 2) has new blocks and the images that they see. Each gets the earlier points of those images."""
    for row in range(len(rows)):
        points, image_ids, keypoints = (listed(rows[name][row]) for name in rows.schema.names[1:])
        near = wanted[np.isin(wanted[:, 1], np.unique(image_ids))]
        for block, some in groups(near[:, 0]):
            own = np.isin(image_ids, near[some, 1])
            point_ids = rows["first_point_id"][row].as_py() + points[own].astype(np.int64)
            yield message(block, (keys_of(image_ids[own], keypoints[own]), point_ids))


def _block_and_pieces(rows: Rows) -> tuple[_Block, list[tuple[Column, ...]]]:
    received = payloads(rows)
    (block,) = (each for each in received if isinstance(each, _Block))
    return block, [each for each in received if each is not block]


def _divide(layout: _Layout, _: int, rows: Rows) -> Iterator[Record]:
    """Keeps the points that are new, and sends the others' free observations to the earlier point that they share."""
    block, pieces = _block_and_pieces(rows)
    keys, point_ids = joined([(np.empty(0, np.int64),) * 2, *pieces])
    shared_rows, taken_rows = np.intersect1d(block.keys, keys, assume_unique=True, return_indices=True)[1:]
    count, never = len(block.points["x"]), layout.first_ids[-1]
    targets = np.full(count, never)
    np.minimum.at(targets, block.point_rows[shared_rows], point_ids[taken_rows])
    is_free = layout.scene.free[layout.scene.views_of(block.seen["observed_image_id"])]
    is_wanted = np.bincount(block.point_rows, is_free, count) > 0

    handed = (is_wanted & (targets != never))[block.point_rows]
    handed[shared_rows] = False
    handed_rows = np.flatnonzero(handed)
    point_ids = targets[block.point_rows[handed_rows]]
    for number, some in groups(np.searchsorted(layout.first_ids, point_ids, "right") - 1):
        seen = block.observations(handed_rows[some]) | {"observed_point": point_ids[some] - layout.first_ids[number]}
        yield message(number, tuple(seen.values()), _EARLIER)

    if (kept := is_wanted & (targets == never)).any():
        seen = block.observations(kept[block.point_rows])
        seen["observed_point"] = (np.cumsum(kept) - 1)[seen["observed_point"]]
        new = _Block(never + block.first_id - 1, {name: each[kept] for name, each in block.points.items()}, seen)
        yield from _results(layout, new, None)


def _grow(layout: _Layout, _: int, rows: Rows) -> Iterator[Record]:
    """Adds the observations that fit. Their points move to their best places, and keep their ids."""
    block, pieces = _block_and_pieces(rows)
    gained = dict(zip(_OF_OBSERVATIONS, joined(pieces), strict=True))
    seen = {name: np.r_[block.seen[name], gained[name]] for name in _OF_OBSERVATIONS}
    is_gained = np.arange(len(seen["observed_point"])) >= len(block.point_rows)
    # A point is seen once in an image. The order makes the choice the same whichever piece came first.
    order = np.lexsort((seen["observed_keypoint"], is_gained, seen["observed_image_id"], seen["observed_point"]))
    order = order[np.unique(keys_of(seen["observed_point"], seen["observed_image_id"])[order], return_index=True)[1]]
    grown, is_gained = (
        _Block(block.first_id, block.points, {name: seen[name][order] for name in seen}),
        is_gained[order],
    )

    errors_px = _settled(layout, grown, is_gained)[0]
    fits = errors_px <= layout.limits_px[layout.scene.views_of(grown.seen["observed_image_id"])]
    # What would push one of a point's earlier observations over the limit is of another point.
    is_spoilt = np.bincount(grown.point_rows, ~fits & ~is_gained, len(block.points["x"])) > 0
    kept = ~is_gained | fits & ~is_spoilt[grown.point_rows]
    grown = _Block(block.first_id, block.points, grown.observations(kept))
    errors_px, xyz = _settled(layout, grown, is_gained[kept])

    lengths = np.bincount(grown.point_rows)
    points = block.points | dict(zip("xyz", xyz.T.copy(), strict=True)) | {"track_length": lengths.astype(np.int32)}
    points["error_px"] = (np.bincount(grown.point_rows, errors_px) / lengths).astype(np.float32)
    yield from _results(layout, _Block(block.first_id, points, grown.seen | {"observed_error_px": errors_px}), block)


def _settled(layout: _Layout, block: _Block, is_gained: Flags) -> tuple[Floats, Floats]:
    """All errors (O,) and places (P, 3), after the points that gain an observation have moved."""
    moves = np.bincount(block.point_rows, is_gained) > 0
    errors_px, xyz = block.seen["observed_error_px"].copy(), np.column_stack([block.points[axis] for axis in "xyz"])
    if moves.any():
        seen = block.observations(rows := moves[block.point_rows])
        ids = seen["observed_point"].astype(np.int64), seen["observed_image_id"], seen["observed_keypoint"]
        pixels = np.c_[seen["observed_x_px"], seen["observed_y_px"]]
        observations = Observations(*ids, pixels, np.zeros((len(pixels), 3), np.uint8))
        points = Points(xyz[moves], starts_of(np.bincount(block.point_rows)[moves]), observations)
        points = settled_points(points, layout.scene, _LOSS_SCALE * float(np.median(layout.limits_px)))
        errors_px[rows], xyz[moves] = reprojection_errors(points, layout.scene), points.xyz
    return errors_px, xyz


def _results(layout: _Layout, block: _Block, before: _Block | None) -> Iterator[Record]:
    """The block's row, and what it adds to each view's count of observations and sum of errors."""
    seen = block.seen | {"observed_point": block.point_rows.astype(np.int32)}
    counts = {"first_point_id": int(block.first_id), "point_count": len(block.points["x"])}
    yield message(0, _labels(layout, seen["observed_image_id"]) | counts | block.points | seen, _NEW)
    change = _sums(layout.scene, block) - (_sums(layout.scene, before) if before else 0)
    views = np.flatnonzero(change.any(0))
    yield message(0, (int(block.first_id), views, change[:, views]), _CHANGED)


def _sums(scene: Scene, block: _Block) -> Floats:
    views = scene.views_of(block.seen["observed_image_id"])
    return np.array([np.bincount(views, each, len(scene)) for each in (None, block.seen["observed_error_px"])])


def _labels(layout: _Layout, image_ids: Ints) -> Record:
    """Clusters and models have new numbers. A block goes by the image that sees most of it."""
    view = np.bincount(layout.scene.views_of(image_ids[::_SAMPLE_STEP])).argmax()
    return {"cluster_id": int(layout.clusters[view]), "model_id": int(layout.scene.models[view])}


def _relabelled(layout: _Layout, rows: Rows) -> Rows:
    labels = [_labels(layout, listed(cell)) for cell in rows["observed_image_id"]]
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
