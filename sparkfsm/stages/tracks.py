"""Tracks, merged up the cluster tree with one reduce stage a level, then laid out by image."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow.compute as pc

from sparkfsm.mapping.tracks.matches import Matches
from sparkfsm.mapping.tracks.merging import merge_deliveries
from sparkfsm.mapping.tracks.ownership import by_image
from sparkfsm.mapping.tracks.routing import Delivery, Router
from sparkfsm.spark.arrow import Rows, column, columns, unpack, unpack_all
from sparkfsm.spark.spread import MESSAGES, Record, Spread, map_batches, map_groups, message, payloads, shared, union
from sparkfsm.store.neighbours import listed_pairs
from sparkfsm.store.parquet import Lookup
from sparkfsm.store.scenes import block_count, read_tree
from sparkfsm.store.schemas import CLUSTERS, FEATURES, MATCHES, TRACKS
from sparkfsm.store.workspace import Summary, Workspace

_EDGE_COLUMNS = "image_id1", "image_id2", "inlier_count"
_GREY = 128  # Keypoints from a database have no colour, and get this one.


def run(workspace: Workspace) -> Summary:
    """Joins matches into tracks within each cluster, and merges those of sibling clusters up the tree."""
    context = workspace.engine.context
    is_verified = pc.field("inlier_count") >= workspace.options.matches.min_inliers
    router = _router(workspace, is_verified)
    matches = workspace.read(MATCHES, *_EDGE_COLUMNS, "keypoints").where(is_verified)
    received = map_batches(matches, shared(context, partial(_route, router)), MESSAGES)

    # There is a shuffle for each level of the tree, and one more that brings the finished tracks to their images.
    # A message waits for the shuffle that its column `level` names.
    shuffle = pc.field("level")
    merge_task = shared(context, partial(_merge, router))
    sent: list[Spread] = []
    waiting: list[Spread] = []
    for level, tasks in enumerate(router.tasks):
        sent.append(map_groups(received, tasks, partial(merge_task, level), MESSAGES).keep())
        waiting.append(sent[-1].where((shuffle > level) & (shuffle < router.levels)).keep())
        received = union(*waiting).where(shuffle == level + 1)

    finished = union(*sent).where(shuffle == router.levels)
    features = workspace.lookup(FEATURES, "image_id", "pixels", "colors")
    lay_out = shared(context, partial(_image_rows, features))
    workspace.write(TRACKS, map_groups(finished, block_count(workspace), lay_out, TRACKS.schema))
    union(*waiting, *sent).release()
    return {"reduce_stages": router.levels}


def _router(workspace: Workspace, is_verified: pc.Expression) -> Router:
    """Decides which task, at which level of the tree, joins the matches of each pair."""
    edges = columns(workspace.collect(MATCHES, *_EDGE_COLUMNS).filter(is_verified), *_EDGE_COLUMNS)
    dropped = listed_pairs(workspace.collect(CLUSTERS), "look_alikes")
    tree, image_ids = read_tree(workspace, with_settled=False)
    return Router(tree, image_ids, edges[:, :2], edges[:, 2], dropped, workspace.options.tracks.images_per_task)


def _route(router: Router, rows: Rows) -> Iterator[Record]:
    """Sends rows of `matches` to the tasks of the bottom level."""
    pairs = columns(rows, "image_id1", "image_id2")
    counts = column(rows, "inlier_count").astype(np.int64)
    keypoints = unpack_all(rows, "keypoints", np.int32, 2)
    return map(_as_message, router.route(Matches(pairs, counts, keypoints)))


def _as_message(delivery: Delivery) -> Record:
    return message(delivery.task, delivery, delivery.level)


def _merge(router: Router, level: int, _task: int, rows: Rows) -> Iterator[Record]:
    """One task of one level. It sends a `Delivery` to each later task, and `Finished` tracks to each cluster."""
    deliveries, finished = merge_deliveries(router, level, payloads(rows))
    yield from map(_as_message, deliveries)
    for cluster, tracks in finished.items():
        yield message(cluster, tracks, router.levels)


def _image_rows(features: Lookup, _cluster: int, messages: Rows) -> Iterator[Record]:
    """The row of `tracks` of each image of one cluster, from the `Finished` tracks that reach those images."""
    tracks = by_image(payloads(messages))
    rows = features.rows(np.array(list(tracks)))
    for image_id, pixels, colors in zip(rows["image_id"].to_pylist(), rows["pixels"], rows["colors"], strict=True):
        own = tracks[image_id]
        keypoints = own.keys.astype(np.int32)  # A key's low 32 bits are the keypoint's index.
        grey = np.full((len(keypoints), 3), _GREY, np.uint8)
        yield {
            "image_id": image_id,
            "observation_count": len(keypoints),
            "track_ids": own.track_ids,
            "owners": own.owners,
            "keypoints": keypoints,
            "pixels": unpack(pixels, np.float32, 2)[keypoints],
            "colors": unpack(colors, np.uint8, 3)[keypoints] if colors.is_valid else grey,
        }
