"""Tracks, merged up the cluster tree with one reduce stage a level, then laid out by image."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow.compute as pc

from sparkfsm.mapping.tracks.matches import Fragments, Matches
from sparkfsm.mapping.tracks.ownership import by_cluster, by_image
from sparkfsm.mapping.tracks.routing import Router
from sparkfsm.mapping.tracks.union_find import merge
from sparkfsm.spark.arrow import Rows, column, columns, unpack, unpack_all
from sparkfsm.spark.spread import MESSAGES, Record, Spread, map_batches, map_groups, message, payloads, shared, union
from sparkfsm.workspace.neighbours import listed_pairs
from sparkfsm.workspace.parquet import Lookup
from sparkfsm.workspace.scenes import block_count, read_tree
from sparkfsm.workspace.schemas import CLUSTERS, FEATURES, MATCHES, TRACKS
from sparkfsm.workspace.workspace import Summary, Workspace

_EDGE_COLUMNS = "image_id1", "image_id2", "inlier_count"
_GREY = 128  # the colour of keypoints from a database, which has none
_FINISHED = -1  # the level of tracks that no match will touch again


def run(workspace: Workspace) -> Summary:
    """Joins matches into tracks within each cluster, and merges those of sibling clusters up the tree."""
    context, is_verified = workspace.engine.context, pc.field("inlier_count") >= workspace.options.matches.min_inliers
    router = _router(workspace, is_verified)
    matches = workspace.read(MATCHES, *_EDGE_COLUMNS, "keypoints").where(is_verified)
    received = map_batches(matches, shared(context, partial(_route, router)), MESSAGES)

    merge_task = shared(context, partial(_merge, router))
    merged, waiting = list[Spread](), list[Spread]()
    for level, tasks in enumerate(router.tasks):
        merged.append(map_groups(received, tasks, partial(merge_task, level), MESSAGES).keep())
        waiting.append(merged[-1].where(pc.field("level") > level).keep())
        received = union(*waiting).where(pc.field("level") == level + 1)

    finished = union(*merged).where(pc.field("level") == _FINISHED)
    lay_out = shared(context, partial(_image_rows, workspace.lookup(FEATURES, "image_id", "pixels", "colors")))
    workspace.write(TRACKS, map_groups(finished, block_count(workspace), lay_out, TRACKS.schema))
    union(*waiting, *merged).release()
    return {"reduce_stages": len(router.tasks)}


def _router(workspace: Workspace, is_verified: pc.Expression) -> Router:
    """Decides which task, at which level of the tree, joins the matches of each pair."""
    edges = columns(workspace.collect(MATCHES, *_EDGE_COLUMNS).filter(is_verified), *_EDGE_COLUMNS)
    dropped = listed_pairs(workspace.collect(CLUSTERS), "look_alikes")
    tree, image_ids = read_tree(workspace, with_settled=False)
    return Router(tree, image_ids, edges[:, :2], edges[:, 2], dropped, workspace.options.tracks.images_per_task)


def _route(router: Router, rows: Rows) -> Iterator[Record]:
    keypoints = unpack_all(rows, "keypoints", np.int32, 2)
    matches = Matches(columns(rows, "image_id1", "image_id2"), column(rows, "inlier_count").astype(np.int64), keypoints)
    return (message(*each) for each in router.route(matches))


def _merge(router: Router, level: int, _: int, rows: Rows) -> Iterator[Record]:
    received, own = payloads(rows), list[Matches]()
    for task, matches, at in router.hand_on(Matches.join([item for item in received if isinstance(item, Matches)])):
        if at == level:
            own.append(matches)
        else:
            yield message(task, matches, at)
    below = Fragments.join([item for item in received if isinstance(item, Fragments)])
    finished, rising, next_levels = merge(below, Matches.join(own), level)
    yield from (message(*each) for each in router.send_up(rising, next_levels))
    yield from (message(*each, _FINISHED) for each in by_cluster(finished, router.clusters_of(finished.keys >> 32)))


def _image_rows(features: Lookup, _: int, pieces: Rows) -> Iterator[Record]:
    tracks = by_image(payloads(pieces))
    rows = features.rows(np.array(list(tracks)))
    for image_id, pixels, colors in zip(rows["image_id"].to_pylist(), rows["pixels"], rows["colors"], strict=True):
        own = tracks[image_id]
        keypoints = own.keys.astype(np.int32)
        grey = np.full((len(keypoints), 3), _GREY, np.uint8)
        rgb = unpack(colors, np.uint8, 3)[keypoints] if colors.is_valid else grey
        seen = {"keypoints": keypoints, "pixels": unpack(pixels, np.float32, 2)[keypoints], "colors": rgb}
        yield {"image_id": image_id, "observation_count": len(keypoints), **own._asdict(), **seen}
