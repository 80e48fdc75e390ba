"""Tracks, merged up the cluster tree with one reduce stage a level, then laid out by image."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from sparkfsm.mapping.tracks.matches import Fragments, Matches
from sparkfsm.mapping.tracks.ownership import by_cluster, by_image
from sparkfsm.mapping.tracks.routing import Router
from sparkfsm.mapping.tracks.union_find import merge
from sparkfsm.numerics.arrays import Ints
from sparkfsm.spark.arrow import Rows, column, columns, unpack, unpack_all
from sparkfsm.spark.spread import MESSAGES, Record, keep, map_batches, map_groups, message, payloads, union
from sparkfsm.workspace.scenes import by_own_cluster, cluster_tasks, read_tree
from sparkfsm.workspace.schemas import CLUSTERS, FEATURES, MATCHES, TRACKS
from sparkfsm.workspace.workspace import Summary, Workspace

_GREY = 128
_FINISHED = -1  # the level of tracks that no match will touch again


def run(workspace: Workspace) -> Summary:
    options = workspace.options
    router = Router(*read_tree(workspace), _look_alike_pairs(workspace), options.tracks.images_per_task)
    matches = workspace.read(MATCHES).where(sql.col("inlier_count") >= options.matches.min_inliers)
    routed = keep(map_batches(matches.drop("recipe"), partial(_route, router), MESSAGES))

    reduced: list[DataFrame] = []
    for level, nodes in router.levels.items():
        received = union(routed, *reduced[-1:]).where(sql.col("level") == level)
        reduced.append(keep(map_groups(received, len(nodes), partial(_merge, router, level), MESSAGES)))

    finished = union(*reduced).where(sql.col("level") == _FINISHED)
    features = by_own_cluster(workspace, workspace.read(FEATURES).select("image_id", "pixels", "colors"))
    workspace.write(TRACKS, map_groups(union(finished, features), cluster_tasks(workspace), _image_rows, TRACKS.schema))
    for frame in *reduced[::-1], routed:
        frame.unpersist()
    return {"reduce_stages": len(router.levels)}


def _look_alike_pairs(workspace: Workspace) -> Ints:
    rows = workspace.collect(CLUSTERS)
    first = column(rows, "image_id")[np.array(pc.list_parent_indices(rows["look_alikes"]))]
    return np.c_[first, np.array(pc.list_flatten(rows["look_alikes"]))]


def _route(router: Router, rows: Rows) -> Iterator[Record]:
    keypoints = unpack_all(rows, "keypoints", np.int32, 2)
    matches = Matches(columns(rows, "image_id1", "image_id2"), column(rows, "inlier_count").astype(np.int64), keypoints)
    return (message(*each) for each in router.route(matches))


def _merge(router: Router, level: int, number: int, rows: Rows) -> Iterator[Record]:
    received = payloads(rows)
    below = Fragments.join([item for item in received if isinstance(item, Fragments)])
    finished, rising = merge(below, Matches.join([item for item in received if isinstance(item, Matches)]), level)
    yield from (message(*each) for each in router.to_parent(level, number, rising))
    yield from (message(*each, _FINISHED) for each in by_cluster(finished, router.clusters_of(finished.keys >> 32)))


def _image_rows(_: int, rows: Rows) -> Iterator[Record]:
    tracks = by_image(pieces) if (pieces := payloads(rows)) else {}
    for image_id, pixels, colors in zip(rows["image_id"].to_pylist(), rows["pixels"], rows["colors"], strict=True):
        if own := tracks.get(image_id):
            keypoints = own.keys.astype(np.int32)
            grey = np.full((len(keypoints), 3), _GREY, np.uint8)
            rgb = unpack(colors, np.uint8, 3)[keypoints] if colors.is_valid else grey
            seen = {"keypoints": keypoints, "pixels": unpack(pixels, np.float32, 2)[keypoints], "colors": rgb}
            yield {"image_id": image_id, "observation_count": len(keypoints), **own._asdict(), **seen}
